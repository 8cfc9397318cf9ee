"""What a constraint must be when it is stated: linear in the unknowns, and symmetric."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from functools import reduce
from typing import Any

import numpy as np

from lmigen.errors import ModelError
from lmigen.expansion.domain import Axis, Simplex
from lmigen.expansion.exact import ExactMatrix
from lmigen.expansion.quantities import Known, Quantity, Unknown, value_at
from lmigen.expansion.record import Expanded
from lmigen.expansion.terms import Chain, Factor, Term, collected
from lmigen.language.blocks import block_number
from lmigen.runtime.unknowns import entry_numbers

DATA_NOISE = 1e-14  # of the size of the terms
TermBlocks = Mapping[tuple[int, int], tuple[Term, ...]]
ASYMMETRY = 1e-10  # relative to the terms' sizes: above rounding in the data, far below a mistake


def factor_text(factor: Factor) -> str:
    text = factor.quantity.name
    text = f"next({text}{f', {factor.step}' if factor.step > 1 else ''})" if factor.step else text
    text = f"diff({text})" if factor.derivative else text
    if factor.power != 1:
        text = f"({text}**{factor.power})" if factor.transposed else f"{text}**{factor.power}"
    if factor.transposed:
        text += ".T"
    if not factor.is_whole:
        text += f"[{factor.rows.start}:{factor.rows.stop}, {factor.columns.start}:{factor.columns.stop}]"
    return text


def term_text(term: Term) -> str:
    """A term as the user would write it, for a message."""

    def scalar(chain: Chain) -> str:
        text = "*".join(map(factor_text, chain))
        return text if len(chain[0].rows) == 1 else f"trace({text})"

    parts = [*map(scalar, term.scalars), *map(factor_text, term.chain)]
    if not term.chain and len(term.rows) > 1:
        parts.append("I")
    if abs(term.coefficient) != 1 or not parts:
        parts.insert(0, f"{float(abs(term.coefficient)):g}")
    return ("-" if term.coefficient < 0 else "") + "*".join(parts)


def place_text(term: Term, sizes: tuple[Sequence[int], Sequence[int]]) -> str:
    """Where a term stands among the blocks that the user wrote."""
    if len(sizes[0]) == len(sizes[1]) == 1:
        return f"the term {term_text(term)}"
    i, j = block_number(sizes[0], term.rows.start), block_number(sizes[1], term.columns.start)
    return f"the term {term_text(term)} in block ({i}, {j})"


def nonlinearity(term: Term) -> str | None:
    """Why a term is not linear in the unknowns, and the fix."""
    factors = [factor for factor in term.factors if isinstance(factor.quantity, Unknown)]
    if inverted := [factor.quantity.name for factor in factors if factor.power < 0]:
        return (
            f"inverts the unknown {inverted[0]}. Lift the inverse with schur(...), "
            "or take it as the unknown with a congruence."
        )
    names = [factor.quantity.name for factor in factors for _ in range(min(factor.power, 2))]
    if len(names) < 2:
        return None
    return (
        f"multiplies the unknowns {names[0]} and {names[1]}, so it is not linear. Find a scalar by bisection "
        "(m.bisection) or line search (m.line_search), make a change of variables (m.change_variable), "
        "or lift a square with schur(...)."
    )


def check_linear(terms: Sequence[Term], sizes: tuple[Sequence[int], Sequence[int]]) -> None:
    for term in terms:
        if problem := nonlinearity(term):
            raise ModelError(f"{place_text(term, sizes)} {problem}")


def unmatched_terms(blocks: TermBlocks) -> list[Term]:
    """The terms whose transposes do not stand across the diagonal."""
    terms = [
        term
        for terms in blocks.values()
        for term in terms
        if (len(term.rows), term.rows) != (1, term.columns)
    ]
    left = {term[:4] for term in collected([*terms, *(term.T.scaled(-1) for term in terms)])}
    return [term for term in terms if term[:4] in left]


def check_symmetric_by_value(unmatched: Sequence[Term], sizes: tuple[Sequence[int], Sequence[int]]) -> None:
    """Terms that do not mirror each other may still add up to a symmetric matrix, as symmetric data does."""
    pairs: dict[frozenset[range], list[Term]] = {}
    for term in unmatched:
        pairs.setdefault(frozenset(term[:2]), []).append(term)
    values = _RandomValues()
    for terms in pairs.values():
        # Each unknown on its own, so that a large term cannot hide a small one's mistake.
        for unknown in dict.fromkeys(map(_unknown_in, terms)):
            group = [term for term in terms if _unknown_in(term) is unknown]
            if not _is_symmetric(group, values):
                culprit = next((term for term in group if not _is_symmetric([term], values)), group[0])
                raise ModelError(
                    f"not symmetric: {place_text(culprit, sizes)} has no matching transpose, "
                    f"{term_text(culprit.T)}. {_fix(culprit)}"
                )


def _fix(term: Term) -> str:
    if term.rows != term.columns:
        return "Check for a missing .T, or write STAR for one of the two blocks."
    if len(term.chain) == 1 and isinstance(term.chain[0].quantity, Known):
        return "If the data is meant to be symmetric, pass (X + X.T) / 2."
    return "Check for a missing .T; he(X) writes X + X.T."


def _unknown_in(term: Term) -> Quantity | None:
    return next((factor.quantity for factor in term.factors if isinstance(factor.quantity, Unknown)), None)


def _is_symmetric(terms: Sequence[Term], values: _RandomValues) -> bool:
    """For terms in one block and in its mirror image."""
    first, excess, size = terms[0], 0.0, 0.0
    for term in terms:
        value, magnitude = values.term(term, lambda x: x), values.term(term, abs)
        if term.rows == term.columns:
            scale = np.sqrt(magnitude.diagonal())
            excess, size = excess + value - value.T, size + magnitude + magnitude.T + np.outer(scale, scale)
        elif term.rows == first.rows:
            excess, size = excess + value, size + magnitude
        else:
            excess, size = excess - value.T, size + magnitude.T
    return bool(np.all(np.abs(excess) <= ASYMMETRY * size))


class _RandomValues:
    """Each factor at one random, but repeatable, point."""

    def __init__(self) -> None:
        self._random = np.random.default_rng(0)
        self._weights: dict[tuple[Simplex, int], np.ndarray] = {}
        self._values: dict[tuple, np.ndarray] = {}

    def term(self, term: Term, change: Callable[[Any], Any]) -> np.ndarray:
        def product(chain: Chain) -> np.ndarray:
            return reduce(np.matmul, (change(self._factor(factor)) for factor in chain))

        scale = change(float(term.coefficient)) * np.prod(
            [np.trace(product(chain)) for chain in term.scalars]
        )
        return scale * (product(term.chain) if term.chain else np.eye(len(term.rows)))

    def _factor(self, factor: Factor) -> np.ndarray:
        key = factor.quantity, factor.step, factor.derivative
        if key not in self._values:
            # A derivative is linear in the coefficients, and so has the symmetries of any other value.
            step = -1 - factor.derivative.order if factor.derivative else factor.step
            self._values[key] = self._drawn(factor.quantity, step)
        value = self._values[key]
        value = np.linalg.pinv(value, rcond=0) if factor.power < 0 else value
        value = value if abs(factor.power) == 1 else np.linalg.matrix_power(value, abs(factor.power))
        return (value.T if factor.transposed else value)[np.ix_(factor.rows, factor.columns)]

    def _drawn(self, quantity: Quantity, step: int) -> np.ndarray:
        if isinstance(quantity, Known):
            point = {axis: self._point(axis, step) for axis, _ in quantity.degrees}
            return value_at(quantity.floats, quantity.degrees, point)
        if isinstance(quantity, Unknown):
            numbers = entry_numbers(quantity.shape, quantity.structure, quantity.pattern)
            return np.sign(numbers) * self._random.uniform(1, 2, numbers.max() + 1)[abs(numbers)]
        return self._random.uniform(1, 2, (1, 1))

    def _point(self, axis: Axis, step: int) -> np.ndarray:
        key = axis.simplex, step if axis.simplex.moves else 0
        return self._weights.setdefault(key, self._random.dirichlet(np.ones(axis.size)))


def check_known(matrix: Expanded) -> None:
    """A constraint with no unknown must hold as it stands, up to the rounding in its data."""
    values, sizes = ExactMatrix(matrix, {}).floats(), ExactMatrix(matrix, {}, absolute=True).floats()
    if matrix.relation == "==":
        broken = (abs(values) > DATA_NOISE * sizes).any(axis=(1, 2))
    else:
        lowest = np.linalg.eigvalsh((values + values.mT) * (-0.5 if "<" in matrix.relation else 0.5))[:, 0]
        noise = DATA_NOISE * np.linalg.norm(sizes, axis=(1, 2))
        broken = lowest < -noise if "=" in matrix.relation else lowest <= 0
    if broken.any():
        fix = "Check the data, or raise the Polya level." if matrix.degrees else "Check the data."
        raise ModelError(
            f"Constraint {matrix.name!r} has no unknown, and does not hold: "
            f"{broken.sum()} of its {matrix.count} vertex matrices are not {matrix.relation} 0. {fix}"
        )
