"""Where a law's constants come from."""

from __future__ import annotations

from typing import NamedTuple

import sympy as sp

from lmigen.errors import ModelError
from lmigen.expansion.domain import Degrees
from lmigen.expansion.quantities import Quantity, Ratio, Unknown
from lmigen.language.lowering import Lowering
from lmigen.language.scope import Scope
from lmigen.language.trees import is_inverse, is_matrix, leaves


class Source(NamedTuple):
    """One Bernstein coefficient of an expression in data and unknowns. A constant has only the first."""

    expression: sp.Basic
    coefficient: int = 0


class Gain(NamedTuple):
    """U⁻¹·X or X·U⁻¹, for a constant U and an unknown X: the form whose rounding can be checked again."""

    divisor: sp.Basic
    unknown: sp.Basic  # X, or its transpose
    divides_on_left: bool

    @property
    def leaf(self) -> sp.Basic:
        return _untransposed(self.unknown)


def _untransposed(value: sp.Basic) -> sp.Basic:
    return value.args[0] if isinstance(value, sp.Transpose) else value


def is_constant(value: sp.Basic) -> bool:
    """Whether it holds only data and unknowns, and none that depend on a parameter."""
    owners = [getattr(leaf, "owner", None) for leaf in leaves(value)]
    return all(isinstance(o, Quantity) and not any(part.degrees for part in o.parts) for o in owners)


def linear_degrees(value: sp.Basic, scope: Scope) -> Degrees:
    """Its degrees, if each of its coefficients follows from that one coefficient of its data and unknowns."""
    owners = [leaf.owner for leaf in leaves(value)]
    if is_constant(value) or not all(isinstance(o, Quantity) and not isinstance(o, Ratio) for o in owners):
        return ()
    if len(degrees := {owner.degrees for owner in owners} - {()}) > 1:
        return ()
    try:
        terms = Lowering(scope).for_outputs.terms(value)
    except ModelError:
        return ()
    varying = [[factor for factor in term.factors if factor.quantity.degrees] for term in terms]
    is_linear = all(
        len(each) <= 1 and all(f.power == 1 and {f.quantity.degrees} == degrees for f in each)
        for each in varying
    )
    return degrees.pop() if is_linear else ()


def as_gain(left: sp.Basic, right: sp.Basic) -> Gain | None:
    """The product of two neighbouring factors, if it has the form of a gain."""
    for inverse, other, on_left in ((left, right, True), (right, left, False)):
        leaf = _untransposed(other)
        if is_inverse(inverse) and is_constant(inverse) and isinstance(getattr(leaf, "owner", None), Unknown):
            fits = is_matrix(inverse) == is_matrix(other) and leaf not in leaves(inverse)
            if fits and leaf.owner.structure == "full":
                return Gain(inverse.base, other, on_left)
    return None


def factors(value: sp.Basic) -> tuple[sp.Basic, list[sp.Basic]]:
    """A product's scalar and its matrices. Anything else is its own one factor."""
    if not is_matrix(value):
        return value, []
    if not isinstance(value, sp.MatMul):
        return sp.S.One, [value]
    parts = [factors(arg) for arg in value.args]
    return sp.Mul(*(scalar for scalar, _ in parts)), [matrix for _, chain in parts for matrix in chain]
