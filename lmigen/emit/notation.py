"""Block matrices of terms as formulas. This is the plain text; each other format overrides its spelling."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from fractions import Fraction

import numpy as np

from lmigen.emit.names import printable
from lmigen.expansion.quantities import Computed, Known, Quantity
from lmigen.expansion.record import INEQUALITIES, Expanded
from lmigen.expansion.terms import Chain, Factor, Term, paired, partial_along
from lmigen.expansion.vertices import source_of

MOST_ROWS = 10  # of blocks that are laid out as a grid
GRID_WIDTH = 96  # in characters of plain text


@dataclass(frozen=True)
class Layout:
    """A matrix as a grid of formulas, then the blocks that were too long for it.

    Each of those is its name and the pieces of a sum, between which a line may break. A matrix of one block
    has `pieces` in place of a grid, and one of many block rows has neither.
    """

    grid: list[list[str]]
    pieces: list[str]
    relation: str
    named: list[tuple[str, list[str]]]


class Notation:
    plus, minus, negation, times = "+ ", "- ", "-", " "
    matrix_times = ""  # where it differs from `times`
    zero, star, identity = "0", "*", "I"
    he, trace, closing = "he(", "trace(", ")"

    def __init__(self, quantities: Iterable[Quantity] = ()) -> None:
        self.names = {quantity.name for quantity in quantities}
        if "I" in self.names and self.identity == "I":
            self.identity = "eye"

    def layout(self, matrix: Expanded) -> Layout:
        cells, relation = self.cells(matrix), self.relation(matrix.relation)
        rows, columns = range(len(matrix.heights)), range(len(matrix.widths))
        if len(rows) == len(columns) == 1:
            return Layout([], cells.get((0, 0), [self.zero]), relation, [])
        if max(len(rows), len(columns)) > MOST_ROWS:
            written = [place for place in cells if not matrix.is_mirrored(*place)]
            return Layout([], [], relation, [(self.block(*place), cells[place]) for place in written])
        lengths = {place: len(" ".join(pieces)) for place, pieces in Notation().cells(matrix).items()}
        long = []
        for place in sorted(lengths, key=lambda place: -lengths[place]):
            width = sum(3 + max(lengths.get((i, j), 1) for i in rows) for j in columns)
            if width > GRID_WIDTH and lengths[place] > 8:
                long.append(place)
                lengths[place] = 8
        shown = cells | {place: [self.block(*place)] for place in long}
        grid = [[" ".join(shown.get((i, j), [self.zero])) for j in columns] for i in rows]
        return Layout(grid, [], relation, [(self.block(*place), cells[place]) for place in sorted(long)])

    def cells(self, matrix: Expanded) -> dict[tuple[int, int], list[str]]:
        """The nonzero blocks, each as the pieces of a sum."""
        return {
            (i, j): [self.star]
            if matrix.is_mirrored(i, j)
            else self.sum(terms, i == j and matrix.relation in INEQUALITIES)
            for (i, j), terms in matrix.blocks.items()
        }

    def sum(self, terms: Sequence[Term], on_diagonal: bool = False) -> list[str]:
        halves, rest = paired(terms) if on_diagonal else ([], list(terms))
        pieces = [
            (self.minus if term.coefficient < 0 else self.plus) + self.product(term)
            for term in (*halves, *rest)
        ]
        first = (halves or rest)[0]
        pieces[0] = (self.negation if first.coefficient < 0 else "") + self.product(first)
        if halves:
            pieces[0] = self.he + pieces[0]
            pieces[len(halves) - 1] += self.closing
        return pieces

    def product(self, term: Term) -> str:
        parts = [self.scalar(chain) for chain in term.scalars]
        if term.chain:
            parts.append(self.chain(term.chain))
        elif len(term.rows) > 1:
            parts.append(self.identity)
        weight = self.weight(abs(term.coefficient))
        return self.times.join(parts if parts and weight == self.weight(Fraction(1)) else [weight, *parts])

    def scalar(self, chain: Chain) -> str:
        return self.trace + self.chain(chain) + self.closing if len(chain[0].rows) > 1 else self.chain(chain)

    def chain(self, chain: Chain) -> str:
        return (self.matrix_times or self.times).join(map(self.factor, chain))

    def weight(self, value: Fraction) -> str:
        """To six digits, unless that would round a simple fraction."""
        if max(value.numerator, value.denominator) < 1000 and Fraction(f"{float(value):.6g}") != value:
            return self.fraction(value)
        return self.number(float(value))

    def fraction(self, value: Fraction) -> str:
        return str(value)

    def number(self, value: float) -> str:
        return f"{value + 0.0:.6g}"

    def numbers(self, matrix: np.ndarray) -> list[list[str]]:
        return [[self.number(entry) for entry in row] for row in matrix.tolist()]

    def relation(self, relation: str) -> str:
        return f"{relation} 0"

    def block(self, i: int, j: int) -> str:
        return f"({i + 1},{j + 1})"

    def factor(self, factor: Factor) -> str:
        source, index = source_of(factor.quantity)
        text = printable(source.name)
        is_formula = isinstance(source, Computed) or (isinstance(source, Known) and source.is_literal)
        if not source.name.isidentifier() and not is_formula:
            text = f'"{text}"'
        text += "" if index is None else f"[{index}]"
        if factor.step:
            text = f"next({text})" if factor.step == 1 else f"next({text}, {factor.step})"
        if factor.derivative:
            along = partial_along(factor)
            text = f"diff({text}, {printable(along)})" if along else f"diff({text})"
        if factor.power != 1:
            text = f"({text}^{factor.power})" if factor.transposed else f"{text}^{factor.power}"
        return (f"{text}'" if factor.transposed else text) + slice_text(factor)

    def quantity(self, quantity: Quantity) -> str:
        return self.factor(Factor.of(quantity))


def slice_text(factor: Factor) -> str:
    """As Python writes it."""
    if factor.is_whole:
        return ""
    shape = factor.quantity.shape[::-1] if factor.transposed else factor.quantity.shape
    spans = zip((factor.rows, factor.columns), shape, strict=True)
    slices = (":" if len(span) == size else f"{span.start}:{span.stop}" for span, size in spans)
    return f"[{', '.join(slices)}]"
