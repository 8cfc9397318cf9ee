"""Complex matrices as real ones. In a term, the imaginary unit is one more scalar factor."""

from collections.abc import Iterable

import sympy as sp

from lmigen.expansion.quantities import Quantity
from lmigen.expansion.terms import Factor, Term, collected
from lmigen.language.trees import conjugated

UNIT = Quantity(name="i", is_scalar=True)


def times_i(terms: Iterable[Term]) -> list[Term]:
    return [term.scaled(1, ((Factor.of(UNIT),),)) for term in terms]


def negated(terms: Iterable[Term]) -> list[Term]:
    return [term.scaled(-1) for term in terms]


def real_and_imaginary(terms: Iterable[Term]) -> tuple[list[Term], list[Term]]:
    parts: tuple[list[Term], list[Term]] = [], []
    for term in terms:
        if power := sum(chain[0].power for chain in term.scalars if chain[0].quantity is UNIT):
            scalars = tuple(chain for chain in term.scalars if chain[0].quantity is not UNIT)
            term = term._replace(scalars=scalars).scaled(1 if power % 4 < 2 else -1)
        parts[power % 2].append(term)
    return collected(parts[0]), collected(parts[1])


def conjugate(terms: Iterable[Term]) -> list[Term]:
    real, imaginary = real_and_imaginary(terms)
    return real + times_i(negated(imaginary))


def embedded(real: list[Term], imaginary: list[Term], size: int) -> list[Term]:
    """[[Re, -Im], [Im, Re]], which has each eigenvalue of a Hermitian matrix twice."""
    return [
        *real,
        *(term.moved(0, size) for term in negated(imaginary)),
        *(term.moved(size, 0) for term in imaginary),
        *(term.moved(size, size) for term in real),
    ]


def formula_parts(formula: sp.Basic) -> tuple[sp.Basic, sp.Basic]:
    """Of a scalar that is a number or a ratio of polynomials in real symbols, or of a matrix of them."""
    if isinstance(formula, sp.MatrixBase):
        parts = zip(*map(formula_parts, formula), strict=True)
        real, imaginary = (sp.ImmutableMatrix(*formula.shape, part) for part in parts)
        return real, imaginary
    if formula.is_number:
        return sp.Float(complex(formula).real), sp.Float(complex(formula).imag)
    numbers = {n: sp.sympify(complex(n)) for n in formula.atoms(sp.Function, sp.Pow) if n.is_number}
    above, below = sp.together(formula.xreplace(numbers)).as_numer_denom()
    if below.has(sp.I):
        above, below = above * conjugated(below), sp.expand(below * conjugated(below)).xreplace({sp.I: 0})
    above = sp.expand(above)
    return above.xreplace({sp.I: 0}) / below, above.coeff(sp.I) / below
