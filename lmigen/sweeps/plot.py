"""A sweep as a plot: one result against the last swept setting, with a line for each value of the others."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from lmigen.emit.figures import new_figure
from lmigen.extras import require
from lmigen.sweeps.pivot import Row, grouped, setting_text

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_LABELS = 14
_LOG_SPAN = 1000  # positive values that span this factor get a logarithmic axis


def sweep_figure(rows: Sequence[Row], axes: Sequence[str], column: str) -> Figure:
    *others, along = axes
    lines = grouped(rows, others)
    if len(lines) == len(rows):  # a list of cells with no grid in it
        lines, others = grouped(rows, []), []
    settings = list(dict.fromkeys(row[along] for row in rows))
    numeric = all(map(_is_number, settings))
    place = {value: value if numeric else index for index, value in enumerate(settings)}
    labelled = set(list(lines)[:: math.ceil(len(lines) / _MOST_LABELS)])
    with new_figure() as figure:
        plot = figure.subplots()
        colors = require("matplotlib", "A plot").colormaps["viridis"]
        for index, (key, line) in enumerate(lines.items()):
            color = colors(0.88 * index / max(1, len(lines) - 1))
            label = ", ".join(f"{n} = {setting_text(v)}" for n, v in zip(others, key, strict=True))
            points = sorted(((place[row[along]], row) for row in line), key=lambda point: point[0])
            joined = numeric and len({x for x, _ in points}) == len(points)
            _draw(plot, points, column, color, label if key in labelled else "", joined)
        plot.set(xlabel=along, ylabel=column)
        if not numeric:
            plot.set_xticks(list(place.values()), list(map(setting_text, place)))
        elif all(isinstance(value, int) for value in settings):
            plot.locator_params(axis="x", integer=True)
        _choose_scale(plot, "x", settings)
        _choose_scale(plot, "y", [row[column] for row in rows if row[column] is not None])
        if any(row["status"] == "approximate" for row in rows):
            plot.plot([], [], "o", color="0.4", markerfacecolor="white", label="approximate")
        if any(row[column] is None for row in rows):
            plot.plot([], [], "x", color="0.4", label="no value")
        if plot.get_legend_handles_labels()[0]:
            figure.legend(loc="outside right upper")
    return figure


def _draw(
    plot: Any, points: list[tuple[float, Row]], column: str, color: Any, label: str, joined: bool
) -> None:
    def of(chosen: list[tuple[float, Row]]) -> tuple[list[float], list[Any]]:
        return [x for x, _ in chosen], [math.nan if row[column] is None else row[column] for _, row in chosen]

    if any(isinstance(row[column], str) for _, row in points):
        plot.plot([x for x, _ in points], [row[column] or "" for _, row in points], "o", c=color, label=label)
        return
    plot.plot(*of(points), "o-" if joined else "o", color=color, label=label)
    approximate = [point for point in points if point[1]["status"] == "approximate"]
    plot.plot(*of(approximate), "o", color=color, markerfacecolor="white")
    # A cell with no value is marked on the top edge, so that a gap in a line is not overlooked.
    if missing := [x for x, row in points if row[column] is None]:
        edge = plot.get_xaxis_transform()
        plot.plot(missing, [1] * len(missing), "x", color=color, transform=edge, clip_on=False)


def _is_number(value: Any) -> bool:
    return type(value) in (int, float) and math.isfinite(value)


def _choose_scale(plot: Any, name: str, values: list[Any]) -> None:
    if values and all(map(_is_number, values)) and 0 < _LOG_SPAN * min(values) <= max(values):
        plot.set(**{f"{name}scale": "log"})
        getattr(plot, f"{name}axis").set_major_formatter("{x:g}")  # the default is in maths notation
