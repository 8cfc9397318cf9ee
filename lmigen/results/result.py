"""What solving a model gives: the numbers that the user gets, their witness, and their claim."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import sympy as sp

from lmigen.emit.inspection.html import notebook_html
from lmigen.emit.inspection.page import Page
from lmigen.errors import ModelError
from lmigen.expansion.quantities import Known, Quantity
from lmigen.expansion.record import Expansion
from lmigen.language.algebra import expression
from lmigen.language.specification import Data, Specification
from lmigen.results.evaluator import Formula, weights_of
from lmigen.runtime.solution import Solution


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Result(Solution):
    """The `status`, and for a solved model its `objective`, `outputs`, `unknowns` and `guarantee`."""

    specification: Specification  # with `m.proved_by`, the second model's
    new_data: Data  # what `solve(data=...)` replaced
    delivered: Mapping[str, Any] = field(default_factory=dict)  # what that second model was made from

    @property
    def expansion(self) -> Expansion:
        return self.specification.expansion

    def evaluate(self, expr: Any, at: Mapping[Any, Any] | None = None) -> Any:
        """The value of an expression, or of the output or else the symbol with this name, at the solution.

        `at` maps each parameter that it depends on to a value, and each simplex to its weights.
        """
        if not self.solved:
            raise ModelError(f"The result is {self.status}, so it has no values. Check result.solved first.")
        scope = self.specification.scope
        # A plain symbol is one that the user gave to a ready design, which declared a parameter of its name.
        named = {key.name if type(key) is sp.Symbol else key: given for key, given in (at or {}).items()}
        simplexes = {scope.simplex_of(key): given for key, given in named.items()}
        weights = {simplex: weights_of(simplex, given) for simplex, given in simplexes.items()}
        if isinstance(expr, str) and expr in self.outputs:
            polynomials = {o.name: o.expression for o in self.expansion.outputs if o.polynomial}
            if expr not in polynomials:
                return np.copy(self.outputs[expr]) if np.ndim(self.outputs[expr]) else self.outputs[expr]
            value = polynomials[expr]
        else:
            value = scope.defined(scope.symbol(expr) if isinstance(expr, str) else expression(expr))
        computed = Formula(value, self.coefficients).at(weights)
        return computed if np.ndim(computed) else float(computed)

    def coefficients(self, quantity: Quantity) -> np.ndarray:
        """The stack of its Bernstein coefficients, which for a constant is a stack of one."""
        if isinstance(quantity, Known):
            stack = self.new_data.get(quantity, quantity.floats)
        elif (stack := self.unknowns.get(quantity.name)) is None:  # type: ignore[assignment]
            raise ModelError(f"No constraint uses {quantity.name}, so it has no value.")
        return np.reshape(stack, (-1, *quantity.shape))

    def _repr_html_(self) -> str:
        return notebook_html(Page(self.expansion, self, {}))
