"""The next value and the time derivative: as nodes of an expression, and what they do to terms."""

from collections.abc import Iterator
from typing import Any

import sympy as sp

from lmigen.errors import ModelError
from lmigen.expansion.domain import Simplex
from lmigen.expansion.quantities import Quantity
from lmigen.expansion.terms import Chain, Factor, Term, collected, merged_scalars
from lmigen.language.algebra import MatrixOperators, Operators


class InTime:
    """`m.next(args[0], steps=args[1])`, or with one argument `m.diff(args[0])`."""

    args: tuple[sp.Basic, ...]

    def _sympystr(self, printer: Any) -> str:
        return f"{'next' if len(self.args) == 2 else 'diff'}({', '.join(map(printer._print, self.args))})"

    def _latex(self, printer: Any) -> str:
        inner = rf"\left({printer._print(self.args[0])}\right)"
        return f"{inner}_{{k+{self.args[1]}}}" if len(self.args) == 2 else rf"\frac{{d}}{{dt}}{inner}"


class MatrixInTime(InTime, MatrixOperators, sp.MatrixExpr):
    @property
    def shape(self) -> tuple[Any, Any]:
        return self.args[0].shape

    def _entry(self, i: Any, j: Any, **options: Any) -> sp.Basic:
        return self[i, j]


class ScalarInTime(InTime, Operators, sp.Expr):
    is_commutative = True


def moving_simplexes(quantity: Quantity) -> list[Simplex]:
    for axis, _ in quantity.degrees:
        if axis.kind != "value":
            raise ModelError(
                f"{quantity.name} depends on the weights of a rate polytope, so it has no next value and no "
                f"derivative. Give it a degree in {axis.simplex.name!r} itself."
            )
    return [axis.simplex for axis, _ in quantity.degrees if axis.simplex.moves]


def advanced(terms: list[Term], steps: int) -> list[Term]:
    def later(factor: Factor) -> Factor:
        return factor._replace(step=factor.step + steps) if moving_simplexes(factor.quantity) else factor

    return [term.mapped(later) for term in terms]


def differentiated(terms: list[Term]) -> list[Term]:
    """By the product rule, with one term for each factor and each simplex that it moves with."""
    parts = []
    for term in terms:
        for index, scalar in enumerate(term.scalars):
            others = term.scalars[:index] + term.scalars[index + 1 :]
            for multiple, scalars in _scalar_derivatives(scalar):
                parts.append(term._replace(scalars=merged_scalars(others + scalars)).scaled(multiple))
        parts += [term._replace(chain=chain) for chain in _chain_derivatives(term.chain)]
    return collected(parts)


def _scalar_derivatives(scalar: Chain) -> Iterator[tuple[int, tuple[Chain, ...]]]:
    first = scalar[0]
    if len(scalar) == 1 and first.quantity.shape == (1, 1):
        for chain in _chain_derivatives((first._replace(power=1),)):
            yield first.power, ((first._replace(power=first.power - 1),), chain)
    else:
        yield from ((1, (chain,)) for chain in _chain_derivatives(scalar))


def _chain_derivatives(chain: Chain) -> Iterator[Chain]:
    for index, factor in enumerate(chain):
        for simplex in moving_simplexes(factor.quantity):
            name = factor.quantity.name
            if factor.derivative:
                raise ModelError(f"The second derivative of {name} has no bound. Use m.diff only once on it.")
            if factor.power < 0:
                raise ModelError(
                    f"Cannot differentiate the inverse of {name}. Write it out: -X**-1 * dX * X**-1."
                )
            whole = Factor.of(factor.quantity).T if factor.transposed else Factor.of(factor.quantity)
            for before in range(factor.power):
                after = factor.power - before - 1
                copies = [
                    whole._replace(power=before),
                    whole._replace(derivative=simplex),
                    whole._replace(power=after),
                ]
                copies = [copy for copy in copies if copy.power]
                copies[0] = copies[0]._replace(rows=factor.rows)
                copies[-1] = copies[-1]._replace(columns=factor.columns)
                yield (*chain[:index], *copies, *chain[index + 1 :])
