"""The part of a model that states its constraints, objective and outputs."""

from __future__ import annotations

from collections.abc import Mapping
from functools import reduce
from numbers import Real
from typing import Any

import sympy as sp

from lmigen.errors import ModelError, caller_location, warned
from lmigen.expansion.domain import product_degrees
from lmigen.expansion.quantities import Coordinates, Unknown
from lmigen.expansion.record import Overshoot, Tightening
from lmigen.expansion.size import DEFAULT_SIZE_LIMIT, check_shape
from lmigen.language.algebra import expression, plus, times
from lmigen.language.assumptions import assumption_from
from lmigen.language.coordinates import balancing, plant_samples
from lmigen.language.declarations import Declarations, Degree, checked_name
from lmigen.language.derive import factors_of
from lmigen.language.determinant import determinants_in, lifted
from lmigen.language.guarantee import Guarantee
from lmigen.language.stated import Stated
from lmigen.language.statements import Statement, checked_divisors
from lmigen.language.trees import is_matrix, shape_of, shown
from lmigen.language.values import finite_array, share, whole_number
from lmigen.runtime.program import Relation

LEAST_OVERSHOOT = 1.01
OVERSHOOT_SLACK = 1.001  # so that the proved figure, which is rounded up, stays within its limit
TIME_OPERATORS = {"continuous": "diff", "discrete": "next"}


class Builder(Declarations):
    def __init__(self, name: str, description: str = "", *, size_limit: int = DEFAULT_SIZE_LIMIT) -> None:
        """`name` names the generated files. `size_limit` caps the numbers that the expanded problem holds."""
        super().__init__()
        self.name = checked_name(name)
        self.description = description
        self.size_limit = size_limit
        self._stated = Stated(self._scope)

    def positive(self, expr: Any, name: str | None = None, strict: bool = True, polya: Degree = 0) -> None:
        """Require a matrix to be positive definite (semidefinite unless `strict`) for all parameter values.

        `polya` is the Polya level: an int for every simplex of the constraint, or a dict by parameter.
        """
        self._constrain(expression(expr), ">" if strict else ">=", name, polya)

    def negative(self, expr: Any, name: str | None = None, strict: bool = True, polya: Degree = 0) -> None:
        """Require a matrix to be negative definite. See `positive`."""
        self._constrain(expression(expr), "<" if strict else "<=", name, polya)

    def nonnegative(self, expr: Any, name: str | None = None, polya: Degree = 0) -> None:
        """Require each entry of a matrix of any shape to be at least zero, for all parameter values."""
        self._constrain(expression(expr), ".>=", name, polya)

    def equal(self, left: Any, right: Any, name: str | None = None) -> None:
        """Require two expressions to be equal for all parameter values."""
        self._constrain(plus(expression(left), times(sp.S.NegativeOne, expression(right))), "==", name, 0)

    def minimize(self, expr: Any, within: float = 0) -> None:
        """The objective: linear in the unknowns, the scalar of a bisection, or `-sp.log(sp.det(Q))`.

        `within` gives up that share of the optimum, such as 0.01, for a point well inside the LMIs. At the
        optimum itself, gains are often huge and fragile.
        """
        self._optimize(expression(expr), "minimize", within)

    def maximize(self, expr: Any, within: float = 0) -> None:
        """The objective to make large, which may be `sp.log(sp.det(Q))` or `sp.det(Q)`. See `minimize`."""
        self._optimize(expression(expr), "maximize", within)

    def tighten(self, tolerance: float = 1e-3, cells: int = 2000) -> None:
        """Halve the parameter set until the objective is within `tolerance` of the best for these unknowns.

        The result then has a `bracket` around that best, or a `counterexample`, and says in words what limits
        it. At `cells` cells in all, it is the best certified result so far.
        """
        if not 0 < share(tolerance, "The tolerance") < 1:
            raise ModelError(f"The tolerance is {tolerance!r}. Give a share between 0 and 1, such as 1e-3.")
        self._stated.tightening = Tightening(float(tolerance), whole_number(cells, "`cells`", 1))

    def assume(self, expr: Any) -> None:
        """The parameters keep to where this polynomial in them is at least zero, as in `1 - a**2 - b**2`.

        The constraints then need hold only there, and the guarantee says so. It implies `tighten`.
        """
        self._scope.assumptions.append(assumption_from(expr, self._scope))
        self._stated.tightening = self._stated.tightening or Tightening()

    def output(self, name: str, expr: Any, *, advice: str = "") -> None:
        """A value to compute from the solution, which need not be linear. A list of values is stacked.

        If an entry is above 1e6, the result says so, and adds the `advice`. With no advice, it says nothing.
        """
        if checked_name(name) in self._stated.outputs or (name == "overshoot" and self._stated.overshoot):
            raise ModelError(f"The output {name!r} is stated twice. Give each its own name.")
        value = sp.Tuple(*map(expression, expr)) if isinstance(expr, list | tuple) else expression(expr)
        if isinstance(value, sp.Tuple) and len({(is_matrix(part), shape_of(part)) for part in value}) != 1:
            raise ModelError(f"Output {name!r} stacks values, so it needs one or more of the same shape.")
        self._stated.add_output(Statement(name, "output", value, caller_location()), str(advice))

    def overshoot(
        self, P: Any, at_most: float | None = None, *, coordinates: Any = None, inverse: bool = False
    ) -> None:
        """Add the output `overshoot`: a proved bound c on the root of the condition number of the unknown P.

        If x'Px never grows, |x| stays below c times its start. `at_most` adds LMIs that limit c. With
        `coordinates` T, P is for x̂ in x = T x̂, and c is for x. With `inverse`, the form is x̂'P⁻¹x̂.
        """
        unknown, T = (getattr(symbol, "owner", None) for symbol in (P, coordinates))
        if not (isinstance(unknown, Unknown) and unknown.is_symmetric and not unknown.origin):
            raise ModelError("m.overshoot takes an unknown from m.symmetric or m.diagonal.")
        if not (coordinates is None or (isinstance(T, Coordinates) and T.shape == unknown.shape)):
            raise ModelError(
                f"`coordinates` must come from m.balancing, and have the size of {unknown.name}."
            )
        if self._stated.overshoot or "overshoot" in self._stated.outputs:
            raise ModelError("The model has an output named 'overshoot' already.")
        if at_most is not None:
            if isinstance(at_most, bool) or not (
                isinstance(at_most, Real) and LEAST_OVERSHOOT <= float(at_most) < 1e8
            ):
                raise ModelError(f"The overshoot's limit is {at_most!r}. Give a factor from 1.01 to 1e8.")
            to_state = sp.Identity(unknown.shape[0]) if T is None else coordinates
            metric = to_state**-1 * (to_state**-1).T if inverse else to_state.T * to_state
            least = self.scalar(self._unused("least_eigenvalue"))
            self.positive(P - least * metric, name="overshoot_low")
            self.negative(P - (at_most / OVERSHOOT_SLACK) ** 2 * least * metric, name="overshoot_high")
        self._stated.overshoot = Overshoot(unknown, T, bool(inverse))

    def _unused(self, name: str) -> str:
        return self._unused(name + "_") if name in self._scope.quantities else name

    def guarantee(
        self, text: str, *, time: str | None = None, ranges: bool = True, kind: str = "stated"
    ) -> None:
        """Say what a certified answer means, for the summary and the C header.

        `{gamma}` stands for that scalar output. It is rounded the way that makes the objective worse, or not
        at all if it does not follow from the objective. `{gamma:up}` and `{gamma:down}` choose. The
        parameters' ranges and rates are added, unless `ranges` is false.

        With `time`, "continuous" or "discrete", you state that the claim holds while the parameters move at
        their rates, also those that no `diff` or `next` reaches, such as one that only a gain follows.
        `kind` is a word for the claim, such as "hinf". `lmigen verify` compares that, and not the text.
        """
        if time is not None:
            _check_time(time)
        operator = TIME_OPERATORS.get(time or "")
        self._stated.guarantee = Guarantee(checked_name(text), caller_location(), ranges, operator, str(kind))

    def warn(self, text: str) -> None:
        """Add a warning to the summary of every result."""
        self._scope.warn(str(text))

    def balancing(self, name: str, A: Any, B: Any = None, C: Any = None, *, time: str) -> sp.MatrixSymbol:
        """Data T for state coordinates x = T x̂ in which the LMIs of this plant are well conditioned.

        State the LMIs for `T**-1 * A * T`, `T**-1 * B` and `C * T`. Those products are worked out exactly, so
        the certificate is still about your own A, B and C. `time` is "continuous" or "discrete".
        """
        _check_time(time)
        return self.coordinates(name, balancing(plant_samples(A, B, C), time == "continuous"))

    def coordinates(self, name: str, T: Any) -> sp.MatrixSymbol:
        """As `balancing`, but with a regular matrix T of your own choice."""
        T = finite_array(T, f"The coordinates {name!r}")
        if T.ndim != 2 or T.shape[0] != T.shape[1]:
            raise ModelError(f"The coordinates {name!r} must be a square matrix, not of shape {T.shape}.")
        known = Coordinates(name=self._new_name(name), shape=T.shape, coefficients=T[None])
        self._scope.fixed.add(known)
        return self._declared(known)

    def change_variable(self, name: str, product: Any, replaces: Any, degree: Degree | None = None) -> Any:
        """Take `product`, such as P * l, as the new unknown `name`, in place of the unknown `replaces`.

        The old unknown then stands for P**-1 * X, in constraints and outputs alike. Make the change before
        stating a constraint that is linear only after it. By default, `degree` is that of the product.
        """
        product, old = expression(product), getattr(replaces, "owner", None)
        factors = list(factors_of(product) if is_matrix(product) else sp.Mul.make_args(product))
        if not isinstance(old, Unknown) or old.origin or old.structure != "full" or old.pattern is not None:
            raise ModelError(
                "A change of variables replaces a real unknown from m.matrix or m.scalar, with no pattern."
            )
        if (
            factors.count(replaces) != 1
            or self._scope.owners(product).count(old) != 1
            or old in self._scope.definitions
        ):
            raise ModelError(
                f"{shown(product)} must be a product with the one factor {old.name}, not yet replaced."
            )
        if old.is_scalar and is_matrix(product):
            raise ModelError(f"The scalar {old.name} cannot be recovered from the matrix {shown(product)}.")
        if degree is None:
            degree = dict(product_degrees(owner.degrees for owner in self._scope.owners(product)))
        position = factors.index(replaces)
        left, right = (
            [f**-1 for f in reversed(side)] for side in (factors[:position], factors[position + 1 :])
        )
        for inverse in (*left, *right):
            self._scope.fixed.update(checked_divisors(self._stated.lowering.terms(inverse), old.name))
        new = self.scalar(name, degree) if old.is_scalar else self.matrix(name, *old.shape, degree)
        recovered = reduce(times, [*left, new, *right])
        self._stated.define({old: recovered})
        owners = self._scope.owners(self._scope.defined(recovered))
        followed = {axis.simplex for q in owners for part in q.parts for axis, _ in part.degrees}
        if new_simplexes := followed - {axis.simplex for axis, _ in old.degrees}:
            names = ", ".join(sorted(simplex.name for simplex in new_simplexes))
            message = (
                f"{old.name} was declared as constant in {names}, but now stands for {recovered}, which is "
                f"scheduled: it needs {names} to be measured. If you mean that, declare {old.name} with a "
                "degree. For a constant gain, multiply it by a slack unknown of degree 0."
            )
            self.warn(warned(message))
        return new

    def _constrain(self, value: sp.Basic, relation: Relation, name: str | None, polya: Degree) -> None:
        if name is None:
            numbered = (
                f"constraint_{k}"
                for k in range(len(self._stated.constraints) + 1, 2 * len(self._stated.constraints) + 2)
            )
            name = next(name for name in numbered if name not in self._stated.constraints)
        if checked_name(name) in self._stated.constraints:
            raise ModelError(f"Two constraints are named {name!r}. Give each its own name.")
        check_shape(name, shape_of(value), self.size_limit)
        what = f"The Polya level of {name!r}"
        if isinstance(polya, Mapping):
            levels = {
                self._scope.simplex_of(key): whole_number(level, what, 0) for key, level in polya.items()
            }
            statement = Statement(name, relation, value, caller_location(), levels)
        else:
            statement = Statement(name, relation, value, caller_location(), whole_number(polya, what, 0))
        self._stated.add_constraint(statement)

    def _optimize(self, value: sp.Basic, relation: Relation, within: float) -> None:
        if self._stated.objective is not None:
            raise ModelError("The model has an objective already. Optimize one weighted sum.")
        self._stated.within = share(within, "`within`")
        if determinants_in(value, self._scope):
            lift = lifted(value, relation, self._scope, self._auxiliary)
            for name, lmi in lift.lmis.items():
                self.positive(lmi, name=name + "_" if name in self._stated.constraints else name)
            self._stated.volume, relation, value = lift.volume, "maximize", lift.mean
        self._stated.set_objective(Statement("objective", relation, value, caller_location()))

    def _auxiliary(self, name: str, shape: Any, structure: Any = "full", pattern: Any = None) -> Any:
        """With no shape, a scalar."""
        unknown = Unknown(
            name=self._unused(name),
            shape=shape or (1, 1),
            is_scalar=shape is None,
            structure=structure,
            pattern=None if pattern is None else pattern != 0,
            is_auxiliary=True,
        )
        return self._declared(unknown)


def _check_time(time: Any) -> None:
    if time not in TIME_OPERATORS:
        raise ModelError(f'`time` must be "continuous" or "discrete", not {time!r}.')
