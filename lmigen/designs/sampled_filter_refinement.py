"""Halve the cells that limit the bound, until it is close to the least that any cells could give."""

from __future__ import annotations

import math
import sys
import time
from collections.abc import Callable

import numpy as np

from lmigen.designs.sampled_filter_cells import Cell
from lmigen.designs.sampled_filter_lmis import FilterProblem
from lmigen.errors import ModelError

QUIET_SECONDS = 3.0
_NEGLIGIBLE = 1e-3  # of the largest weight: such a cell stays whole
_HOPELESS = 1e3  # a remainder this many times the size of T is not worth a solve


def refine(
    problem: FilterProblem,
    enclose: Callable[[float, float], Cell],
    periods: tuple[float, float],
    tolerance: float,
    limit: int,
) -> tuple[list[Cell], str]:
    """The final cells, and a sentence on the gap if the limit was reached before the tolerance."""
    cells, lower, start = [enclose(*periods)], 0.0, time.monotonic()
    best: tuple[float, list[Cell]] = (math.inf, [])
    while True:
        upper, weights = _upper_bound(problem, cells)
        best = min(best, (upper, cells), key=lambda found: found[0])
        if (1 + tolerance) * lower < upper < math.inf:
            points = sorted({h for cell in cells for h in (cell.low, _middle(cell), cell.high)})
            result = problem.at_points([enclose(h, h).vertices[0] for h in points]).solve()
            lower = result.outputs["gamma"] if result.solved else lower
        if time.monotonic() - start > QUIET_SECONDS:
            found = f"gamma {upper:.6g}, lower bound {lower:.6g}" if upper < math.inf else "no bound yet"
            print(f"{problem.name}: {_counted(cells)}, {found}", file=sys.stderr, flush=True)
        if best[0] <= (1 + tolerance) * lower:
            return best[1], ""
        if len(cells) >= limit:
            return best[1], _stopped(problem.name, best[0], lower, limit)
        heaviest = np.argsort(-weights, kind="stable")[: limit - len(cells)]
        split = {i for i in heaviest if weights[i] >= _NEGLIGIBLE * weights.max()}
        cells = [
            part
            for i, cell in enumerate(cells)
            for part in (
                [enclose(cell.low, _middle(cell)), enclose(_middle(cell), cell.high)]
                if i in split
                else [cell]
            )
        ]


def is_usable(cell: Cell) -> bool:
    return cell.radius < _HOPELESS


def _upper_bound(problem: FilterProblem, cells: list[Cell]) -> tuple[float, np.ndarray]:
    """The certified level, or infinity, and how much each cell is to blame for it."""
    if all(map(is_usable, cells)):
        result = problem.over_cells(cells).solve()
        if result.status == "certified" and result.weights:
            return result.outputs["gamma"], np.array([weights.sum() for weights in result.weights.values()])
    return math.inf, np.array([cell.radius for cell in cells])


def _middle(cell: Cell) -> float:
    return (cell.low + cell.high) / 2


def _counted(cells: list[Cell]) -> str:
    return f"{len(cells)} cell{'s' * (len(cells) > 1)}"


def _stopped(name: str, upper: float, lower: float, limit: int) -> str:
    if upper == math.inf:
        raise ModelError(
            f"The refinement reached limit={limit} cells with no certified bound. Raise the limit or the "
            "degree, or narrow the periods."
        )
    gap = f"may be {100 * (upper / lower - 1):.2g}% above" if lower else "may be far above"
    note = f"The refinement stopped at limit={limit} cells: gamma holds, but {gap} what finer cells give."
    print(f"{name}: {note} Raise the limit or the degree.", file=sys.stderr, flush=True)
    return note
