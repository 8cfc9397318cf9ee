"""What every plot shares: a late import of matplotlib, one style, and bytes that are the same each time."""

from __future__ import annotations

import io
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from typing import TYPE_CHECKING, Any

from lmigen.extras import require

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_NO_DATE: dict[str, dict[str, Any]] = {"png": {}, "svg": {"Date": None}, "pdf": {"CreationDate": None}}
FORMATS = tuple(_NO_DATE)

_STYLE = {
    "axes.grid": True,
    "axes.spines.right": False,
    "axes.spines.top": False,
    "grid.color": "0.9",
    "legend.frameon": False,
    "lines.markersize": 4,
    "savefig.dpi": 150,
    "svg.hashsalt": "lmigen",  # or the ids in an SVG file are random
    "text.parse_math": False,  # a $ in a user's name is a $
}


def plot_style() -> Any:
    """A context in which lmigen's style holds, whatever the user's own settings are."""
    return require("matplotlib.style", "A plot").context(["default", _STYLE])


@contextmanager
def new_figure(width: float = 7.0, height: float = 4.4) -> Iterator[Figure]:
    """A figure to draw on inside the `with` block. It needs no display, and pyplot never hears of it."""
    with plot_style():
        figure = require("matplotlib.figure", "A plot").Figure((width, height), layout="constrained")
        figure._repr_png_ = partial(figure_bytes, figure)  # how a notebook shows it without pyplot
        yield figure


def figure_bytes(figure: Figure, file_format: str = "png") -> bytes:
    stream = io.BytesIO()
    with plot_style():
        figure.savefig(stream, format=file_format, metadata=_NO_DATE[file_format])
    return stream.getvalue()
