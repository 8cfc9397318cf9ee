"""Scalar polynomials in simplex weights, and their exact Bernstein coefficients."""

import math
from collections.abc import Iterable, Sequence
from fractions import Fraction
from functools import lru_cache
from itertools import product
from typing import Any

import numpy as np

from lmigen.expansion.domain import Axis, Degrees, Simplex, coefficient_count, ordered
from lmigen.expansion.monomials import monomials, multinomial

Monomial = frozenset[tuple[tuple[Simplex, int], int]]  # ((simplex, which weight), exponent)
Polynomial = dict[Monomial, Any]  # the coefficients are Fractions, or anything that computes like them

MOST_SIGN_COEFFICIENTS = 600


def constant(value: Any) -> Polynomial:
    return {frozenset(): value} if value != 0 else {}


def polynomial_sum(parts: Iterable[Polynomial]) -> Polynomial:
    total: Polynomial = {}
    for part in parts:
        for monomial, value in part.items():
            total[monomial] = total.get(monomial, 0) + value
    return {monomial: value for monomial, value in total.items() if value != 0}


def polynomial_product(left: Polynomial, right: Polynomial) -> Polynomial:
    def times(first: Monomial, second: Monomial) -> Monomial:
        a, b = dict(first), dict(second)
        return frozenset((weight, a.get(weight, 0) + b.get(weight, 0)) for weight in a | b)

    return polynomial_sum({times(m, n): x * y for n, y in right.items()} for m, x in left.items())


def from_bernstein(coefficients: Sequence[Any], degrees: Degrees) -> Polynomial:
    rows = product(*(monomials(axis.size, degree).tolist() for axis, degree in degrees))
    polynomial = {}
    for exponents, value in zip(rows, coefficients, strict=True):
        pairs = zip(degrees, exponents, strict=True)
        monomial = frozenset(
            ((axis.simplex, i), e) for (axis, _), row in pairs for i, e in enumerate(row) if e
        )
        if value != 0:
            polynomial[monomial] = value * math.prod(map(multinomial, exponents))
    return polynomial


def degrees_of(polynomials: Iterable[Polynomial]) -> Degrees:
    highest: dict[Axis, int] = {}
    for monomial in {monomial for polynomial in polynomials for monomial in polynomial}:
        for simplex in {simplex for (simplex, _), _ in monomial}:
            degree = sum(exponent for (owner, _), exponent in monomial if owner is simplex)
            highest[Axis(simplex)] = max(highest.get(Axis(simplex), 0), degree)
    return ordered(highest)


def to_bernstein(polynomial: Polynomial, degrees: Degrees) -> np.ndarray:
    """The coefficients at these degrees, as an array of exact values."""
    # Summed as integers over one denominator, which is far faster than fractions.
    common = math.lcm(*(getattr(value, "denominator", 1) for value in polynomial.values()))
    total = _bernstein_of(frozenset(), degrees) * 0
    for monomial, value in polynomial.items():
        scaled = int(value * common) if isinstance(value, Fraction) else value * common
        total = total + _bernstein_of(monomial, degrees) * scaled
    return total * Fraction(1, common * math.prod(math.factorial(degree) for _, degree in degrees))


def sign(coefficients: Sequence[Any], degrees: Degrees) -> int:
    """1 or -1 if the coefficients, at these degrees or at higher ones, all have that sign. Or else 0."""
    values, higher = coefficients, degrees
    while min(values) <= 0 <= max(values):
        higher = tuple((axis, 2 * degree) for axis, degree in higher)
        if not higher or coefficient_count(higher) > MOST_SIGN_COEFFICIENTS:
            return 0
        values = to_bernstein(from_bernstein([*map(Fraction, coefficients)], degrees), higher).tolist()
    return 1 if values[0] > 0 else -1


@lru_cache(maxsize=128)
def _bernstein_of(monomial: Monomial, degrees: Degrees) -> np.ndarray:
    """At exponents b, a^e has the coefficient prod(b_i! / (b_i - e_i)!) (|b| - |e|)!, over |b|!."""
    numerators = np.ones(1, dtype=object)
    for axis, degree in degrees:
        own = [(i, exponent) for (simplex, i), exponent in monomial if simplex is axis.simplex]
        rest = math.factorial(degree - sum(exponent for _, exponent in own))
        rows = monomials(axis.size, degree).tolist()
        column = [rest * math.prod(math.perm(row[i], e) for i, e in own) for row in rows]
        numerators = np.outer(numerators, np.array(column, dtype=object)).ravel()
    return numerators
