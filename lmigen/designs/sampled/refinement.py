"""Halve the cells that limit the bound, until it is close to the least that any cells could give.

`m.tighten` cannot do this. It halves one polynomial, whereas each of these cells has a polynomial and a
remainder of its own, and it is the remainder that halving shrinks.
"""

from __future__ import annotations

import math
import re
import sys
import time
from collections.abc import Callable
from itertools import pairwise

import numpy as np

from lmigen.designs.sampled.cells import Cell
from lmigen.designs.sampled.lmis import FilterProblem
from lmigen.emit.wording import counted
from lmigen.errors import ModelError
from lmigen.results.stored import recalled

Enclose = Callable[[float, float], Cell]

QUIET_SECONDS = 3.0
_NEGLIGIBLE = 1e-3  # of the largest weight: such a cell stays whole
_HOPELESS = 1e3  # a remainder this many times the size of T is not worth a solve
_PATIENCE = 2  # rounds in a row with no better bound, after which the solver is the limit and not the cells
_NOTE = re.compile(
    r"The refinement stopped [\w =]+: gamma holds, but may be [\w.%]+ above the best possible\."
)


def refine(
    problem: FilterProblem, enclose: Enclose, periods: tuple[float, float], tolerance: float, limit: int
) -> tuple[list[Cell], str]:
    """The best cells, and a sentence on the gap if it is still above the tolerance."""
    cells = best = [enclose(*periods)]
    upper, lower, idle, start = math.inf, 0.0, 0, time.monotonic()
    while True:
        level, weights = _upper_bound(problem, cells)
        if level < upper:
            best, upper, idle = cells, level, 0
            if upper > (1 + tolerance) * lower:
                lower = max(lower, _lower_bound(problem, enclose, cells))
        elif upper < math.inf:
            idle += 1
        if time.monotonic() - start > QUIET_SECONDS:
            found = f"gamma {upper:.6g}, lower bound {lower:.6g}" if upper < math.inf else "no bound yet"
            _report(problem, f"{counted(len(cells), 'cell')}, {found}")
        if upper <= (1 + tolerance) * lower:
            return best, ""
        if len(cells) >= limit or idle == _PATIENCE:
            break
        cells = _halved(cells, weights, enclose, limit)

    if upper == math.inf:
        raise ModelError(
            f"The refinement reached limit={limit} cells with no certified bound. Raise the limit or the "
            "degree, or narrow the periods."
        )
    where = "where the solver made no more progress" if idle == _PATIENCE else f"at limit={limit} cells"
    gap = f"{upper / lower - 1:.2%}" if lower else "far"
    note = f"The refinement stopped {where}: gamma holds, but may be {gap} above the best possible."
    advice = "Try a higher degree, or rescale the plant." if idle == _PATIENCE else "Raise the limit."
    _report(problem, f"{note} {advice}")
    return best, note


def stored_cells(
    name: str, enclose: Enclose, periods: tuple[float, float], limit: int
) -> tuple[list[Cell], str] | None:
    """What `refine` gave for the result that is being checked. Any cells that cover the periods are sound."""
    record = recalled(name)
    ends = record["outputs"].get("cell_ends") if record else None
    if not (record and isinstance(ends, list) and 1 < len(ends) <= limit + 1):
        return None
    if not all(isinstance(end, float) for end in ends) or (ends[0], ends[-1]) != periods:
        return None
    if not all(start < end for start, end in pairwise(ends)):
        return None
    cells, note = [enclose(*pair) for pair in pairwise(ends)], _NOTE.search(str(record.get("guarantee")))
    return (cells, note[0] if note else "") if all(map(is_usable, cells)) else None


def is_usable(cell: Cell) -> bool:
    return cell.radius < _HOPELESS


def _upper_bound(problem: FilterProblem, cells: list[Cell]) -> tuple[float, np.ndarray]:
    """The certified level, or infinity, and how much each cell is to blame for it."""
    level, weights = math.inf, [cell.radius for cell in cells]
    if all(map(is_usable, cells)) and (result := problem.over_cells(cells).solve()).status == "certified":
        level = result.outputs["gamma"]
        weights = [of_cell.sum() for of_cell in result.weights.values()] or weights
    return level, np.array(weights)


def _lower_bound(problem: FilterProblem, enclose: Enclose, cells: list[Cell]) -> float:
    """The optimum for the cells' ends and middles alone, or 0 if the solver may not have reached it."""
    periods = sorted({h for cell in cells for h in (cell.low, _middle(cell), cell.high)})
    result = problem.at_points([enclose(h, h).vertices[0] for h in periods]).solve()
    return result.outputs["gamma"] if result.optimal else 0.0


def _halved(cells: list[Cell], weights: np.ndarray, enclose: Enclose, limit: int) -> list[Cell]:
    heaviest = np.argsort(-weights, kind="stable")[: limit - len(cells)]
    finer = []
    for i, cell in enumerate(cells):
        if i in heaviest and weights[i] >= _NEGLIGIBLE * weights.max():
            finer += [enclose(cell.low, _middle(cell)), enclose(_middle(cell), cell.high)]
        else:
            finer.append(cell)
    return finer


def _middle(cell: Cell) -> float:
    return (cell.low + cell.high) / 2


def _report(problem: FilterProblem, text: str) -> None:
    print(f"{problem.name}: {text}", file=sys.stderr, flush=True)
