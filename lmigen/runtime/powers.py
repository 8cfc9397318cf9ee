"""Powers, inverses and changes of coordinates. Those of constant data are exact, and rounded once.

Rounding bounds follow |A|^k, which for a companion matrix outgrows A^k by many orders of magnitude.
"""

import operator
from collections.abc import Callable
from fractions import Fraction
from functools import lru_cache, reduce

import numpy as np

from .errors import LmigenError
from .polynomials import Numeric, rounded


@lru_cache(maxsize=1024)
def power(base: Numeric, exponent: int) -> Numeric:
    if base.degrees or base.radius.any():
        return reduce(operator.matmul, [base] * exponent)
    try:
        middle = exact_powers(base, exponent < 0)(abs(exponent))
    except OverflowError:
        raise LmigenError(
            f"Power {exponent} of the data is too large for floating point. Rescale it."
        ) from None
    middle = middle.astype(float)[None]
    return rounded((), middle, abs(middle), np.zeros_like(middle), 1)


@lru_cache(maxsize=64)
def exact_powers(base: Numeric, inverted: bool) -> Callable[[int], np.ndarray]:
    """A function of the exponent. It goes on from its last call, since models often ask for rising ones."""
    integers, denominator = as_integers(base, inverted)
    start = last = 0, np.linalg.matrix_power(integers[0], 0), 1

    def raised(exponent: int) -> np.ndarray:
        nonlocal last
        reached, above, below = last if last[0] <= exponent else start
        above = above @ np.linalg.matrix_power(integers[0], exponent - reached)
        below *= denominator ** (exponent - reached)
        last = exponent, above, below
        return above / below

    return raised


@lru_cache(maxsize=64)
def exact_product(*factors: Numeric, divisor: Numeric | None = None) -> Numeric:
    """divisor⁻¹ times the factors, of which at most one depends on parameters."""
    parts = [as_integers(divisor, True)] if divisor else []
    above, below = zip(*parts, *(as_integers(factor, False) for factor in factors), strict=True)
    middle = (reduce(operator.matmul, above) / reduce(operator.mul, below)).astype(float)
    # What the factors' own radii can do. Twice that covers the rounding in these lines.
    size = abs(power(divisor, -1).middle) if divisor else np.eye(middle.shape[1])
    radius = np.zeros_like(size)
    for factor in factors:
        radius = radius @ abs(factor.middle) + (size + radius) @ factor.radius
        size = size @ abs(factor.middle)
    return rounded(max((f.degrees for f in factors), key=len), middle, abs(middle), 2 * radius, 1)


@lru_cache(maxsize=64)
def as_integers(base: Numeric, inverted: bool) -> tuple[np.ndarray, int]:
    """The coefficients and their common denominator. Integers multiply far faster than fractions."""
    entries = np.vectorize(Fraction, otypes=[object])(base.middle)
    if inverted:
        entries = exact_inverse(entries[0])[None]
    denominator = np.lcm.reduce(np.array([entry.denominator for entry in entries.flat], dtype=object))
    return np.vectorize(int, otypes=[object])(entries * denominator), denominator


def exact_inverse(matrix: np.ndarray) -> np.ndarray:
    """Gauss-Jordan elimination on a matrix of fractions."""
    size = len(matrix)
    table = np.hstack([matrix, np.eye(size, dtype=int).astype(object)])
    for k in range(size):
        pivot = next((row for row in range(k, size) if table[row, k]), None)
        if pivot is None:
            raise LmigenError("A data matrix that the model inverts is singular. Check its values.")
        table[[k, pivot]] = table[[pivot, k]]
        rows, columns = np.flatnonzero(table[:, k]), np.flatnonzero(table[k])
        row = table[k, columns] / Fraction(table[k, k])
        table[np.ix_(rows, columns)] -= np.outer(table[rows, k], row)
        table[k, columns] = row
    return table[:, size:]
