"""The result of a sweep, and sweep.csv: one row for each cell.

The columns are the settings, `status`, `objective`, the outputs, and then those of _LAST. The format's
version is a column too, since a comment line would trouble pandas and spreadsheets.
"""

from __future__ import annotations

import math
import os
from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

from lmigen.errors import LmigenError
from lmigen.files.tables import format_table, read_table
from lmigen.files.text import suggest
from lmigen.sweeps.pivot import pivot_text
from lmigen.sweeps.plot import sweep_figure

if TYPE_CHECKING:
    from matplotlib.figure import Figure

FORMAT_VERSION = 1
FAILURES = ("error", "timeout", "crashed")
PENDING = "pending"

_VERSION_COLUMN = "lmigen_sweep_format"
_FIRST = ("status", "objective")
_LAST = ("lmis", "scalars", "solver", "seconds", "message")
_TEXT = ("status", "solver", "message")


@dataclass(frozen=True, repr=False)
class Sweep:
    """The table that `lmigen.sweep` returns, with a row for each cell. Printing it shows `pivot()`.

    Attributes
    ----------
    rows : list of dict
        A dict for each cell, in the grid's order, ready for ``pandas.DataFrame``. Its keys are the settings,
        "status", "objective", the outputs, "lmis", "scalars", "solver", "seconds" and "message". An empty
        entry is None.
    settings : tuple of str
        The names of the columns that hold settings.
    outputs : tuple of str
        The names of the columns that hold the model's outputs.
    path : pathlib.Path
        The CSV file with the same rows.

    Examples
    --------
    >>> from pathlib import Path
    >>> import lmigen
    >>> _ = Path("stable.py").write_text('''
    ... from lmigen import Model
    ... def model(a=0.0):
    ...     m = Model("stable")  # is dx/dt = a x stable?
    ...     p = m.scalar("p")
    ...     m.positive(p)
    ...     m.negative(2 * a * p)
    ...     return m
    ... ''')
    >>> table = lmigen.sweep("stable.py", {"a": [-1, 1]}, jobs=1, progress=False)
    >>> table.settings
    ('a',)
    >>> [row["status"] for row in table.rows]
    ['certified', 'infeasible']
    """

    rows: list[dict[str, Any]]
    settings: tuple[str, ...]
    outputs: tuple[str, ...]
    path: Path

    def pivot(self, show: str | None = None) -> str:
        """Lay out one result as text: the last swept setting across, and the others down.

        Parameters
        ----------
        show : str, optional
            The result's name. By default it is the first scalar output, or else the objective.

        Returns
        -------
        str
            The table, to six digits. A ``~`` marks a value that is not proved, and a ``*`` one that is
            certified but may not be the optimum.

        Examples
        --------
        >>> from pathlib import Path
        >>> import lmigen
        >>> _ = Path("stable.py").write_text('''
        ... from lmigen import Model
        ... def model(a=0.0):
        ...     m = Model("stable")  # is dx/dt = a x stable?
        ...     p = m.scalar("p")
        ...     m.positive(p)
        ...     m.negative(2 * a * p)
        ...     return m
        ... ''')
        >>> table = lmigen.sweep("stable.py", {"a": [-1, 1]}, jobs=1, progress=False)
        >>> print(table.pivot("status"))
         a      status
        -1   certified
         1  infeasible
        """
        return pivot_text(self.rows, self._axes(), self._shown(show))

    def plot(self, show: str | None = None) -> Figure:
        """Plot one result against the last swept setting, with a line for each value of the others.

        Parameters
        ----------
        show : str, optional
            The result's name. By default it is the first scalar output, or else the objective.

        Returns
        -------
        matplotlib.figure.Figure
            A notebook shows it. Elsewhere, save it with its ``savefig``.

        Examples
        --------
        >>> from pathlib import Path
        >>> import lmigen
        >>> _ = Path("stable.py").write_text('''
        ... from lmigen import Model
        ... def model(a=0.0):
        ...     m = Model("stable")  # is dx/dt = a x stable?
        ...     p = m.scalar("p")
        ...     m.positive(p)
        ...     m.negative(2 * a * p)
        ...     return m
        ... ''')
        >>> table = lmigen.sweep("stable.py", {"a": [-1, 1]}, jobs=1, progress=False)
        >>> table.plot("status").savefig("stable.png")
        """
        return sweep_figure(self.rows, self._axes(), self._shown(show))

    def __repr__(self) -> str:
        return self.pivot()

    def _axes(self) -> list[str]:
        varied = [name for name in self.settings if len({row[name] for row in self.rows}) > 1]
        return varied or list(self.settings[:1])

    def _shown(self, show: str | None) -> str:
        if show is None:
            names = (*(name for name in self.outputs if not name.endswith("]")), "objective")
            return next((name for name in names if any(row[name] is not None for row in self.rows)), "status")
        columns = (*_FIRST, *self.outputs, *_LAST)
        for name in (f"output.{show}", show):
            if name in columns:
                return name
        if all(row["status"] not in ("certified", "approximate") for row in self.rows):
            return "status"  # only a solved cell tells which outputs there are
        raise LmigenError(f"The sweep has no result {show!r}. {suggest(show, columns, 'results')}")


def tabulate(cells: Iterable[tuple[Mapping[str, Any], Mapping[str, Any]]], path: Path) -> Sweep:
    """The sweep of these pairs of settings and results. A name that is taken gets a prefix."""
    cells = list(cells)
    taken = {*_FIRST, *_LAST, _VERSION_COLUMN}
    settings = {name: f"setting.{name}" if name in taken else name for name in cells[0][0]}
    outputs = {
        name: f"output.{name}" if name in taken or name in settings else name
        for _, result in cells
        for name in result.get("outputs", ())
    }
    rows = [
        {column: given[name] for name, column in settings.items()}
        | {name: result.get(name) for name in _FIRST}
        | {column: result.get("outputs", {}).get(name) for name, column in outputs.items()}
        | {name: result.get(name) for name in _LAST}
        | {"message": " ".join(result.get("message", "").split()) or None}
        for given, result in cells
    ]
    return Sweep(rows, tuple(settings.values()), tuple(outputs.values()), path)


def sweep_text(sweep: Sweep) -> str:
    rows = ([*row.values(), FORMAT_VERSION] for row in sweep.rows)
    return format_table([*sweep.rows[0], _VERSION_COLUMN], rows)


def read_sweep(path: str | os.PathLike[str]) -> Sweep:
    """The sweep in a sweep.csv, or in the one inside this folder."""
    file = Path(path) / "sweep.csv" if Path(path).is_dir() else Path(path)
    table = read_table(file)
    if _VERSION_COLUMN not in table.names or not len(table):
        raise LmigenError(f"{file} is not a sweep of lmigen. Pass the sweep.csv that `lmigen sweep` wrote.")
    if others := set(table.text(_VERSION_COLUMN)) - {str(FORMAT_VERSION)}:
        raise LmigenError(
            f"{file} has format version {max(others)}, and this lmigen reads version {FORMAT_VERSION}. "
            "Upgrade lmigen."
        )
    columns: dict[str, list[Any]] = {name: [text or None for text in table.text(name)] for name in _TEXT}

    def numbers(name: str) -> list[Any]:
        kind = int if name in ("lmis", "scalars") else float
        return [None if math.isnan(x) else kind(x) for x in table.numbers(name, blank=math.nan)]

    columns |= {name: numbers(name) for name in (*_FIRST, *_LAST) if name not in _TEXT}
    place = table.names.index
    settings, outputs = table.names[: place("status")], table.names[place("objective") + 1 : place("lmis")]
    columns |= {name: list(map(_setting, table.text(name))) for name in settings}
    columns |= {name: numbers(name) for name in outputs}
    names = (*settings, *_FIRST, *outputs, *_LAST)
    rows = [{name: columns[name][index] for name in names} for index in range(len(table))]
    return Sweep(rows, settings, outputs, file)


def _setting(text: str) -> Any:
    for kind in (int, float):
        with suppress(ValueError):
            if str(kind(text)) == text:
                return kind(text)
    return {"True": True, "False": False}.get(text, text)
