"""The gaps between measurements, and how often each occurs, from a log of measurement times."""

from __future__ import annotations

import os
import re
from typing import NamedTuple

import numpy as np

from lmigen.designs.plants import as_matrix, as_period
from lmigen.errors import ModelError
from lmigen.files.data import find_file, load
from lmigen.files.tables import TABLE_SUFFIXES, read_table
from lmigen.files.text import suggest

_TIME_NAME = re.compile(r"(t|times?|timestamps?)([\W_].*)?", re.IGNORECASE)
# A log in milliseconds with a period in seconds gives no gap below this.
_SUSPECT_GAP = 750


class Gaps(NamedTuple):
    gaps: list[int]
    """Each gap that occurs, in periods, ascending."""
    probabilities: list[float]


def gaps_from_log(times: object, period: float, *, column: str | None = None, jitter: float = 0.25) -> Gaps:
    """The gaps that occur between measurement times, in periods, and the share of each.

    `times` is an array, or a file that `load` reads, in the unit of `period`. `column` names the times in a
    file; by default it is the only one, or the one called t, time or timestamp. Each gap must lie within
    `jitter` periods of a whole number. A design covers only the gaps that it is given.
    """
    period = as_period(period)
    log = _read_log(times, column) if isinstance(times, str | os.PathLike) else _Log(times)
    values = as_matrix(log.times, "The list of measurement times")
    if not isinstance(values, np.ndarray) or 1 not in values.shape or values.size < 2:
        raise ModelError(f"The measurement times must be a list of two or more numbers, not {values.shape}.")
    values = values.ravel()
    exact = np.diff(values) / period
    whole = np.rint(exact)

    for wrong, fix in (
        (exact <= 0, "The times must increase: sort them, and remove repeats."),
        (whole < 1, "There can be at most one measurement in a period. Check the period and its unit."),
        (
            abs(exact - whole) > jitter + 1e-9,
            "That is not a whole number. Check the period, or raise `jitter`.",
        ),
    ):
        if wrong.any():
            i = int(wrong.argmax())
            place = f"{times}:{log.lines[i + 1]}: " if log.lines else ""
            raise ModelError(f"{place}From {values[i]} to {values[i + 1]} is {exact[i]:.4g} periods. {fix}")
    if whole.min() >= _SUSPECT_GAP:
        raise ModelError(
            f"The shortest gap is {whole.min():.0f} periods. Give the times and the period in the same unit."
        )
    if log.has_other_columns and whole.max() == 1:
        raise ModelError(
            f"{times} has a row for every period, so its times are not those of the measurements. Pass those "
            "alone, as in log = load(path); gaps_from_log(log['t'][log['measured'] == 1], period)."
        )
    gaps, counts = np.unique(whole, return_counts=True)
    return Gaps([int(gap) for gap in gaps], (counts / counts.sum()).tolist())


class _Log(NamedTuple):
    times: object
    lines: list[int] | None = None
    has_other_columns: bool = False


def _read_log(path: str | os.PathLike[str], column: str | None) -> _Log:
    file = find_file(path)
    if file.suffix.lower() in TABLE_SUFFIXES:
        table = read_table(file)
        if len(table) < 2 and table.names:
            raise ModelError(f"{path} must hold two or more measurement times.")
        if not table.names and not column and 1 in (table.width, len(table)):
            return _Log(table.matrix(), table.lines if table.width == 1 else None)
        times = table.numbers(column or (_time_name(list(table.names), path) if table.names else "t"))
        return _Log(times, table.lines, table.width > 1)
    data = load(file)
    if isinstance(data, np.ndarray | np.floating):
        return _Log(data)
    if isinstance(data, list):
        name = column or _time_name(list(data[0]), path)
        return _Log([record[name] for record in data], None, len(data[0]) > 1)
    return _Log(data[column or _time_name(list(data), path)], None, len(data) > 1)


def _time_name(names: list[str], path: object) -> str:
    candidates = names if len(names) == 1 else [name for name in names if _TIME_NAME.fullmatch(name)]
    if len(candidates) != 1:
        raise ModelError(
            f"Pass column= to say where the times are in {path}. {suggest('time', names, 'columns')}"
        )
    return candidates[0]
