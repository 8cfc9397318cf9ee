"""What solving a model gives: the numbers that the user gets, their witness, and their claim."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np
import sympy as sp

from lmigen.emit.ellipsoid import ellipsoid_figure, parameter_grid
from lmigen.emit.inspection.html import notebook_html
from lmigen.emit.inspection.page import Page
from lmigen.errors import ModelError
from lmigen.expansion.quantities import Known, Quantity, coefficients_of
from lmigen.expansion.record import Expansion
from lmigen.language.algebra import expression
from lmigen.language.assumptions import broken
from lmigen.language.specification import Data, Specification
from lmigen.results.evaluator import SLACK, Formula, weights_of
from lmigen.runtime.solution import Solution
from lmigen.runtime.tables import with_parts_split

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Result(Solution):
    """The `status`, and for a solved model its `objective`, `outputs`, `unknowns` and `guarantee`."""

    specification: Specification  # with `m.proved_by`, the second model's
    new_data: Data  # what `solve(data=...)` replaced
    delivered: Mapping[str, Any] = field(default_factory=dict)  # what that second model was made from
    first: Result | None = None  # the result of the model that names it

    @property
    def expansion(self) -> Expansion:
        return self.specification.expansion

    def evaluate(self, expr: Any, at: Mapping[Any, Any] | None = None) -> Any:
        """The value of an expression, or of the output or else the symbol with this name, at the solution.

        `at` maps each parameter that it depends on to a value, and each simplex to its weights.
        """
        if not self.solved:
            raise ModelError(f"The result is {self.status}, so it has no values. Check result.solved first.")
        is_own = isinstance(expr, str) and any(output.name == expr for output in self.expansion.outputs)
        if self.first and isinstance(expr, str) and expr in self.first.outputs and not is_own:
            names = {getattr(key, "name", key): given for key, given in (at or {}).items()}
            return self.first.evaluate(expr, names)
        scope = self.specification.scope
        # A plain symbol is one that the user gave to a ready design, which declared a parameter of its name.
        named = {key.name if type(key) is sp.Symbol else key: given for key, given in (at or {}).items()}
        simplexes = {scope.simplex_of(key): given for key, given in named.items()}
        weights = {simplex: weights_of(simplex, given) for simplex, given in simplexes.items()}
        if outside := broken(self.expansion.assumptions, weights, -SLACK):
            raise ModelError(
                f"These parameter values break the assumption {outside.text}, so nothing holds there."
            )
        polynomials = [output.name for output in self.expansion.outputs if output.polynomial]
        if isinstance(expr, str) and expr in self.outputs and expr not in polynomials:
            return np.copy(self.outputs[expr]) if np.ndim(self.outputs[expr]) else self.outputs[expr]
        computed = self._formula(expr).at(weights)
        return computed if np.ndim(computed) else computed.item()

    def coefficients(self, quantity: Quantity) -> np.ndarray:
        """The stack of its Bernstein coefficients, which for a constant is a stack of one."""
        return coefficients_of(quantity, self._declared)

    def _declared(self, quantity: Quantity) -> np.ndarray:
        if isinstance(quantity, Known):
            return np.reshape(self.new_data.get(quantity, quantity.floats), (-1, *quantity.shape))
        unknowns = with_parts_split(self.unknowns, self.expansion.complex_parts)
        if quantity.name not in unknowns:
            raise ModelError(f"No constraint uses {quantity.name}, so it has no value.")
        return np.reshape(unknowns[quantity.name], (-1, *quantity.shape))

    def plot_ellipsoid(self, P: Any, states: Sequence[int] = (0, 1), view: str = "projection") -> Figure:
        """The set x'Px ≤ 1 in the plane of two states, as a matplotlib figure. For x'Q⁻¹x ≤ 1, pass `Q**-1`.

        `view` is "projection", the set's shadow, or "slice", where all other states are zero. If P depends
        on parameters, it is drawn for a grid of their values.
        """
        if not self.solved:
            raise ModelError(
                f"The result is {self.status}, so it has no ellipsoid. Check result.solved first."
            )
        formula = self._formula(P)
        grid = [
            at
            for at in parameter_grid(formula.simplexes)
            if not broken(self.expansion.assumptions, at, -SLACK)
        ]
        return ellipsoid_figure(formula.at, grid, states, view)

    def _formula(self, expr: Any) -> Formula:
        scope = self.specification.scope
        outputs = {output.name: output.expression for output in self.expansion.outputs}
        if isinstance(expr, str):
            expr = outputs[expr] if expr in outputs else scope.symbol(expr)
        return Formula(scope.defined(expression(expr)), self.coefficients)

    def _repr_html_(self) -> str:
        return notebook_html(Page(self.expansion, self, {}))
