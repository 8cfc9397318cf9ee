"""Two functions of sympy that have no hook for a model's symbols. For all else they work as before."""

from typing import Any

import sympy as sp

from lmigen.errors import ModelError
from lmigen.language.algebra import Exponential, MatrixOperators, Operators
from lmigen.language.blocks import STAR, block
from lmigen.language.trees import shape_of, shown

_scalar_exponential, _block_matrix = sp.exp.eval, sp.BlockMatrix.__new__


def _exponential(cls: type, argument: sp.Basic) -> Any:
    """sympy would make a scalar of it."""
    if not isinstance(argument, MatrixOperators):
        return _scalar_exponential(argument)
    if shape_of(argument)[0] != shape_of(argument)[1]:
        raise ModelError(f"{shown(argument)} is not square, so it has no exponential.")
    return sp.Basic.__new__(Exponential, argument)


def _blocks(cls: type, *arguments: Any, **options: Any) -> Any:
    """sympy takes no 0, scalar or array as a block, and does not say so."""
    try:
        return _block_matrix(cls, *arguments, **options)
    except (AttributeError, TypeError, ValueError):
        rows = arguments[0] if arguments and isinstance(arguments[0], list | tuple) else []
        entries = (entry for row in rows if isinstance(row, list | tuple) for entry in row)
        if any(entry is STAR or isinstance(entry, Operators) for entry in entries):
            return block(rows)
        raise


def install() -> None:
    sp.exp.eval = classmethod(_exponential)
    sp.BlockMatrix.__new__ = staticmethod(_blocks)
