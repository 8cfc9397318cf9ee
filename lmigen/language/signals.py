"""Expressions that have a value only while a law runs."""

from typing import Any

import sympy as sp

from lmigen.expansion.quantities import Quantity
from lmigen.language.algebra import MatrixOperators
from lmigen.language.leaf import Leaf
from lmigen.language.trees import leaves, shape_of


def holds_a_signal(value: sp.Basic) -> bool:
    return any(isinstance(leaf, Leaf) and not isinstance(leaf.owner, Quantity) for leaf in leaves(value))


class _OfSignals(MatrixOperators, sp.MatrixExpr):
    """A matrix of the shape of its first argument."""

    def __new__(cls, *arguments: sp.Basic) -> Any:
        return sp.Basic.__new__(cls, *arguments)

    @property
    def shape(self) -> tuple[Any, ...]:
        return tuple(map(sp.Integer, shape_of(self.args[0])))

    def _entry(self, i: Any, j: Any, **options: Any) -> sp.Basic:
        return self[i, j]


class Saturated(_OfSignals):
    """(value, low, high)"""

    def _sympystr(self, printer: Any) -> str:
        return "saturate({}, {}, {})".format(*map(printer._print, self.args))


class Scheduled(_OfSignals):
    """(value, parameter, the signal that takes its place)"""

    def _sympystr(self, printer: Any) -> str:
        return "({} at {} = {})".format(*map(printer._print, self.args))
