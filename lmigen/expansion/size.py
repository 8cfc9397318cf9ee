"""How large a problem is, found from degrees alone, and the refusal of one that is too large."""

import math

from lmigen.errors import ModelError
from lmigen.expansion.domain import Axis, coefficient_count, ordered
from lmigen.expansion.monomials import monomial_count
from lmigen.expansion.quantities import Unknown
from lmigen.expansion.record import Expanded, Expansion
from lmigen.expansion.terms import Term

DEFAULT_SIZE_LIMIT = 200_000_000


def numbers_in(matrix: Expanded) -> int:
    """The entries of all vertex LMIs, plus an upper estimate of the weights that tie them to the unknowns."""
    return matrix.count * math.prod(matrix.shape) + sum(_weights_in(matrix, term) for term in matrix.terms)


def _weights_in(matrix: Expanded, term: Term) -> int:
    entries = len(term.rows) * len(term.columns) if term.chain else len(term.rows)
    degrees = dict(matrix.term_degrees(term))
    for chain in (*term.scalars, term.chain):
        for position, factor in enumerate(chain):
            if isinstance(factor.quantity, Unknown):
                degrees = dict(matrix.base_degrees(factor))
                spread = chain is not term.chain
                entries *= len(factor.rows) if spread or position > 0 else 1
                entries *= len(factor.columns) if spread or position < len(chain) - 1 else 1
    others = ordered({axis: degree - degrees.get(axis, 0) for axis, degree in matrix.degrees})
    return entries * coefficient_count(ordered(degrees)) * coefficient_count(others)


def check_size(expansion: Expansion) -> None:
    """Call this before anything that grows with the number of vertex LMIs."""
    sizes = {matrix: numbers_in(matrix) for matrix in expansion.matrices}
    stored = sum(coefficient_count(u.degrees) * math.prod(u.shape) for u in expansion.unknowns)
    total = sum(sizes.values()) + stored
    if total <= expansion.size_limit:
        return
    largest = max(sizes, key=lambda matrix: sizes[matrix])
    rows, columns = largest.shape
    cause = "Use smaller matrices"
    if largest.degrees:
        axis, degree = max(largest.degrees, key=lambda pair: monomial_count(pair[0].size, pair[1]))
        cause = _cause(largest, axis, degree)
    raise ModelError(
        f"The problem needs about {_counted(total)} numbers, and the limit is {expansion.size_limit:,}. "
        f"{largest.name!r} has {_counted(largest.count)} vertex LMIs of size {rows}x{columns}. {cause}, "
        "or raise the limit with Model(name, size_limit=...) or m.size_limit = ...",
        largest.location,
    )


def _counted(number: int) -> str:
    return f"{number:,}" if number < 10**15 else f"1e{round(math.log10(number))}"


def _cause(matrix: Expanded, axis: Axis, degree: int) -> str:
    name, level = axis.simplex.name, matrix.polya_level(axis)
    where = f"{name!r}" if axis.kind == "value" else f"the rate polytope of {name!r}"
    of_which = f", of which {level} is the Polya level," if level else ""
    fix = f"Lower the degree{' or the Polya level' if level else ''} in {name!r}"
    if axis.kind != "value":
        fix += ", set its rate to 0"
    return (
        f"Degree {degree}{of_which} in {where}, with {axis.size} vertices, multiplies the count by "
        f"{_counted(monomial_count(axis.size, degree))}. {fix}"
    )
