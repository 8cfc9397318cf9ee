"""A sweep as a table to read: the last swept setting across, the others down."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

from lmigen.emit.names import printable

Row = Mapping[str, Any]

_MOST_ROWS, _MOST_COLUMNS = 60, 12
_MARKS = {
    "~": "holds only to a tolerance, so it is not proved",
    "*": "is certified, but may not be the optimum: see the message column",
}


def grouped(rows: Sequence[Row], names: Sequence[str]) -> dict[tuple[Any, ...], list[Row]]:
    groups: dict[tuple[Any, ...], list[Row]] = {}
    for row in rows:
        groups.setdefault(tuple(row[name] for name in names), []).append(row)
    return groups


def setting_text(value: Any) -> str:
    return f"{value:.12g}" if isinstance(value, float) else printable(str(value))


def pivot_text(rows: Sequence[Row], axes: Sequence[str], column: str) -> str:
    across = list(dict.fromkeys(row[axes[-1]] for row in rows)) if len(axes) > 1 else []
    if not any(isinstance(value, str) for value in across):
        across.sort()
    spread = 0 < len(across) <= _MOST_COLUMNS
    down = axes[:-1] if spread else axes
    groups = grouped(rows, down)
    if spread and len(groups) == len(rows):  # a list of cells with no grid in it
        spread, down, groups = False, axes, grouped(rows, axes)
    heads = [f"{axes[-1]}={setting_text(value)}" for value in across] if spread else [printable(column)]
    lines = [[*down, *heads]]
    for key, group in list(groups.items())[:_MOST_ROWS]:
        entries = {row[axes[-1]] if spread else None: _entry(row, column) for row in group}
        lines.append([*map(setting_text, key), *(entries.get(v, "") for v in (across if spread else [None]))])
    widths = [max(map(len, texts)) for texts in zip(*lines, strict=True)]
    text = ["  ".join(map(str.rjust, line, widths)).rstrip() for line in lines]
    if len(groups) > _MOST_ROWS:
        text.append(f"... and {len(groups) - _MOST_ROWS:,} more rows")
    marks = {_mark(row) for row in rows if isinstance(row[column], float)}
    text += [f"{mark} {meaning}" for mark, meaning in _MARKS.items() if mark in marks]
    return "\n".join([printable(column), *text] if spread else text)


def _mark(row: Row) -> str:
    if row["status"] == "approximate":
        return "~"
    return "*" if row["status"] == "certified" and row["message"] else ""


def _entry(row: Row, column: str) -> str:
    value = row[column]
    if value is None:
        return "-" if row["status"] == "certified" else row["status"]
    if isinstance(value, float):
        return f"{_mark(row)}{value:#.6g}"
    return printable(str(value))
