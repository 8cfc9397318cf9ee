"""A product of matrices as a list of its factors."""

import sympy as sp

from lmigen.language.algebra import MatrixOperators, Power, Transposed
from lmigen.language.trees import is_inverse, is_matrix, shape_of


def transposed(value: sp.Basic) -> sp.Basic:
    """With the transpose inside any inverse, and none on a symmetric unknown."""
    if not is_matrix(value):
        return value
    if is_inverse(value):
        return sp.Basic.__new__(Power, transposed(value.base), value.exp)
    if isinstance(value, sp.Transpose):
        return value.args[0]
    return (
        value.T if isinstance(value, MatrixOperators | sp.MatrixBase) else sp.Basic.__new__(Transposed, value)
    )


def chain_of(value: sp.Basic) -> list[sp.Basic]:
    """The factors of a product, with each transpose and inverse of a product worked out."""
    if isinstance(value, sp.Mul):
        return [factor for arg in value.args for factor in chain_of(arg)]
    if isinstance(value, sp.Transpose):
        return [transposed(factor) for factor in reversed(chain_of(value.args[0]))]
    if is_inverse(value) and is_matrix(value):
        inner = chain_of(value.base)
        if all(shape_of(factor) == shape_of(value) or not is_matrix(factor) for factor in inner):
            return [_inverted(factor) for factor in reversed(inner)]
    return [value]


def _inverted(value: sp.Basic) -> sp.Basic:
    if is_inverse(value):
        return value.base
    return sp.Basic.__new__(Power, value, sp.S.NegativeOne) if is_matrix(value) else 1 / value
