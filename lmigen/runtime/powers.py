"""Powers and inverses. Those of constant data are exact, and rounded once.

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
    return rounded((), middle, abs(middle), np.zeros_like(middle), 0)


@lru_cache(maxsize=64)
def exact_powers(base: Numeric, inverted: bool) -> Callable[[int], np.ndarray]:
    """A function of the exponent. It goes on from its last call, since models often ask for rising ones."""
    entries = np.vectorize(Fraction, otypes=[object])(base.middle[0])
    if inverted:
        entries = exact_inverse(entries)
    # Integers multiply far faster than fractions.
    denominator = np.lcm.reduce(np.array([entry.denominator for entry in entries.flat], dtype=object))
    integers = np.vectorize(int, otypes=[object])(entries * denominator)
    start = last = 0, np.linalg.matrix_power(integers, 0), 1

    def raised(exponent: int) -> np.ndarray:
        nonlocal last
        reached, above, below = last if last[0] <= exponent else start
        above = above @ np.linalg.matrix_power(integers, exponent - reached)
        below *= denominator ** (exponent - reached)
        last = exponent, above, below
        return above / below

    return raised


def exact_inverse(matrix: np.ndarray) -> np.ndarray:
    """Gauss-Jordan elimination on a matrix of fractions."""
    size = len(matrix)
    table = np.hstack([matrix, np.eye(size, dtype=int).astype(object)])
    for k in range(size):
        pivot = next((row for row in range(k, size) if table[row, k]), None)
        if pivot is None:
            raise LmigenError("A data matrix that the model inverts is singular. Check its values.")
        table[[k, pivot]] = table[[pivot, k]]
        row = table[k] / Fraction(table[k, k])
        table -= np.outer(table[:, k], row)
        table[k] = row
    return table[:, size:]
