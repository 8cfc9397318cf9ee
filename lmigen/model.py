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
from lmigen.expansion.record import Expanded, Expansion
from lmigen.language.builder import Builder
from lmigen.language.law.builder import Law
from lmigen.loop import Loop, LoopFunction, checked_loop
from lmigen.result import Result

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

    def solve(self, solver: str | None = None) -> Result:
        """Solve with any SDP solver that cvxpy has, Clarabel by default, and certify the answer."""
        expansion = self._expansion()
        return Result(**vars(solving.solve(expansion, solver)), model=self, expansion=expansion)

    def _checked(self, unknowns: Mapping[str, Any]) -> Result:
        """The result of these values, such as `result.unknowns`, judged with no solver."""
        expansion = self._expansion()
        return Result(**vars(solving.check(expansion, unknowns)), model=self, expansion=expansion)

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
