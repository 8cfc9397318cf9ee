"""Give a law its numbers, rounded for the target, and find the guarantee that holds for those numbers.

A stored constant is not quite the one that the LMIs were solved for: float32 rounds everything, and even in
double a gain P⁻¹X is rounded. So the stored numbers go back into the model. Data is replaced, an unknown is
fixed, and a gain L = U⁻¹X sets X := U·L, which keeps the LMIs linear. That model is checked at the same
point, and solved again only if the check fails.
"""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import reduce
from itertools import product

import numpy as np
import sympy as sp

from lmigen.emit.c.runner import NumpyLaw
from lmigen.emit.c.vectors import make_vectors
from lmigen.errors import LmigenError, ModelError
from lmigen.expansion.quantities import Known, Quantity
from lmigen.language.algebra import symbol_for, times
from lmigen.language.law.constants import Gain, as_gain, factors
from lmigen.language.law.lowering import guards
from lmigen.language.law.record import PRECISIONS, BoundLaw
from lmigen.language.trees import is_matrix, leaves, shape_of, substituted
from lmigen.model import Model
from lmigen.result import Result
from lmigen.runtime.solver import BUILTIN

MOST_DRIFT = 0.01  # of an output's peak, by which rounding may move it
# A pole this near the unit circle is an integrator's, on whichever side rounding has put it.
_MARGINAL = 1e-6
_MOST_CORNERS = 16
_COARSE, _COARSEST = 1e-5, 1e-2  # the step of an input, as a share of its range: to remark on, and to refuse
_PLANT = (
    "Where the plant is described by {} too, this is for a plant with the stored values. "
    "Its difference from the real plant acts as a disturbance that the guarantee leaves out."
)
_UNCHECKED = (
    "NOT CHECKED AS STORED: {}. So what follows is certified for the exact values, and not for this code. "
    "Rounding can be checked in unknowns, in gains U**-1 * X or X * U**-1 with U linear, and in data that no "
    "other numbers were computed from."
)


class BrokenByRounding(LmigenError):
    """The design is sound, but not with its coefficients in this precision."""


def rounded_law(model: Model, result: Result, precision: str = "double") -> BoundLaw:
    """The model's law with the numbers of `result`, and the guarantee that holds for them as rounded."""
    if precision not in PRECISIONS:
        raise LmigenError(f"There is no precision {precision!r}. Choose {' or '.join(PRECISIONS)}.")
    if model._law is None:
        raise LmigenError(f"The model {model.name!r} has no update law. State one with m.law().")
    if not result.solved:
        raise LmigenError(f"The design is {result.status}, so its law has no coefficients.")
    variables, lowering = model._law._lowered(model)
    names = lowering.names
    exact = {value: _coefficients(value, result) for value in names}
    stored = {value: _rounded(exact[value], precision, names[value]) for value in names}

    def bound(numbers: dict[sp.Basic, np.ndarray], precision: str) -> BoundLaw:
        values = {}
        for constant, sources in lowering.sources.items():
            matrices = np.array([numbers[value][index] for value, index in sources])
            values[constant] = matrices if constant.keys else matrices[0]
        return BoundLaw(variables, lowering.statements, values, precision, guards(lowering.statements))

    unrounded = bound(exact, "double")
    resolutions = _resolutions(unrounded, precision)
    for value, variable in lowering.inverse_widths.items():
        # From the ends as stored, so that the weights stay within [0, 1].
        ends = _rounded(np.array(unrounded.ranges[variable]), precision, variable.name)
        stored[value] = _rounded(1 / np.diff(ends).reshape(1, 1, 1), precision, names[value])
    if precision != "double":
        _check_poles(unrounded, bound(stored, "double"), precision)
    designed = [value for value in names if value not in lowering.scalings]
    changed = {value for value in designed if not _is_exact(value, exact[value], stored[value])}
    if changed:
        # An unknown that was stored exactly must stay put too, if the model is solved again.
        fixed = {value: stored[value] for value in designed if value in changed or not _is_data(value)}
        result, paragraphs = _recheck(model, result, _plan(model, fixed, names), precision)
    else:
        paragraphs = [result.guarantee, f"Every coefficient is stored exactly in {precision}."]
    bounds = {name: value for name, value in result.outputs.items() if isinstance(value, float)}
    guarantee = "\n\n".join([*paragraphs, *resolutions])
    law = replace(bound(stored, precision), guarantee=guarantee, bounds=bounds, unknowns=result.unknowns)
    # The recheck cannot see the arithmetic, which ruins a law that inverts an ill-conditioned matrix.
    if (moved := make_vectors(law).rounding) > MOST_DRIFT:
        raise broken(
            precision, f"in the self-test, the arithmetic moves an output by {moved:.1e} of its peak"
        )
    return law


def _is_data(value: sp.Basic) -> bool:
    return isinstance(getattr(value, "owner", None), Known)


def _polynomial_in(value: sp.Basic) -> sp.Basic | None:
    """A law's constant has at most one factor that depends on parameters."""
    return next((leaf for leaf in leaves(value) if leaf.owner.degrees), None)


def _literal(coefficients: np.ndarray, like: Quantity, name: str = "") -> sp.Basic:
    degrees = like.degrees if len(coefficients) > 1 else ()
    known = Known(
        name=name or like.name, shape=coefficients.shape[1:], coefficients=coefficients, is_literal=True
    )
    return symbol_for(replace(known, degrees=degrees, is_scalar=like.is_scalar))


def _coefficients(value: sp.Basic, result: Result) -> np.ndarray:
    """The stack of Bernstein coefficients, which for a constant is a stack of one."""
    for leaf in leaves(value):
        if not isinstance(leaf.owner, Known) and leaf.name not in result.unknowns:
            raise LmigenError(
                f"The law uses {leaf.name}, which no constraint does, so it has no value. "
                "Constrain it, or take it out of the law."
            )
    polynomial = value if _is_data(value) else _polynomial_in(value)
    if polynomial is None:
        return np.reshape(result.evaluate(value), (1, *shape_of(value))).astype(float)
    owner = polynomial.owner
    stack = result._coefficients(owner)
    if polynomial is value:
        return stack
    parts = (substituted(value, {polynomial: _literal(matrix[None], owner)}) for matrix in stack)
    return np.concatenate([_coefficients(part, result) for part in parts])


def _rounded(numbers: np.ndarray, precision: str, name: str) -> np.ndarray:
    with np.errstate(over="ignore"):
        rounded = numbers.astype(PRECISIONS[precision])
    if not np.isfinite(rounded).all():
        raise broken(precision, f"{name} reaches {np.abs(numbers).max():.3g}, which is out of its range")
    return rounded.astype(float)


def _is_exact(value: sp.Basic, exact: np.ndarray, stored: np.ndarray) -> bool:
    """Anything computed from the solution was rounded on the way, even if it fits the target's type."""
    return hasattr(value, "owner") and np.array_equal(exact, stored)


def broken(precision: str, reason: str) -> BrokenByRounding:
    fix = "Build in double, or change" if precision != "double" else "Change"
    return BrokenByRounding(
        f"Rounding to {precision} breaks the design: {reason}. {fix} to state coordinates that are less "
        "sensitive (a transfer function's are the worst), bound a gain that is huge (as pole_radius does), "
        "or design with more margin than the optimum leaves."
    )


def _resolutions(law: BoundLaw, precision: str) -> list[str]:
    """A remark on each input whose range is narrow beside its distance from zero."""
    remarks = []
    for variable, (low, high) in law.ranges.items():
        step = float(np.finfo(PRECISIONS[precision]).eps) * max(abs(low), abs(high))
        share = step / (high - low) if low < high else 0.0
        remark = f"{precision} resolves {variable.name} only to {share:.0e} of its range"
        if share > _COARSEST:
            raise BrokenByRounding(
                f"Rounding breaks the design: {remark}. Make the parameter its distance from a nominal value."
            )
        if share > _COARSE:
            remarks.append(f"{remark}. The guarantee leaves out that error in its measurement.")
    return remarks


def _check_poles(exact: BoundLaw, rounded: BoundLaw, precision: str) -> None:
    """Refuse a law that rounding makes unstable on its own, which LMIs on an error system need not see."""
    choices: dict[str, list] = {flag.name: [False, True] for flag in exact.having("flag")}
    choices |= {v.name: [np.zeros(v.size)] for v in exact.having("input")}
    choices |= {variable.name: list(ends) for variable, ends in exact.ranges.items()}
    choices |= {variable.name: list(np.eye(variable.size)) for variable in exact.simplexes}
    for _, corner in zip(range(_MOST_CORNERS), product(*choices.values()), strict=False):
        inputs = dict(zip(choices, corner, strict=True))
        before, after = _largest_pole(exact, inputs), _largest_pole(rounded, inputs)
        if before < 1 - _MARGINAL and after >= 1:
            raise broken(precision, f"the law's largest pole moves from {before:.4f} to {after:.4f}")


def _largest_pole(law: BoundLaw, inputs: dict) -> float:
    runner, names = NumpyLaw(law), [state.name for state in law.having("state")]

    def following(name: str, index: int, value: float) -> np.ndarray:
        runner.reset()
        runner.state[name][index] = value
        runner.step(inputs)
        return np.concatenate([runner.state[name] for name in names])

    if not names:
        return 0.0
    offset = following(names[0], 0, 0.0)
    matrix = [following(name, i, 1.0) - offset for name in names for i in range(runner.state[name].size)]
    return float(np.abs(np.linalg.eigvals(matrix)).max()) if np.isfinite(matrix).all() else np.inf


def _gain_in(value: sp.Basic) -> tuple[Gain, sp.Basic, bool] | None:
    """A number times a gain, perhaps transposed as a whole: the gain, the number and whether it is."""
    transposed = isinstance(value, sp.Transpose)
    value = value.args[0] if transposed else value
    number, chain = factors(value)
    if not is_matrix(value):
        number, rest = value.as_coeff_Mul()
        chain = list(sp.Mul.make_args(rest))
    gain = as_gain(*chain) if len(chain) == 2 and number.is_Number and not number.is_zero else None
    return gain and (gain, number, transposed)


def _definition(value: sp.Basic, stored: np.ndarray) -> tuple[sp.Basic, sp.Basic] | None:
    """A symbol of the model, and what it must stand for if `value` is to equal `stored`."""
    if isinstance(owner := getattr(value, "owner", None), Quantity):
        is_literal = isinstance(owner, Known) and owner.is_literal
        return None if is_literal else (value, _literal(stored, owner))
    if (found := _gain_in(value)) is None:
        return None
    gain, number, transposed = found
    fixed = _literal(stored.mT if transposed else stored, gain.leaf.owner, f"{gain.leaf.name}_gain")
    chain = [gain.divisor, fixed] if gain.divides_on_left else [fixed, gain.divisor]
    unknown = reduce(times, [1 / sp.Rational(number), *chain])
    return gain.leaf, unknown if gain.unknown is gain.leaf else unknown.T


def _constrained(model: Model) -> set[Quantity]:
    matrices = [matrix for _, matrix in model._constraints.values()]
    return {factor.quantity for matrix in matrices for term in matrix.terms for factor in term.factors}


@dataclass
class _Plan:
    """How the stored constants go back into the model. The lists hold their names."""

    definitions: dict[sp.Basic, sp.Basic] = field(default_factory=dict)
    covered: list[str] = field(default_factory=list)
    data: list[str] = field(default_factory=list)  # those of the covered that may describe the plant too
    absent: list[str] = field(default_factory=list)  # from every LMI
    unchecked: list[str] = field(default_factory=list)


def _plan(model: Model, stored: dict[sp.Basic, np.ndarray], names: dict[sp.Basic, str]) -> _Plan:
    plan, constrained = _Plan(), _constrained(model)
    # A denominator enters the constraints in a way that no definition reaches.
    denominators = {f.quantity for _, matrix in model._constraints.values() for f in matrix.multiplier}
    for value, numbers in stored.items():
        symbol, meaning = _definition(value, numbers) or (None, None)
        divisors = {leaf for definition in plan.definitions.values() for leaf in leaves(definition)}
        is_taken = symbol in plan.definitions or (symbol is not value and symbol in divisors)
        if symbol is None or is_taken or symbol.owner in denominators:
            plan.unchecked.append(names[value])
        elif symbol.owner not in constrained:
            plan.absent.append(names[value])
        else:
            plan.definitions[symbol] = meaning
            plan.covered.append(names[value])
            plan.data += [names[value]] * isinstance(symbol.owner, Known)
        # What was computed from such data stays as it was, so the check can refute but not confirm.
        plan.unchecked += [names[value]] * (symbol is not None and symbol.owner in model._fixed)
    return plan


def _recheck(model: Model, result: Result, plan: _Plan, precision: str) -> tuple[Result, list[str]]:
    """The result for the stored numbers, and the paragraphs of its guarantee."""
    rechecked, notes = result, []
    if plan.definitions:
        try:
            rounded_model = model._with_definitions(plan.definitions)
        except ModelError:  # a gain such as (I - Y X)⁻¹ Z leaves the LMIs nonlinear
            return result, [_UNCHECKED.format(_listed(plan.covered + plan.unchecked)), result.guarantee]
        rechecked, how = _checked_again(rounded_model, result, precision)
        notes.append(f"The LMIs were {how} with {_listed(plan.covered)} as stored, in {precision}.")
    if plan.unchecked:
        # A new solution would not be the one that those constants were computed from.
        return result, [_UNCHECKED.format(_listed(plan.unchecked)), result.guarantee]
    if plan.data:
        notes.append(_PLANT.format(_listed(plan.data)))
    if plan.absent:
        notes.append(f"No LMI holds {_listed(plan.absent)}, so the check says nothing of the rounding there.")
    return rechecked, [rechecked.guarantee, *notes]


def _checked_again(rounded_model: Model, result: Result, precision: str) -> tuple[Result, str]:
    again = rounded_model._checked(result.unknowns, result.new_data)
    if again.solved and again.status in (result.status, "certified"):
        return again, "checked again"
    again = rounded_model._solved(result.new_data, None if result.solver == BUILTIN else result.solver)
    if again.solved and again.status in (result.status, "certified"):
        return again, "solved again"
    raise broken(precision, f"with the coefficients as stored, the LMIs are {again.status}")


def _listed(names: list[str]) -> str:
    *others, last = sorted(set(names)) or [""]
    return f"{', '.join(others)} and {last}" if others else last
