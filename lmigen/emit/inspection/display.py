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
    """The vertex LMIs of a model, as `Model.expand` gives them. None is worked out until it is shown.

    It prints as a summary, and is typeset in a notebook.

    Examples
    --------
    >>> from lmigen import Model
    >>> m = Model("scalar")
    >>> a, P = m.parameter("a", (-3, -1)), m.scalar("P", degree=1)
    >>> m.negative(P * a, "decay")
    >>> vertices = m.expand()
    >>> vertices.lmis, vertices.scalars
    (3, 2)
    """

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
        """Write out the vertex LMIs of one constraint.

        Parameters
        ----------
        constraint : str
            The constraint's name.
        vertex : int, optional
            The number of one vertex LMI, counted from 0, to show that one alone.

        Returns
        -------
        Display
            It prints as text, and is typeset in a notebook.

        Examples
        --------
        >>> from lmigen import Model
        >>> m = Model("scalar")
        >>> a, P = m.parameter("a", (-3, -1)), m.scalar("P")
        >>> m.negative(P * a, "decay")
        >>> "a = -3" in str(m.expand().show("decay", 0))
        True
        """
        first = 0 if vertex is None else whole_number(vertex, "The number of a vertex LMI", 0)
        spans = [] if vertex is None else [range(first, first + 1)]
        expansion = self._page.expansion
        return Display(Page(expansion, None, chosen(expansion, [constraint], spans), summary=False))

    def _repr_html_(self) -> str:
        return notebook_html(replace(self._page, selection=sample(self._page.expansion, SAMPLE)))
