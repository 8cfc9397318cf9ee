"""What the C's Gaussian elimination does to a matrix that depends on parameters."""

from __future__ import annotations

import numpy as np

from lmigen.roundoff.limits import SPARE, NoBound, own_rounding
from lmigen.roundoff.taylor import TaylorModel

_MOST_PIVOT_CHOICES = 200
_LOOSE = 0.01  # a remainder, against its scalar
NEARLY_SINGULAR = "the proof cannot keep a divisor away from zero, or a matrix to invert from being singular"


class TooWide(Exception):
    """The matrix changes too much over the cell, and most with this symbol."""

    def __init__(self, symbol: int) -> None:
        self.symbol = symbol


def geometric_sum(ratio: np.ndarray, first: np.ndarray) -> np.ndarray:
    """A bound on every x ≥ 0 with x ≤ first + ratio @ x, for a nonnegative matrix `ratio`."""
    first = first + 1e-12 * first.max() + 1e-100  # a positive x with ratio @ x < x proves convergence
    if np.isfinite(ratio).all() and _spectral_radius(ratio) < 0.99:
        x = np.linalg.solve(np.eye(len(ratio)) - 1.001 * ratio, 1.001 * first)
        if (x > 0).all() and ((first + ratio @ x) * SPARE <= x).all():
            return x
    raise NoBound(NEARLY_SINGULAR)


def inverse_of(matrix: TaylorModel, most_change: float) -> TaylorModel:
    """M⁻¹ = (I + D + D² + ...) R, where R is near the inverse at the centre and D = I - R M."""
    if matrix.centre.size == 1 and matrix.radius.item() > _LOOSE * abs(matrix.centre.item()):
        return _reciprocal(matrix)
    identity = TaylorModel.constant(np.eye(len(matrix.centre)))
    try:
        R = TaylorModel.constant(np.linalg.inv(matrix.centre))
    except np.linalg.LinAlgError:
        raise NoBound(NEARLY_SINGULAR) from None
    D = identity + -(R @ matrix)
    if not np.isfinite(D.size).all():
        raise NoBound(NEARLY_SINGULAR)
    changes = {symbol: np.zeros(D.size.shape) for monomial in D.terms for symbol in monomial}
    for monomial, part in D.terms.items():
        for symbol in set(monomial):
            changes[symbol] += abs(part)
    if changes and _spectral_radius(D.size - D.radius) > most_change:
        raise TooWide(max(changes, key=lambda symbol: _spectral_radius(changes[symbol])))
    first = D @ R
    second = D @ first
    return (R + first + second).widened(geometric_sum(D.size, D.size @ second.size))


def _reciprocal(scalar: TaylorModel) -> TaylorModel:
    """Of a signal, which is known only by its range."""
    least = (abs(scalar.centre) - scalar.spread * SPARE) / SPARE
    if not least.item() > 0:
        raise NoBound(NEARLY_SINGULAR)
    high, low = 1 / least, 1 / scalar.size
    return TaylorModel.constant(
        np.sign(scalar.centre) * (high + low) / 2, (high - low) / 2 + (SPARE - 1) * high
    )


def factor_sizes(middle: np.ndarray, radius: np.ndarray, unit: float) -> np.ndarray:
    """A bound on |L||U|, in the matrix's own order of rows, for any matrix within the radius of `middle`.

    The elimination runs in intervals, once for each row that could be the pivot.
    """
    n = len(middle)
    largest, open_cases = np.zeros((n, n)), [(middle, radius, np.arange(n), np.zeros((n, n)))]
    for _ in range(_MOST_PIVOT_CHOICES * n):
        if not open_cases:
            return largest * SPARE
        middle, radius, rows, sizes = open_cases.pop()
        if not len(rows):
            largest = np.maximum(largest, sizes)
            continue
        least = (abs(middle[:, 0]) - radius[:, 0]).max()
        for pivot in np.flatnonzero(abs(middle[:, 0]) + radius[:, 0] >= least).tolist():
            l, l_radius = _multipliers(middle[:, 0], radius[:, 0], pivot, least, unit)
            u, u_radius = middle[pivot], radius[pivot]
            product = np.outer(abs(l) + l_radius, abs(u) + u_radius)
            grown = sizes.copy()
            grown[rows, n - len(rows) :] += product
            wider = radius + np.outer(l_radius, abs(u) + u_radius) + np.outer(abs(l), u_radius)
            wider += (3 * unit + own_rounding(3)) * (abs(middle) + radius + product)
            others = np.arange(len(rows)) != pivot
            open_cases.append(((middle - np.outer(l, u))[others, 1:], wider[others, 1:], rows[others], grown))
    raise NoBound("it inverts a matrix whose pivots could be chosen in too many ways")


def _multipliers(
    column: np.ndarray, radius: np.ndarray, pivot: int, least: float, unit: float
) -> tuple[np.ndarray, np.ndarray]:
    """The column over its pivot, as a middle and a radius. Pivoting keeps each within [-1, 1]."""
    l, l_radius = np.zeros(len(column)), np.ones(len(column))
    if least > 0 and column[pivot]:
        quotients = column / column[pivot]
        # Where this row is the pivot, its entry is at least `least` in size.
        errors = (radius + abs(quotients) * radius[pivot]) / least
        errors += (unit + own_rounding(3)) * (abs(quotients) + errors)
        l, l_radius = np.where(errors < 1, quotients, 0), np.minimum(errors, 1)
    l[pivot], l_radius[pivot] = 1, 0
    return l, l_radius


def _spectral_radius(matrix: np.ndarray) -> float:
    return float(abs(np.linalg.eigvals(matrix)).max())
