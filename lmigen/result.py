"""What solving a model gives."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import sympy as sp

from lmigen.emit.inspection.html import notebook_html
from lmigen.emit.inspection.page import Page
from lmigen.emit.numpy_text import numpy_function
from lmigen.errors import ModelError
from lmigen.expansion.domain import Axis, Simplex
from lmigen.expansion.quantities import Known, Quantity, value_at
from lmigen.expansion.record import Expansion
from lmigen.language.algebra import expression
from lmigen.language.builder import Builder
from lmigen.language.values import finite_array
from lmigen.runtime.solution import Solution

SLACK = 1e-9  # relative rounding that a parameter's value may have past its range


@dataclass(frozen=True, repr=False, eq=False)
class Result(Solution):
    """The `status`, and for a solved model its `objective`, `outputs`, `unknowns` and `guarantee`."""

    model: Builder
    expansion: Expansion
    new_data: Mapping[Known, np.ndarray]  # what `solve(data=...)` replaced

    def evaluate(self, expr: Any, at: Mapping[Any, Any] | None = None) -> Any:
        """The value of an expression, or of the symbol or output with this name, at the solution.

        `at` maps each parameter that it depends on to a value, and each simplex to its weights.
        """
        if not self.solved:
            raise ModelError(f"The result is {self.status}, so it has no values. Check result.solved first.")
        value = self.model._defined(self._named(expr) if isinstance(expr, str) else expression(expr))
        # A plain symbol is one that the user gave to a ready design, which declared a parameter of its name.
        named = {key.name if type(key) is sp.Symbol else key: given for key, given in (at or {}).items()}
        simplexes = {self.model._simplex_of(key): given for key, given in named.items()}
        point = {Axis(simplex): _weights(simplex, given) for simplex, given in simplexes.items()}
        quantities, function = numpy_function(value)
        try:
            computed = function(*(self._value(quantity, point) for quantity in quantities))
        except (np.linalg.LinAlgError, ZeroDivisionError):
            raise ModelError(f"{value} inverts something that is singular here.") from None
        return np.array(computed, dtype=float) if np.ndim(computed) else float(computed)

    def _named(self, name: str) -> sp.Basic:
        outputs = {output.name: output.expression for output in self.expansion.outputs}
        return outputs[name] if name in outputs and name not in self.model._quantities else self.model[name]

    def _repr_html_(self) -> str:
        return notebook_html(Page(self.expansion, self, {}))

    def _value(self, quantity: Quantity, point: Mapping[Axis, np.ndarray]) -> Any:
        if not isinstance(quantity, Known) and quantity.name not in self.unknowns:
            raise ModelError(f"No constraint uses {quantity.name}, so it has no value.")
        for axis, _ in quantity.degrees:
            if axis.kind != "value":
                raise ModelError(
                    f"{quantity.name} depends on a rate polytope's weights, which no parameter value fixes."
                )
            if axis not in point:
                name = axis.simplex.name
                raise ModelError(
                    f"{quantity.name} depends on {name!r}. Give its value: at={{{name!r}: ...}}."
                )
        value = value_at(self._coefficients(quantity), quantity.degrees, point)
        return value[0, 0] if quantity.is_scalar else value

    def _coefficients(self, quantity: Quantity) -> np.ndarray:
        if isinstance(quantity, Known):
            stack = self.new_data.get(quantity, quantity.floats)
        else:
            stack = self.unknowns[quantity.name]
        return np.reshape(stack, (-1, *quantity.shape))


def _weights(simplex: Simplex, given: Any) -> np.ndarray:
    values = finite_array(given, f"The value of {simplex.name!r}").ravel()
    if simplex.interval is None:
        if (
            len(values) != simplex.size
            or values.min() < -SLACK
            or not math.isclose(values.sum(), 1, abs_tol=SLACK)
        ):
            raise ModelError(
                f"{simplex.name!r} takes {simplex.size} weights that are nonnegative and add up to one."
            )
        return values
    low, high = simplex.interval
    share = (values[0] - low) / ((high - low) or 1)
    if len(values) != 1 or not -SLACK <= share <= (low < high) + SLACK:
        raise ModelError(
            f"{simplex.name!r} is {given}, but the result holds for one value in [{low}, {high}] only."
        )
    return np.array([1 - share, share])
