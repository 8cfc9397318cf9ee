"""The part of a model that states its constraints, objective and outputs."""

from __future__ import annotations

import copy
from collections.abc import Mapping
from dataclasses import replace
from functools import reduce
from typing import Any, Self

import numpy as np
import sympy as sp

from lmigen.errors import ModelError, caller_location
from lmigen.expansion.domain import product_degrees
from lmigen.expansion.quantities import Coordinates, Known, Quantity, Searched, Unknown
from lmigen.expansion.record import Expanded, Expansion, Output, Relation
from lmigen.expansion.size import DEFAULT_SIZE_LIMIT, check_shape
from lmigen.language.algebra import expression, plus, symbol_for, times
from lmigen.language.coordinates import balancing, plant_samples
from lmigen.language.declarations import Declarations, Degree, checked_name
from lmigen.language.derive import factors_of
from lmigen.language.guarantee import Guarantee, conditions, figure_of
from lmigen.language.lowering import Lowering
from lmigen.language.statements import Statement, checked_divisors, lowered
from lmigen.language.time import MatrixInTime, ScalarInTime
from lmigen.language.trees import is_matrix, shape_of, shown, substituted
from lmigen.language.values import share, whole_number

TIME_OPERATORS = {"continuous": "diff", "discrete": "next"}


class Builder(Declarations):
    def __init__(self, name: str, description: str = "", *, size_limit: int = DEFAULT_SIZE_LIMIT) -> None:
        """`name` names the generated files. `size_limit` caps the numbers that the expanded problem holds."""
        super().__init__()
        self.name = checked_name(name)
        self.description = description
        self.size_limit = size_limit
        self._definitions: dict[Quantity, sp.Basic] = {}
        self._lowering = Lowering(self._check_owner, self._definitions)
        self._constraints: dict[str, tuple[Statement, Expanded]] = {}
        self._objective: tuple[Statement, Expanded | None] | None = None
        self._within = 0.0
        self._outputs: dict[str, tuple[Statement, Output]] = {}
        self._guarantee = Guarantee("Every constraint is met.")
        self._expanded: tuple[tuple, Expansion] | None = None  # with what it was made from

    def positive(self, expr: Any, name: str | None = None, strict: bool = True, polya: Degree = 0) -> None:
        """Require a matrix to be positive definite (semidefinite unless `strict`) for all parameter values.

        `polya` is the Polya level: an int for every simplex of the constraint, or a dict by parameter.
        """
        self._constrain(expression(expr), ">" if strict else ">=", name, polya)

    def negative(self, expr: Any, name: str | None = None, strict: bool = True, polya: Degree = 0) -> None:
        """Require a matrix to be negative definite. See `positive`."""
        self._constrain(expression(expr), "<" if strict else "<=", name, polya)

    def equal(self, left: Any, right: Any, name: str | None = None) -> None:
        """Require two expressions to be equal for all parameter values."""
        self._constrain(plus(expression(left), times(sp.S.NegativeOne, expression(right))), "==", name, 0)

    def minimize(self, expr: Any, within: float = 0) -> None:
        """The objective: linear in the unknowns, or the scalar of a bisection.

        `within` gives up that share of the optimum, such as 0.01, for a point well inside the LMIs. At the
        optimum itself, gains are often huge and fragile.
        """
        self._optimize(expression(expr), "minimize", within)

    def maximize(self, expr: Any, within: float = 0) -> None:
        """The objective to make large. See `minimize`."""
        self._optimize(expression(expr), "maximize", within)

    def output(self, name: str, expr: Any) -> None:
        """A value to compute from the solution, which need not be linear. A list of values is stacked."""
        if checked_name(name) in self._outputs:
            raise ModelError(f"The output {name!r} is stated twice. Give each its own name.")
        value = sp.Tuple(*map(expression, expr)) if isinstance(expr, list | tuple) else expression(expr)
        if isinstance(value, sp.Tuple) and len({(is_matrix(part), shape_of(part)) for part in value}) != 1:
            raise ModelError(f"Output {name!r} stacks values, so it needs one or more of the same shape.")
        self._output(Statement(name, "output", value, caller_location()))

    def guarantee(self, text: str, *, time: str | None = None, ranges: bool = True) -> None:
        """Say what a certified answer means, for the summary and the C header.

        `{gamma}` stands for that scalar output. It is rounded the way that makes the objective worse, or not
        at all if it does not follow from the objective. `{gamma:up}` and `{gamma:down}` choose. The
        parameters' ranges and rates are added, unless `ranges` is false.

        With `time`, "continuous" or "discrete", you state that the claim holds while the parameters move at
        their rates, also those that no `diff` or `next` reaches, such as one that only a gain follows.
        """
        if time not in (None, *TIME_OPERATORS):
            raise ModelError(f'`time` must be "continuous" or "discrete", not {time!r}.')
        self._guarantee = Guarantee(
            checked_name(text), caller_location(), ranges, TIME_OPERATORS.get(time or "")
        )

    def balancing(self, name: str, A: Any, B: Any = None, C: Any = None, *, time: str) -> sp.MatrixSymbol:
        """Data T for state coordinates x = T x̂ in which the LMIs of this plant are well conditioned.

        State the LMIs for `T**-1 * A * T`, `T**-1 * B` and `C * T`. Those products are worked out exactly, so
        the certificate is still about your own A, B and C. `time` is "continuous" or "discrete".
        """
        if time not in TIME_OPERATORS:
            raise ModelError(f'`time` must be "continuous" or "discrete", not {time!r}.')
        systems = plant_samples(A, B, C)
        return self._coordinates(name, balancing(systems, time == "continuous"))

    def _coordinates(self, name: str, T: np.ndarray) -> sp.MatrixSymbol:
        known = Coordinates(name=self._new_name(name), shape=T.shape, coefficients=T[None])
        self._fixed.add(known)
        return self._declared(known)

    def change_variable(self, name: str, product: Any, replaces: Any, degree: Degree | None = None) -> Any:
        """Take `product`, such as P * l, as the new unknown `name`, in place of the unknown `replaces`.

        The old unknown then stands for P**-1 * X, in constraints and outputs alike. Make the change before
        stating a constraint that is linear only after it. By default, `degree` is that of the product.
        """
        product, old = expression(product), getattr(replaces, "owner", None)
        factors = list(factors_of(product) if is_matrix(product) else sp.Mul.make_args(product))
        if not isinstance(old, Unknown) or old.structure != "full" or old.pattern is not None:
            raise ModelError(
                "A change of variables replaces an unknown from m.matrix or m.scalar, with no pattern."
            )
        if factors.count(replaces) != 1 or self._owners(product).count(old) != 1 or old in self._definitions:
            raise ModelError(
                f"{shown(product)} must be a product with the one factor {old.name}, not yet replaced."
            )
        if old.is_scalar and is_matrix(product):
            raise ModelError(f"The scalar {old.name} cannot be recovered from the matrix {shown(product)}.")
        if degree is None:
            degree = dict(product_degrees(owner.degrees for owner in self._owners(product)))
        position = factors.index(replaces)
        left, right = (
            [f**-1 for f in reversed(side)] for side in (factors[:position], factors[position + 1 :])
        )
        for inverse in (*left, *right):
            self._fixed.update(checked_divisors(self._lowering.terms(inverse), old.name))
        new = self.scalar(name, degree) if old.is_scalar else self.matrix(name, *old.shape, degree)
        self._define({old: reduce(times, [*left, new, *right])})
        return new

    def _constrain(self, value: sp.Basic, relation: Relation, name: str | None, polya: Degree) -> None:
        if name is None:
            numbered = (
                f"constraint_{k}" for k in range(len(self._constraints) + 1, 2 * len(self._constraints) + 2)
            )
            name = next(name for name in numbered if name not in self._constraints)
        if checked_name(name) in self._constraints:
            raise ModelError(f"Two constraints are named {name!r}. Give each its own name.")
        check_shape(name, shape_of(value), self.size_limit)
        what = f"The Polya level of {name!r}"
        if isinstance(polya, Mapping):
            levels = {self._simplex_of(key): whole_number(level, what, 0) for key, level in polya.items()}
            statement = Statement(name, relation, value, caller_location(), levels)
        else:
            statement = Statement(name, relation, value, caller_location(), whole_number(polya, what, 0))
        matrix = lowered(statement, self._lowering)
        if all(isinstance(factor.quantity, Known) for term in matrix.terms for factor in term.factors):
            self._check_known(matrix)
        self._constraints[name] = statement, matrix

    def _check_known(self, matrix: Expanded) -> None:
        """A constraint with no unknown is checked at once, which takes the stages above the language."""
        raise NotImplementedError

    def _optimize(self, value: sp.Basic, relation: Relation, within: float) -> None:
        if self._objective is not None:
            raise ModelError("The model has an objective already. Optimize one weighted sum.")
        self._within = share(within, "`within`")
        self._set_objective(Statement("objective", relation, value, caller_location()))

    def _set_objective(self, statement: Statement) -> None:
        value = statement.expression
        if shape_of(value) != (1, 1):
            raise ModelError(
                f"The objective {shown(value)} must be a scalar. Take sp.trace of it, or an entry."
            )
        if _is_bisected(getattr(value, "owner", None)):
            self._check_owner(value)
            self._objective = statement, None
            return
        matrix = lowered(statement, self._lowering)
        if matrix.degrees:
            raise ModelError(
                f"The objective depends on {matrix.degrees[0][0].simplex.name!r}. Bound it for all parameter "
                "values by a constant unknown, and optimize that.",
                statement.location,
            )
        self._objective = statement, matrix

    def _output(self, statement: Statement) -> None:
        value = self._defined(statement.expression)
        polynomial = None
        if value.has(MatrixInTime, ScalarInTime):
            raise ModelError(
                f"Output {statement.name!r} holds m.next or m.diff, which have no one value. Leave them out."
            )
        if any(part.degrees for owner in self._owners(value) for part in owner.parts):
            if isinstance(value, sp.Tuple):
                raise ModelError(
                    f"Output {statement.name!r} depends on parameters, so it cannot be a list. "
                    "Output each polynomial on its own."
                )
            polynomial = lowered(statement, self._lowering)
        self._outputs[statement.name] = statement, Output(statement.name, value, polynomial)

    def _defined(self, value: sp.Basic) -> sp.Basic:
        """An expression in the quantities that the solver sees."""
        replaced = [owner for owner in self._owners(value) if owner in self._definitions]
        return substituted(value, {symbol_for(q): self._defined(self._definitions[q]) for q in replaced})

    def _define(self, definitions: Mapping[Quantity, sp.Basic]) -> None:
        self._definitions = {**self._definitions, **definitions}
        self._lowering = Lowering(self._check_owner, self._definitions)
        self._constraints = {
            name: (s, lowered(s, self._lowering)) for name, (s, _) in self._constraints.items()
        }
        if self._objective:
            self._set_objective(self._objective[0])
        for statement, _ in list(self._outputs.values()):
            self._output(statement)

    def _with_definitions(self, definitions: Mapping[Any, Any]) -> Self:
        """A copy in which each symbol given as a key, data or unknown, stands for its value or expression."""
        other = copy.copy(self)
        other._outputs = dict(self._outputs)
        # The conditions stay, though the unknowns that brought them may now be numbers.
        other._guarantee = replace(self._guarantee, text=self._expansion().guarantee, with_ranges=False)
        other._define({symbol.owner: expression(value) for symbol, value in definitions.items()})
        return other

    def _cost(self) -> sp.Basic | None:
        if self._objective is None:
            return None
        statement = self._objective[0]
        return times(
            sp.Integer(1 if statement.relation == "minimize" else -1), self._defined(statement.expression)
        )

    def _expansion(self) -> Expansion:
        """The same record, for as long as the model stays the same."""
        stated = *self._constraints.values(), self._objective, *self._outputs.values(), self._guarantee
        state = self.name, self.description, self.size_limit, len(self._fixed), len(self._simplexes), stated
        if self._expanded is None or self._expanded[0] != state:
            self._expanded = state, self._new_expansion()
        return self._expanded[1]

    def _new_expansion(self) -> Expansion:
        if not self._constraints:
            raise ModelError(
                f"The model {self.name!r} has no constraint. State one with m.positive or m.negative."
            )
        constraints = tuple(matrix for _, matrix in self._constraints.values())
        statement, objective = self._objective or (None, None)
        outputs = tuple(output for _, output in self._outputs.values())
        matrices = [*constraints, *filter(None, [objective, *(output.polynomial for output in outputs)])]
        in_terms = [[f.quantity for term in matrix.terms for f in term.factors] for matrix in matrices]
        constrained = {
            quantity for found in in_terms[: len(constraints) + bool(objective)] for quantity in found
        }
        used = {quantity for found in in_terms for quantity in found}
        for source, output in self._outputs.values():
            for owner in self._owners(output.expression):
                if isinstance(owner, Unknown | Searched) and owner not in constrained:
                    raise ModelError(
                        f"Output {output.name!r} uses {owner.name}, which no constraint does, "
                        "so it has no value. Constrain it, or take it out of the output.",
                        source.location,
                    )
                used.update([] if output.polynomial else owner.parts)
        bisected = statement is not None and objective is None
        if statement is not None and bisected:
            used.add(statement.expression.owner)
        quantities = sorted(used, key=lambda quantity: (quantity.serial, quantity.name))
        for scalar in filter(_is_bisected, quantities):
            if not bisected:
                raise ModelError(
                    f"{scalar.name} is found by bisection, so it must be the whole objective. Write "
                    f"m.minimize({scalar.name}) or m.maximize({scalar.name}), "
                    "or declare it with m.line_search.",
                    statement.location if statement else constraints[0].location,
                )
        in_use = {axis.simplex for quantity in quantities for axis, _ in quantity.degrees}
        simplexes = tuple(simplex for simplex in self._simplexes.values() if simplex in in_use)
        operators = self._guarantee.operators(self._simplexes.values(), constraints)
        return Expansion(
            name=self.name,
            description=self.description,
            simplexes=simplexes,
            knowns=tuple(q for q in quantities if isinstance(q, Known)),
            unknowns=tuple(q for q in quantities if isinstance(q, Unknown)),
            searches=tuple(q for q in quantities if isinstance(q, Searched)),
            constraints=constraints,
            objective=objective,
            bisected=statement.relation if statement and bisected else None,  # type: ignore[arg-type]
            outputs=outputs,
            guarantee=self._guarantee.worded(outputs, self._cost(), conditions(simplexes, operators)),
            within=self._within,
            figure=figure_of(outputs, self._cost()),
            fixed=frozenset(self._fixed).union(f.quantity for c in constraints for f in c.multiplier),
            operators=operators,
            size_limit=whole_number(self.size_limit, "size_limit", 1),
        )


def _is_bisected(quantity: Any) -> bool:
    return isinstance(quantity, Searched) and quantity.method == "bisection"
