"""Which steps of a long signal to draw, so that its plot looks the same and keeps every peak.

Each function gives the indexes of those steps, in rising order.
"""

from __future__ import annotations

import numpy as np

MOST_POINTS = 32_000  # a signal with no more is drawn whole, as every simulation is
_SPANS = 2000  # of the time axis: more than the plot has pixels
_DOTS_ACROSS, _DOTS_UP = 600, 60  # as many dots as fill a panel


def thinned_line(values: np.ndarray) -> np.ndarray:
    """The two ends, and the least and the largest value in each span of time."""
    known = np.flatnonzero(~np.isnan(values))
    if len(known) <= MOST_POINTS:
        return known
    spans = np.array_split(known, _SPANS)
    extremes = [span[pick(values[span])] for span in spans for pick in (np.argmin, np.argmax)]
    return np.union1d(extremes, known[[0, -1]])


def thinned_dots(values: np.ndarray) -> np.ndarray:
    """The same, and one dot in each box of a grid that has any, since no line fills the space between."""
    known = np.flatnonzero(~np.isnan(values))
    if len(known) <= MOST_POINTS:
        return known
    heights = np.digitize(values[known], np.linspace(np.nanmin(values), np.nanmax(values), _DOTS_UP)[1:])
    boxes = known * _DOTS_ACROSS // len(values) * _DOTS_UP + heights
    return np.union1d(known[np.unique(boxes, return_index=True)[1]], thinned_line(values))


def thinned_marks(is_set: np.ndarray) -> np.ndarray:
    """The first step in each span of time at which a flag is set."""
    steps = np.flatnonzero(is_set)
    if len(steps) <= MOST_POINTS:
        return steps
    return steps[np.unique(steps * _SPANS // len(is_set), return_index=True)[1]]
