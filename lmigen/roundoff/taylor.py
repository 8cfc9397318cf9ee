"""Arrays that depend on parameters, each enclosed by a polynomial and a remainder."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import product
from typing import NamedTuple

import numpy as np

from lmigen.roundoff.limits import SPARE, NoBound, own_rounding

Monomial = tuple[int, ...]  # the sorted numbers of its symbols: (0, 0, 1) is t₀² t₁

MOST_DEGREE = 8  # a higher term joins the remainder
MOST_VERTICES = 1024
_COMPARED = 16  # earlier vertices, in the search for an equal one


class Hull(NamedTuple):
    """The true array is within `radius` of the convex hull of the polynomial's Bernstein coefficients."""

    vertices: np.ndarray
    radius: np.ndarray
    attained: list[bool]  # for each vertex, whether it is a value of the polynomial
    curved: list[int]  # the symbols in which it is not linear, so that halving their range shrinks the hull


@dataclass(frozen=True, eq=False)
class TaylorModel:
    """Wherever each symbol is in [-1, 1], the true array is within `radius` of the polynomial."""

    terms: Mapping[Monomial, np.ndarray]  # there is always a constant one
    radius: np.ndarray

    @classmethod
    def constant(cls, value: np.ndarray, radius: np.ndarray | float = 0.0) -> TaylorModel:
        return cls({(): value}, np.zeros(value.shape) + radius)

    @classmethod
    def joined(
        cls, models: Sequence[TaylorModel], join: Callable[[list[np.ndarray]], np.ndarray]
    ) -> TaylorModel:
        monomials = dict.fromkeys(monomial for model in models for monomial in model.terms)
        terms = {
            monomial: join([model.terms.get(monomial, np.zeros(model.radius.shape)) for model in models])
            for monomial in monomials
        }
        return cls(terms, join([model.radius for model in models]))

    @property
    def centre(self) -> np.ndarray:
        return self.terms[()]

    @cached_property
    def spread(self) -> np.ndarray:
        """The largest distance from the centre."""
        return sum((abs(part) for monomial, part in self.terms.items() if monomial), self.radius) * SPARE

    @cached_property
    def size(self) -> np.ndarray:
        return (abs(self.centre) + self.spread) * SPARE

    def rearranged(self, move: Callable[[np.ndarray], np.ndarray]) -> TaylorModel:
        """`move` may pick, repeat or reorder entries, and add zeros."""
        return TaylorModel({monomial: move(part) for monomial, part in self.terms.items()}, move(self.radius))

    def widened(self, radius: np.ndarray) -> TaylorModel:
        return TaylorModel(self.terms, self.radius + radius)

    def __neg__(self) -> TaylorModel:
        return TaylorModel({monomial: -part for monomial, part in self.terms.items()}, self.radius)

    def __add__(self, other: TaylorModel) -> TaylorModel:
        terms, radius = dict(self.terms), self.radius + other.radius
        for monomial, part in other.terms.items():
            earlier = terms.get(monomial, np.zeros(()))
            terms[monomial] = earlier + part
            # A sum is never off by more than its smaller operand, so adding zero is exact.
            radius = radius + np.minimum(
                own_rounding(0) * abs(earlier + part), np.minimum(abs(earlier), abs(part))
            )
        return TaylorModel(terms, radius)

    def __matmul__(self, other: TaylorModel) -> TaylorModel:
        return self.times(other, np.matmul)

    def times(self, other: TaylorModel, multiply: Callable[..., np.ndarray]) -> TaylorModel:
        """`multiply` is np.matmul or np.multiply."""
        operations = self.centre.shape[-1] + min(len(self.terms), len(other.terms))
        radius = multiply(self.radius + own_rounding(operations) * self.size, other.size)
        radius = radius + multiply(self.size, other.radius)
        terms: dict[Monomial, np.ndarray] = defaultdict(lambda: np.zeros(radius.shape))
        for (first, left), (second, right) in product(self.terms.items(), other.terms.items()):
            if len(monomial := tuple(sorted(first + second))) > MOST_DEGREE:
                radius = radius + abs(multiply(left, right))
            else:
                terms[monomial] += multiply(left, right)
        return TaylorModel(dict(terms), radius * SPARE)

    def hull(self) -> Hull:
        terms = {monomial: part for monomial, part in self.terms.items() if not monomial or part.any()}
        symbols = sorted({symbol for monomial in terms for symbol in monomial})
        degrees = {symbol: max(monomial.count(symbol) for monomial in terms) for symbol in symbols}
        if math.prod(degree + 1 for degree in degrees.values()) > MOST_VERTICES:
            raise NoBound(f"its dependence on the parameters needs over {MOST_VERTICES} vertices")
        stack = np.zeros((math.prod(degree + 1 for degree in degrees.values()), *self.centre.shape))
        for monomial, part in terms.items():
            weights: np.ndarray = np.ones(1)
            for symbol, degree in degrees.items():
                weights = np.kron(weights, _bernstein(monomial.count(symbol), degree))
            stack += np.multiply.outer(weights, part)
        places = product(*([j in (0, degree) for j in range(degree + 1)] for degree in degrees.values()))
        attained, rounding = list(map(all, places)), own_rounding(len(terms) + 2 * len(symbols)) * self.size
        distinct: list[int] = []  # most corners of a simplex's cube give the same vertex
        for index, vertex in enumerate(stack):
            if not any((abs(vertex - stack[other]) <= rounding).all() for other in distinct[-_COMPARED:]):
                distinct.append(index)
        curved = [symbol for symbol in symbols if degrees[symbol] > 1]
        return Hull(stack[distinct], self.radius + 3 * rounding, [attained[i] for i in distinct], curved)


def _bernstein(power: int, degree: int) -> list[float]:
    """The coefficients of t**power on [-1, 1]: the mean product of `power` of the ends, j of them at -1."""
    return [
        sum((-1) ** k * math.comb(j, k) * math.comb(degree - j, power - k) for k in range(power + 1))
        / math.comb(degree, power)
        for j in range(degree + 1)
    ]
