"""The monomials of one degree on one simplex, in the order that every table and result uses.

The order is by falling exponent of the first weight, then of the second, and so on. At degree 1 that is the
order of the vertices.
"""

import math
from collections.abc import Sequence
from functools import lru_cache

import numpy as np


def monomial_count(vertices: int, degree: int) -> int:
    return math.comb(vertices + degree - 1, degree)


@lru_cache(maxsize=64)
def monomials(vertices: int, degree: int) -> np.ndarray:
    """One row of exponents for each monomial."""
    rows = np.zeros((1, 0), dtype=np.int64)
    left = np.array([degree])
    for _ in range(vertices - 1):
        parent = np.repeat(np.arange(len(left)), left + 1)
        rest = np.arange(len(parent)) - (np.cumsum(left + 1) - left - 1)[parent]
        rows, left = np.column_stack([rows[parent], left[parent] - rest]), rest
    rows = np.column_stack([rows, left])
    rows.flags.writeable = False
    return rows


def monomial_at(vertices: int, degree: int, index: int) -> tuple[int, ...]:
    """Row `index` of `monomials`, without listing the others."""
    exponents = []
    for remaining in range(vertices - 1, 0, -1):
        rest = 0
        while index >= (skipped := monomial_count(remaining, rest)):
            index, rest = index - skipped, rest + 1
        exponents.append(degree - rest)
        degree = rest
    return (*exponents, degree)


def preceding(later_weights: int, degree: int) -> np.ndarray:
    """By the total exponent of the last `later_weights` weights: their share of a monomial's index."""
    return np.array([math.comb(later_weights + rest - 1, later_weights) for rest in range(degree + 1)])


def multinomial(exponents: Sequence[int]) -> int:
    return math.factorial(sum(exponents)) // math.prod(math.factorial(exponent) for exponent in exponents)


def basis_at(weights: np.ndarray, degree: int) -> np.ndarray:
    """The Bernstein basis at a point of the simplex."""
    exponents = monomials(len(weights), degree)
    counts = np.array([float(multinomial(row)) for row in exponents.tolist()])
    return counts * np.prod(weights**exponents, axis=1)
