"""Exact weight tables of one simplex, in the Bernstein basis."""

import math
from dataclasses import dataclass
from fractions import Fraction
from functools import lru_cache

import numpy as np

from lmigen.expansion.domain import Axis, Degrees, ordered
from lmigen.expansion.monomials import monomial_count, monomials, preceding


@dataclass(frozen=True)
class ProductTable:
    """Coefficient i times coefficient j enters targets[i, j] with weight numerators[i, j] / denominator."""

    targets: np.ndarray
    numerators: np.ndarray
    denominator: int


@lru_cache(maxsize=32)
def product_table(vertices: int, left_degree: int, right_degree: int) -> ProductTable:
    """For exponents a and b, the weight is prod(C(a_i + b_i, a_i)) / C(|a| + |b|, |a|)."""
    left, right = monomials(vertices, left_degree), monomials(vertices, right_degree)
    degree = left_degree + right_degree
    denominator = math.comb(degree, left_degree)
    integer = np.int64 if denominator < 2**53 else object
    binomials = np.array(
        [[math.comb(a + b, a) for b in range(right_degree + 1)] for a in range(left_degree + 1)],
        dtype=integer,
    )
    targets = np.zeros((len(left), len(right)), dtype=np.int64)
    numerators = np.ones(targets.shape, dtype=integer)
    rest = np.full(targets.shape, degree)
    for weight in range(vertices):
        a, b = left[:, weight, None], right[None, :, weight]
        numerators *= binomials[a, b]
        if weight < vertices - 1:
            rest -= a + b
            targets += preceding(vertices - 1 - weight, degree)[rest]
    return ProductTable(targets, numerators, denominator)


@dataclass(frozen=True)
class Substitution:
    """Rewrites a polynomial of `degree` in a simplex: at a step of its path, or differentiated."""

    axis: Axis  # the path or rate axis
    degree: int
    step: int = 0

    @property
    def degrees(self) -> Degrees:
        """Of the result, in this simplex's axes."""
        if self.axis.kind == "path":
            return ((self.axis, self.degree),)
        return ordered({Axis(self.axis.simplex): self.degree - 1, self.axis: 1})

    @property
    def weights(self) -> dict[tuple[int, int], Fraction]:
        """By (new coefficient, old coefficient)."""
        return _path_weights(self) if self.axis.kind == "path" else _rate_weights(self)


def _raised(vertices: int, degree: int) -> list[list[int]]:
    """For each monomial, the index of its product with each weight."""
    return product_table(vertices, degree, 1).targets.tolist()


@lru_cache(maxsize=64)
def _path_weights(substitution: Substitution) -> dict[tuple[int, int], Fraction]:
    """A new coefficient is the blossom at the vertices that its monomial names, one degree at a time."""
    size = substitution.axis.simplex.size
    corners = [point[substitution.step * size :][:size] for point in substitution.axis.points]
    rows: list[dict[int, Fraction]] = [{0: Fraction(1)}]
    for degree in range(substitution.degree):
        raised_old = _raised(size, degree)
        grown: dict[int, dict[int, Fraction]] = {}
        for row, targets in zip(rows, _raised(len(corners), degree), strict=True):
            for corner, target in zip(corners, targets, strict=True):
                if target not in grown:
                    sums = grown[target] = {}
                    for old, weight in row.items():
                        for share, index in zip(corner, raised_old[old], strict=True):
                            if share:
                                sums[index] = sums.get(index, 0) + weight * share
        rows = [grown[index] for index in range(monomial_count(len(corners), degree + 1))]
    return {(new, old): weight for new, row in enumerate(rows) for old, weight in sorted(row.items())}


@lru_cache(maxsize=64)
def _rate_weights(substitution: Substitution) -> dict[tuple[int, int], Fraction]:
    """Along h, coefficient b of the derivative is degree * sum_i h_i * coefficient(b + e_i)."""
    rates = substitution.axis.points
    return {
        (lower * len(rates) + vertex, old): substitution.degree * speed
        for lower, raised in enumerate(_raised(substitution.axis.simplex.size, substitution.degree - 1))
        for vertex, rate in enumerate(rates)
        for old, speed in zip(raised, rate, strict=True)
        if speed
    }
