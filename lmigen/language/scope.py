"""The symbols of one model, and what each stands for."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import sympy as sp

from lmigen.errors import ModelError
from lmigen.expansion.domain import Simplex
from lmigen.expansion.quantities import Delivered, Known, Parameter, Quantity
from lmigen.language.algebra import Leaf, symbol_for
from lmigen.language.data import undeclared
from lmigen.language.trees import leaves, substituted


@dataclass(eq=False)
class Scope:
    quantities: dict[str, Quantity] = field(default_factory=dict)
    simplexes: dict[str, Simplex] = field(default_factory=dict)
    definitions: dict[Quantity, sp.Basic] = field(default_factory=dict)  # from changes of variables
    fixed: set[Quantity] = field(default_factory=set)  # data that other numbers were computed from
    warnings: list[str] = field(default_factory=list)

    def copy(self) -> Scope:
        return Scope(**{name: members.copy() for name, members in vars(self).items()})

    def warn(self, text: str) -> None:
        if text and text not in self.warnings:
            self.warnings.append(text)

    def symbol(self, name: str) -> Any:
        if name in self.quantities:
            return symbol_for(self.quantities[name])
        if name in self.simplexes:
            return tuple(map(symbol_for, self.simplexes[name].parameters))
        raise ModelError(f"The model declares nothing named {name!r}. It has: {', '.join(self.quantities)}.")

    def defined(self, value: sp.Basic) -> sp.Basic:
        """An expression in the quantities that the solver sees."""
        replaced = [owner for owner in self.owners(value) if owner in self.definitions]
        return substituted(value, {symbol_for(q): self.defined(self.definitions[q]) for q in replaced})

    def simplex_of(self, key: Any) -> Simplex:
        """From a parameter, a simplex's weights or one of them, or a name."""
        if isinstance(key, str) and key in self.simplexes:
            return self.simplexes[key]
        owners = [getattr(item, "owner", None) for item in (key if isinstance(key, tuple | list) else [key])]
        simplexes = {owner.simplex if isinstance(owner, Parameter) else None for owner in owners}
        if len(simplexes) != 1 or (simplex := simplexes.pop()) is None:
            raise ModelError(
                f"{key!r} is not a parameter or a simplex. Pass what m.parameter or m.simplex returned."
            )
        self.check_simplex(simplex)
        return simplex

    def check_simplex(self, simplex: Simplex) -> None:
        if self.simplexes.get(simplex.name) is not simplex:
            raise _foreign(simplex.name)

    def check_owner(self, leaf: Leaf) -> None:
        owner = leaf.owner
        if not isinstance(owner, Quantity):
            raise ModelError(
                f"{leaf} belongs to the update law, and has no value in a constraint or an output."
            )
        if isinstance(owner, Known) and owner.is_literal:
            self.warn(owner.warning)
        elif self.quantities.get(owner.name) is not owner and not isinstance(owner, Delivered):
            raise _foreign(owner.name)

    def owners(self, value: sp.Basic) -> list[Quantity]:
        """The quantities in an expression, all of which must be this model's."""
        symbols = list(leaves(value))
        for symbol in symbols:
            if not isinstance(symbol, Leaf):
                raise undeclared(symbol)
            self.check_owner(symbol)
        return [symbol.owner for symbol in symbols]


def _foreign(name: str) -> ModelError:
    return ModelError(f"{name} belongs to another model. Declare it in this one.")
