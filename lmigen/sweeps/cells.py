"""Which settings a sweep tries. A cell is one choice of settings."""

from __future__ import annotations

import math
import os
import re
from collections import Counter
from collections.abc import Iterable, Mapping
from contextlib import suppress
from fractions import Fraction
from itertools import islice, product
from typing import Any

from lmigen.errors import LmigenError
from lmigen.files.layout import SETTLE_IT
from lmigen.files.settings import REMARKS, Entry, Heading
from lmigen.files.tables import read_table

MAX_CELLS = 100_000

Cell = dict[str, Any]
Cells = Iterable[Mapping[str, Any]] | str | os.PathLike[str]

_NUMBER = r"\s*[-+]?(?:\d{1,30}(?:\.\d{0,30})?|\.\d{1,30})(?:[eE][-+]?\d{1,2})?\s*"
_RANGE = re.compile(f"{_NUMBER}(?::{_NUMBER}){{1,2}}")


def list_cells(
    grid: Mapping[str, Iterable[Any]], cells: Cells | None, fixed: Mapping[str, Any]
) -> list[Cell]:
    """Each of `cells` with each point of `grid` and the fixed settings. The last name changes fastest."""
    if not isinstance(grid, Mapping):
        raise LmigenError("A grid maps names to values, as in {'degree': [0, 1]}. Pass a list as cells=.")
    if not grid and cells is None:
        raise LmigenError("There is nothing to sweep. Give --grid NAME=VALUES or --cells FILE.")
    listed = [{}] if cells is None else _listed(cells)
    axes = {name: _axis(name, values) for name, values in grid.items()}
    _check_count(len(listed) * math.prod(map(len, axes.values())))
    for name, uses in Counter([*set().union(*listed), *axes, *fixed]).items():
        if uses > 1:
            raise LmigenError(f"The setting {name} is given twice. Sweep it in one place, or fix it.")
    return [
        {**cell, **dict(zip(axes, point, strict=True)), **fixed}
        for cell in listed
        for point in product(*axes.values())
    ]


def _check_count(count: int) -> None:
    if count > MAX_CELLS:
        raise LmigenError(
            f"A sweep takes at most {MAX_CELLS:,} cells, and this one has at least {count:,}. "
            "Use a coarser grid, or split it."
        )


def _at_most_the_limit(items: Iterable[Any]) -> list[Any]:
    taken = list(islice(items, MAX_CELLS + 1))
    _check_count(len(taken))
    return taken


def _axis(name: str, values: Iterable[Any]) -> list[Any]:
    if isinstance(values, str):
        values = (value for item in _split(name, values) for value in _spelled_out(name, item))
    elif not isinstance(values, Iterable):
        raise LmigenError(f"The grid needs a list of values for {name}, but got {values!r}.")
    if axis := _at_most_the_limit(values):
        return axis
    raise LmigenError(f"The grid has no value for {name}.")


def _split(name: str, text: str) -> list[str]:
    """Split at the commas that are outside brackets."""
    items, depth = [""], 0
    for character in text:
        depth += (character in "([{") - (character in ")]}")
        if character == "," and not depth:
            items.append("")
        else:
            items[-1] += character
    if depth or not all(item.strip() for item in items):
        raise LmigenError(
            f"Cannot read the values {text!r} of {name}. Write a list such as 0,0.5,1 or (0,1),(0,2), "
            "or a range such as 0:0.25:1."
        )
    return [item.strip() for item in items]


def _spelled_out(name: str, item: str) -> Iterable[str]:
    """The values of FIRST:LAST or FIRST:STEP:LAST, in exact arithmetic so that 0:0.1:1 holds 0.3 and 1."""
    if not _RANGE.fullmatch(item):
        return [item]
    first, *steps, last = map(Fraction, item.split(":"))
    step = steps[0] if steps else Fraction(1)
    count = (last - first) // step + 1 if step else 0
    if count < 1 or (count == 1 and first != last):
        raise LmigenError(f"The range {item} of {name} takes no step. Write it as FIRST:STEP:LAST.")
    _check_count(count)
    kind = int if first.denominator == step.denominator == 1 else float
    return (str(kind(first + k * step)) for k in range(count))


def _listed(cells: Cells) -> list[Cell]:
    listed = _read_cells(cells) if isinstance(cells, str | os.PathLike) else _at_most_the_limit(cells)
    if not listed or not all(isinstance(cell, Mapping) for cell in listed):
        raise LmigenError("The list of cells needs one row or more, each of which maps names to values.")
    return listed


def _read_cells(path: str | os.PathLike[str]) -> list[Cell]:
    """A row for each cell. An empty entry leaves the setting at its default."""
    try:
        table = read_table(path)
    except LmigenError as error:  # a sweep has no option for the decimal mark
        advice = 'Write a number with a decimal point, and a list in brackets and quotes, as "(4, 10)".'
        raise LmigenError(str(error).replace(SETTLE_IT, advice)) from None
    if not table.names:
        raise LmigenError(f"{path} has no header. Add a first line that names the settings.")
    _check_count(len(table))
    cells: list[Cell] = [{} for _ in range(len(table))]
    for name in table.names:
        try:
            texts, refusal = [text.strip() for text in table.text(name)], ""
        except LmigenError as error:
            if not REMARKS.fullmatch(name):
                raise
            texts, refusal = ["?"] * len(table), str(error)
        is_number = False
        with suppress(LmigenError):  # text or lists, then
            is_number = any("," in text for text in texts) and table.numbers(name, blank=math.nan).size > 0
        for cell, line, text in zip(cells, table.lines, texts, strict=True):
            if text:
                entry = cell[Heading(name)] = Entry(text)
                entry.place, entry.is_number, entry.refusal = f"{path}:{line}", is_number, refusal
    return cells
