"""The times of a replayed log, and whether its rows come at the model's period."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from lmigen.emit.wording import counted
from lmigen.errors import LmigenError
from lmigen.files.tables import Table
from lmigen.files.times import TIME_NAME, read_times

_MISMATCH = 0.02  # of the period, by which the usual time between rows may differ from it
_JITTER = 0.5  # of the usual time between rows, by which one row may be early or late


@dataclass(frozen=True)
class Timing:
    time: np.ndarray  # of each row, or its number if the log has no rising times
    summary: str
    warnings: list[str]


def timing(log: Table, column: str | None, period: float | None) -> Timing:
    """The law needs no times, so a fault in them stops a replay only if the user named their `column`."""
    steps = np.arange(len(log))
    names = [column] if column else [name for name in log.names if TIME_NAME.fullmatch(name)]
    if len(names) != 1:
        found = "more than one column" if names else "no column"
        return Timing(
            steps, f"not checked: {found} is named as a time. Pick one with --column time=NAME.", []
        )
    try:
        times = read_times(log, names[0])
    except LmigenError as error:
        if column:
            raise
        return Timing(steps, "not checked", [f"The times cannot be read. {error}"])
    is_wrong = ~np.isfinite(times)
    is_wrong[1:] |= times[1:] <= times[:-1]
    if is_wrong.any():
        line = log.lines[is_wrong.argmax()]
        warning = (
            f"On line {line}, {names[0]!r} is missing or does not rise, so the steps are numbered instead."
        )
        return Timing(steps, "not checked", [warning])
    if len(log) < 2:
        return Timing(times, "not checked: the log has one row.", [])
    return _compared(log, names[0], times, period)


def _compared(log: Table, name: str, times: np.ndarray, period: float | None) -> Timing:
    intervals = np.diff(times)
    middle = np.quantile(intervals, 0.5, method="lower")
    is_uneven = abs(intervals - middle) > _JITTER * middle
    usual = intervals[~is_uneven].mean()  # which evens out a coarse clock
    summary, warnings = f"{name!r} rises by {usual:.4g} in each row.", []
    if period is None:
        return Timing(times, f"{summary} There is no fixed period to compare that with.", [])
    if abs(usual - period) <= _MISMATCH * period:
        summary += " That is the model's period."
    elif period == 1:  # also the period of a loop that knows none
        summary += " The model's period is 1, or it states none. If it is 1, this log does not fit it."
    else:
        warnings.append(
            f"The rows are {usual:.4g} apart, but the model's period is {period:.6g}. The law takes one step "
            "for each row, so its outputs are wrong unless the two differ only in their unit."
        )
    if is_uneven.any():
        first = is_uneven.argmax()
        warnings.append(
            f"Rows may be lost or added in {counted(int(is_uneven.sum()), 'place')}. The first is line "
            f"{log.lines[first + 1]}, which comes {intervals[first]:.4g} after the row above."
        )
    return Timing(times, summary, warnings)
