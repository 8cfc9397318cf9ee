"""The model that users write: the language, joined to the stages that solve it."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from lmigen import solving
from lmigen.emit.inspection.display import VertexLMIs
from lmigen.emit.inspection.html import notebook_html
from lmigen.emit.inspection.page import Page
from lmigen.errors import ModelError
from lmigen.expansion.quantities import Known
from lmigen.expansion.record import Expanded, Expansion
from lmigen.language.builder import Builder
from lmigen.language.law.builder import Law
from lmigen.loop import Loop, LoopFunction, checked_loop
from lmigen.result import Result
from lmigen.runtime.problem import same_shape
from lmigen.solving import Data

MOST_STATED = 8  # constraints that a notebook writes out under the summary


class Model(Builder):
    """Parameters, data, unknowns, constraints for all parameter values, an objective and outputs."""

    _law: Law | None = None
    _loop: Loop | None = None

    def law(self) -> Law:
        """The update law, from which `lmigen build` writes C. Each call returns the same one."""
        self._law = self._law or Law(self)
        return self._law

    def simulation(self, loop: LoopFunction, **claim: str | float) -> None:
        """State the plant for `lmigen simulate`: `loop(run)` steps it and the law, and yields their signals.

        The claim, such as `gain="gamma"`, bounds the signal "error" by an output or a number. A later call
        replaces this one. See docs/simulation.md.
        """
        self._loop = checked_loop(loop, claim)

    def expand(self) -> VertexLMIs:
        """The vertex LMIs, to count and to look at. Cheap at any size."""
        return VertexLMIs(self._expansion())

    def _repr_html_(self) -> str | None:
        """A model that is not finished yet has no summary, and a notebook falls back on its repr."""
        try:
            expansion = self._expansion()
        except ModelError:
            return None
        return notebook_html(Page(expansion, None, dict.fromkeys(expansion.constraints[:MOST_STATED], ())))

    def solve(
        self,
        solver: str | None = None,
        *,
        data: Mapping[str, Any] | None = None,
        time_limit: float | None = None,
        progress: bool | None = None,
    ) -> Result:
        """Solve the LMIs, and certify the answer.

        `solver` is "BUILTIN", the default, or any SDP solver that cvxpy has. `data` maps names from `m.data`
        to new values of the same shape, for this solve alone; nothing is expanded again. After `time_limit`
        seconds, the result is the best certified point so far. A solve of more than 2 s shows its progress on
        a terminal; `progress=True` or `False` turns that on or off anywhere.
        """
        return self._solved(self._new_data(data), solver, time_limit, progress)

    def _solved(
        self, data: Data, solver: str | None, time_limit: float | None = None, progress: bool | None = None
    ) -> Result:
        expansion = self._expansion()
        solution = solving.solve(expansion, data, solver, time_limit, progress)
        return Result(**vars(solution), model=self, expansion=expansion, new_data=data)

    def _checked(self, unknowns: Mapping[str, Any], data: Data | None = None) -> Result:
        """The result of these values, such as `result.unknowns`, judged with no solver."""
        expansion = self._expansion()
        solution = solving.check(expansion, data or {}, unknowns)
        return Result(**vars(solution), model=self, expansion=expansion, new_data=data or {})

    def _new_data(self, given: Mapping[str, Any] | None) -> Data:
        if not isinstance(given, Mapping | None):
            raise ModelError("`data` maps names to new values, as in data={'A': A}.")
        parameters = (each for simplex in self._simplexes.values() for each in simplex.parameters)
        fixed = self._expansion().fixed.union(parameters)
        knowns = {name: q for name, q in self._quantities.items() if isinstance(q, Known)}
        data = {}
        for name, value in (given or {}).items():
            if (known := knowns.get(str(name))) is None:
                free = ", ".join(name for name, known in knowns.items() if known not in fixed) or "none"
                raise ModelError(
                    f"The model has no data named {name!r} that can be replaced. It has: {free}."
                )
            if known in fixed:
                raise ModelError(
                    f"{known.name!r} is fixed, since other numbers of this model depend on it. "
                    "Make a new model with the new value."
                )
            data[known] = same_shape(known.name, value, known.given.shape).astype(float)
        return data

    def _check_known(self, matrix: Expanded) -> None:
        knowns = tuple(dict.fromkeys(factor.quantity for term in matrix.terms for factor in term.factors))
        alone = Expansion(self.name, "", (), knowns, (), (), (matrix,), None, None, (), "", self.size_limit)  # type: ignore[arg-type]
        [values] = solving.problem_of(alone).enclose(np.zeros(0), {})
        noise = np.linalg.norm(values.radius, axis=(1, 2))
        if matrix.relation == "==":
            broken = (abs(values.middle) > values.radius + 1e-12 * abs(values.middle).max()).any(axis=(1, 2))
        else:
            lowest = np.linalg.eigvalsh(values.middle)[:, 0]
            broken = lowest < -2 * noise if matrix.relation.endswith("=") else lowest <= 0
        if broken.any():
            fix = "Check the data, or raise the Polya level." if matrix.degrees else "Check the data."
            raise ModelError(
                f"Constraint {matrix.name!r} has no unknown, and does not hold: "
                f"{broken.sum()} of its {matrix.count} vertex matrices are not {matrix.relation} 0. {fix}"
            )
