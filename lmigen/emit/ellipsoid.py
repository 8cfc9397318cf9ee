"""The picture of an ellipsoid x'Px ≤ 1 in the plane of two states."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from itertools import product
from numbers import Integral
from typing import TYPE_CHECKING, Any

import numpy as np

from lmigen.emit.figures import new_figure
from lmigen.errors import ModelError
from lmigen.expansion.domain import Simplex
from lmigen.expansion.monomials import monomials

if TYPE_CHECKING:
    from matplotlib.figure import Figure

MOST_OUTLINES = 256
MOST_LABELS = 9


def outline(P: Any, states: Sequence[int], view: str) -> np.ndarray:
    """Points on the boundary, as two rows."""
    if view not in ("projection", "slice"):
        raise ModelError(f'`view` must be "projection" or "slice", not {view!r}.')
    if np.ndim(P) != 2 or len(P) != P.shape[1] or np.iscomplexobj(P):
        raise ModelError(f"An ellipsoid needs a real square matrix, and got the shape {np.shape(P)}.")
    if len(set(states)) != 2 or not all(isinstance(i, Integral) and 0 <= int(i) < len(P) for i in states):
        raise ModelError(f"`states` must be two different numbers from 0 to {len(P) - 1}, not {states!r}.")
    P, plane = (P + P.T) / 2, np.ix_(states, states)
    try:
        np.linalg.cholesky(P)
    except np.linalg.LinAlgError:
        raise ModelError("The matrix is not positive definite, so x'Px ≤ 1 is no ellipsoid.") from None
    shape = np.linalg.inv(P)[plane] if view == "projection" else np.linalg.inv(P[plane])
    angles = np.linspace(0, 2 * np.pi, 241)
    return np.linalg.cholesky(shape) @ np.array([np.cos(angles), np.sin(angles)])


def parameter_grid(simplexes: Sequence[Simplex]) -> list[dict[Simplex, np.ndarray]]:
    """Five values of one interval, and fewer of each where there are more."""
    for steps in (4, 2, 1):
        each = [monomials(simplex.size, steps) / steps for simplex in simplexes]
        if (count := int(np.prod([len(points) for points in each]))) <= MOST_LABELS:
            break
    if count > MOST_OUTLINES:
        raise ModelError(f"The parameters have {count} corners, too many to draw. Fix some with P.subs(...).")
    return [dict(zip(simplexes, weights, strict=True)) for weights in product(*each)]


def _label(point: Mapping[Simplex, np.ndarray]) -> str:
    def value(simplex: Simplex, weights: np.ndarray) -> str:
        if simplex.interval:
            return f"{weights @ simplex.interval:.4g}"
        return f"({', '.join(f'{weight:g}' for weight in weights)})"

    return ", ".join(f"{simplex.name} = {value(simplex, weights)}" for simplex, weights in point.items())


def ellipsoid_figure(
    P_at: Callable[[Mapping[Simplex, np.ndarray]], Any],
    grid: Sequence[Mapping[Simplex, np.ndarray]],
    states: Sequence[int],
    view: str,
) -> Figure:
    outlines = [outline(P_at(point), states, view) for point in grid]
    with new_figure(6.4, 4.8) as figure:
        axes = figure.subplots()
        for point, (x, y) in zip(grid, outlines, strict=True):
            axes.plot(x, y, label=_label(point), color=None if len(grid) <= MOST_LABELS else "C0")
        title = (
            "Projection of x′Px ≤ 1"
            if view == "projection"
            else "Slice of x′Px ≤ 1, with the other states at 0"
        )
        axes.set(title=title, xlabel=f"x[{states[0]}]", ylabel=f"x[{states[1]}]")
        if 1 < len(grid) <= MOST_LABELS:
            figure.legend(loc="outside right upper")
    return figure
