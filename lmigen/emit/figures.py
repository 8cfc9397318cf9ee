"""What every plot shares: a late import of matplotlib, one style, and bytes that are the same each time."""

from __future__ import annotations

import io
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from typing import TYPE_CHECKING, Any

from lmigen.extras import require

if TYPE_CHECKING:
    from matplotlib.axes import Axes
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


def freeze_layout(figure: Figure) -> None:
    """The layout's last digits differ from one call to the next, which is enough to change a few pixels."""
    figure.draw_without_rendering()
    for axes in figure.axes:
        left, bottom, width, height = (round(edge, 5) for edge in axes.get_position().bounds)
        axes.set_position((left, bottom, width, height))
    figure.set_layout_engine("none")


def plain_log_ticks(axes: Axes) -> None:
    """matplotlib writes its own as maths text, which lmigen's style turns off."""
    axes.yaxis.set_major_formatter("{x:.0e}")
    axes.tick_params(axis="y", which="minor", labelleft=False)
