"""What `Model.expand()` returns."""

from __future__ import annotations

from dataclasses import replace

from lmigen.emit.inspection.html import notebook_html
from lmigen.emit.inspection.page import Page, chosen, sample
from lmigen.emit.inspection.text import page_text
from lmigen.expansion.record import Expansion
from lmigen.language.values import whole_number

SAMPLE = 12  # vertex LMIs that a notebook shows unasked


class Display:
    """Prints as text, and is typeset in a notebook."""

    def __init__(self, page: Page) -> None:
        self._page = page

    def __repr__(self) -> str:
        return page_text(self._page).rstrip()

    def _repr_html_(self) -> str:
        return notebook_html(self._page)


class VertexLMIs(Display):
    """The vertex LMIs of a model. None is worked out until it is shown."""

    def __init__(self, expansion: Expansion) -> None:
        super().__init__(
            Page(expansion, None, {}, hint="For the vertex LMIs, call .show(constraint, vertex).")
        )

    @property
    def lmis(self) -> int:
        """How many vertex LMIs there are, equalities aside."""
        return self._page.expansion.lmis

    @property
    def scalars(self) -> int:
        """How many scalar unknowns they have."""
        return self._page.expansion.scalars

    @property
    def counts(self) -> dict[str, int]:
        """How many vertex LMIs, or matrix equations, each constraint has."""
        return {constraint.name: constraint.count for constraint in self._page.expansion.constraints}

    def show(self, constraint: str, vertex: int | None = None) -> Display:
        """A constraint's vertex LMIs, or the one with this number, to print or to display."""
        first = 0 if vertex is None else whole_number(vertex, "The number of a vertex LMI", 0)
        spans = [] if vertex is None else [range(first, first + 1)]
        expansion = self._page.expansion
        return Display(Page(expansion, None, chosen(expansion, [constraint], spans), summary=False))

    def _repr_html_(self) -> str:
        return notebook_html(replace(self._page, selection=sample(self._page.expansion, SAMPLE)))
