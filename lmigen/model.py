"""The model that users write: the language, joined to the stages that solve it."""

from __future__ import annotations

import inspect
import os
from collections.abc import Callable, Mapping
from typing import Any

from lmigen.emit.inspection.display import VertexLMIs
from lmigen.emit.inspection.html import notebook_html
from lmigen.emit.inspection.page import Page
from lmigen.errors import LmigenError, ModelError, caller_location
from lmigen.files.model_file import LoadedModel, load_model
from lmigen.language.advice import library_advice
from lmigen.language.builder import Builder
from lmigen.language.loop import Loop, LoopFunction, checked_loop
from lmigen.language.specification import Proof, Specification
from lmigen.law.builder import Law
from lmigen.results.result import Result
from lmigen.results.solving import solve

MOST_STATED = 8  # constraints that a notebook writes out under the summary


class Model(Builder):
    """Parameters, data, unknowns, constraints for all parameter values, an objective and outputs."""

    _law: Law | None = None
    _loop: Loop | None = None
    _proof: Proof | None = None
    _figures: tuple[tuple[str, Callable[..., Any]], ...] = ()

    def law(self) -> Law:
        """The update law, from which `lmigen build` writes C. Each call returns the same one."""
        self._law = self._law or Law(self._scope)
        return self._law

    def simulation(self, loop: LoopFunction, **claim: str | float) -> None:
        """State the plant for `lmigen simulate`: `loop(run)` steps it and the law, and yields their signals.

        The claim, such as `gain="gamma"`, bounds the signal "error" by an output or a number. A later call
        replaces this one. See docs/simulation.md.
        """
        self._loop = checked_loop(loop, claim)

    def proved_by(self, analysis: Callable[..., Model], recover: Callable[..., Any] | None = None) -> None:
        """Name a second model, whose certificate is the guarantee. It suits a controller that is recovered.

        The arguments of `analysis` are named after outputs of this model, and get their numbers. The model
        that it returns takes them as data, and states the guarantee, and any law and plant. With
        `recover`, the arguments come from that function, which takes this model's result and gives a dict.
        """
        location = caller_location()
        if not callable(analysis):
            raise ModelError("m.proved_by takes a function of this model's outputs. Do not call it.")

        def specification(**outputs: Any) -> Specification:
            if not isinstance(model := analysis(**outputs), Model):
                raise ModelError("The function in m.proved_by must return a Model.", location)
            if (second := model.specification()).proof:
                raise ModelError(
                    "The second model has an m.proved_by of its own. Name the last one.", location
                )
            return second

        self._proof = Proof(tuple(inspect.signature(analysis).parameters), specification, recover)

    def figure(self, title: str, draw: Callable[[Result], Any]) -> None:
        """Add a picture to the report. `draw` takes the result, and gives a matplotlib figure."""
        self._figures = (*self._figures, (str(title), draw))

    def specification(self) -> Specification:
        """The model as it stands now, frozen. It is internal, and may change in any release."""
        expansion = self._stated.expansion(self.name, self.description, self.size_limit)
        if self._proof and self._law:
            raise ModelError("With m.proved_by, the second model states the law. Move m.law() there.")
        is_by_name = self._proof and not self._proof.recover
        if self._proof and is_by_name and (missing := set(self._proof.outputs) - self._stated.outputs.keys()):
            raise ModelError(f"The function in m.proved_by takes {min(missing)!r}, which is no output.")
        law, refusal = self._law.frozen() if self._law else (None, "")
        return Specification(
            expansion, self._stated.copy(), law, self._loop, self._proof, refusal, self._figures
        )

    def expand(self) -> VertexLMIs:
        """The vertex LMIs, to count and to look at. Cheap at any size."""
        return VertexLMIs(self.specification().expansion)

    def _repr_html_(self) -> str | None:
        """A model that is not finished yet has no summary, and a notebook falls back on its repr."""
        try:
            expansion = self.specification().expansion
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
        specification = self.specification()
        return solve(specification, specification.new_data(data), solver, time_limit, progress)


def open_model(path: str | os.PathLike[str], settings: Mapping[str, object]) -> LoadedModel:
    loaded = load_model(path, settings, library_advice)
    if not isinstance(loaded.model, Model):
        kind = "None" if loaded.model is None else f"a {type(loaded.model).__name__}"
        raise LmigenError(f"model() in {path} returned {kind}, and not a Model. End it with `return m`.")
    loaded.model.description = loaded.model.description or loaded.description
    return loaded
