"""The plain script: bare cvxpy, with each vertex LMI spelled out."""

from __future__ import annotations

import builtins
from collections.abc import Iterator
from fractions import Fraction
from typing import Any

from lmigen.emit.inspection.tables import goal_text, place_text
from lmigen.emit.literals import WIDTH, Literals, filled
from lmigen.emit.names import PythonNames, docstring_text, identifier, printable
from lmigen.emit.notation import Notation, slice_text
from lmigen.emit.templating import render
from lmigen.emit.wording import counted, degrees_text
from lmigen.errors import LmigenError
from lmigen.expansion.domain import coefficient_count
from lmigen.expansion.quantities import Computed, Known, Quantity, Unknown
from lmigen.expansion.record import Expanded, Expansion, Output
from lmigen.expansion.size import check_size
from lmigen.expansion.terms import Chain, Factor, Term
from lmigen.expansion.vertices import TooManyTerms, source_of, vertex_lmi
from lmigen.language.numpy_text import numpy_text
from lmigen.language.trees import is_matrix

MOST_LMIS = 200
MOST_TERMS = 20_000
MOST_BLOCK_TERMS = 500  # Python's compiler recurses once for each
# What the template defines at the top level.
_RESERVED = (
    "cp np json sys itertools he skew lmis objective outputs holds solve bisection main found MARGINS _ "
    "expm real_power from_parts fractional_matrix_power listed"
)


def plain_script(expansion: Expansion) -> str:
    refuse_assumptions(expansion, "The plain script")
    count = sum(constraint.count for constraint in expansion.constraints)
    if count > MOST_LMIS:
        raise _too_large(f"has {counted(count, 'vertex LMI')}, and the limit is {MOST_LMIS}")
    check_size(expansion)
    code = _Python(expansion)
    lmis = [line for constraint in expansion.constraints for line in code.constraint(constraint)]
    objective = code.statements("return ", code.vertex(expansion.objective, 0)) if expansion.objective else []
    outputs = [line for output in expansion.outputs for line in code.output(output)]
    written = code.numpy(expansion.volume.computable) if expansion.volume else ""
    body = "\n".join([*lmis, *objective, *outputs, written])
    terms = (term for constraint in expansion.constraints for term in constraint.terms)
    is_homogeneous = all(any(isinstance(f.quantity, Unknown) for f in term.factors) for term in terms)
    searches = [(code.quantity(scalar), scalar) for scalar in expansion.searches]
    return render(
        "python/plain.py.jinja",
        title=docstring_text(printable(expansion.name)),
        goal=docstring_text(printable(goal_text(expansion))),
        data=[code.data(known) for known in expansion.knowns if known in code.used],
        unknowns=[code.unknown(unknown) for unknown in expansion.unknowns],
        has_skew=any(unknown.structure == "skew" for unknown in expansion.unknowns),
        arguments=", ".join(name for name, _ in searches),
        bisected=next((search for search in searches if search[1].method == "bisection"), None),
        scanned=[search for search in searches if search[1].method == "line_search"],
        sense=expansion.objective.relation if expansion.objective else expansion.bisected,
        written=written,
        calls={name for name in ("expm", "real_power", "from_parts") if f"{name}(" in body},
        has_complex_output=any(output.is_complex for output in expansion.outputs),
        has_entrywise=any(constraint.relation == ".>=" for constraint in expansion.constraints),
        lmis=lmis[:-1],
        objective=objective,
        outputs=outputs,
        is_homogeneous=is_homogeneous and not objective,
        sizes=code.literal({"lmis": expansion.lmis, "scalars": expansion.scalars}),
    )


def refuse_assumptions(expansion: Expansion, target: str) -> None:
    if expansion.assumptions:
        raise LmigenError(
            f"{target} holds fixed vertex LMIs, and m.assume needs cells that are found while solving. "
            "Use the solve.py of `lmigen generate`, or leave the assumption out."
        )


def _too_large(reason: str) -> LmigenError:
    return LmigenError(
        f"This model is too large to spell out: it {reason}. Lower its degrees, or leave out --plain."
    )


class _Python(Notation):
    times, matrix_times = " * ", " @ "

    def __init__(self, expansion: Expansion) -> None:
        super().__init__()
        self.literal = Literals()
        self.used: set[Quantity] = set()
        self._terms = 0
        self._names = PythonNames([*_RESERVED.split(), *vars(builtins)])
        quantities = (*expansion.knowns, *expansion.unknowns, *expansion.searches)
        for quantity in sorted(quantities, key=lambda q: identifier(q.name) != q.name):
            self._names(quantity, quantity.name)

    def quantity(self, quantity: Quantity) -> str:
        if isinstance(quantity, Computed):
            return f"({self.numpy(quantity.expression)})"
        source, index = (quantity.origin, quantity.picked[0]) if quantity.origin else source_of(quantity)
        self.used.add(source)
        return self._names(source, source.name) + ("" if index is None else f"[{index}]")

    def numpy(self, value: Any) -> str:
        """An expression in data, and in unknowns that have their values by then."""
        return numpy_text(
            value,
            lambda q: self.quantity(q) + (".value" if isinstance(q, Unknown) else ""),
            "np.linalg.solve",
        )

    def factor(self, factor: Factor) -> str:
        text = self.quantity(factor.quantity)
        if factor.power != 1 and isinstance(factor.quantity, Unknown):
            text += ".value"  # only an output holds such a power, and by then there are values
        if factor.quantity.is_scalar:
            return text if factor.power == 1 else f"{text}**{factor.power}"
        text = text if factor.power == 1 else f"np.linalg.matrix_power({text}, {factor.power})"
        return (f"{text}.T" if factor.transposed else text) + slice_text(factor)

    def scalar(self, chain: Chain) -> str:
        return self.chain(chain) if chain[0].quantity.is_scalar else f"cp.trace({self.chain(chain)})"

    def product(self, term: Term) -> str:
        size = abs(term.coefficient)
        parts = [self.scalar(chain) for chain in term.scalars]
        if size != 1:
            parts.insert(0, self.weight(size))
        return " * ".join([*parts, self.chain(term.chain) if term.chain else f"np.eye({len(term.rows)})"])

    def fraction(self, value: Fraction) -> str:
        return f"{value.numerator} / {value.denominator}"

    def number(self, value: float) -> str:
        return repr(value).removesuffix(".0")

    def data(self, known: Known) -> str:
        values = known.floats[:, 0, 0] if known.is_scalar else known.floats
        text = self.literal(
            (values if known.degrees else values[0]).tolist(), f"{self.quantity(known)} = np.array("
        )
        return _degree_comment(known) + text + ")"

    def unknown(self, unknown: Unknown) -> str:
        shape = unknown.shape
        text = {
            "full": f"cp.Variable({'' if unknown.is_scalar else shape})",
            "symmetric": f"cp.Variable({shape}, symmetric=True)",
            "diagonal": f"cp.diag(cp.Variable({shape[0]}))",
            "skew": f"skew(cp.Variable({shape}))",
            "toeplitz": f"cp.Variable({shape[0]})[abs(np.subtract(*np.indices({shape})))]",
            "hankel": f"cp.Variable({2 * shape[0] - 1})[np.add(*np.indices({shape}))]",
        }[unknown.structure]
        if unknown.pattern is not None:
            text = f"cp.multiply(np.array({unknown.pattern.astype(int).tolist()}), {text})"
        if unknown.degrees:
            text = f"[{text} for _ in range({coefficient_count(unknown.degrees)})]"
        return f"{_degree_comment(unknown)}{self.quantity(unknown)} = {text}"

    def vertex(self, matrix: Expanded, index: int) -> Expanded:
        try:
            lmi = vertex_lmi(matrix, index)
            lengths = [len(terms) for terms in lmi.blocks.values()]
        except TooManyTerms:
            lengths = [MOST_TERMS]
        self._terms += sum(lengths)
        if max(lengths, default=0) > MOST_BLOCK_TERMS or self._terms > MOST_TERMS:
            raise _too_large(f"has more than {MOST_TERMS:,} terms in all, or {MOST_BLOCK_TERMS} in one block")
        return lmi

    def constraint(self, constraint: Expanded) -> Iterator[str]:
        for index in range(constraint.count):
            place = place_text(constraint.degrees, index)
            yield "# " + printable(
                f"{constraint.name}, vertex {index}, {place}" if place else constraint.name
            )
            yield from self.statements(f'yield "{constraint.relation}", ', self.vertex(constraint, index))
            yield ""

    def output(self, output: Output) -> Iterator[str]:
        target = f"found[{self.literal(output.name)}]"
        if output.polynomial:
            yield f"{target} = []"
            lead, end = f"{target}.append(", ".value"
            if output.is_complex:
                lead, end = f"{lead}from_parts(", f"{end})"
            end += ")" if is_matrix(output.expression) else ".item())"
            for index in range(output.polynomial.count):
                yield from self.statements(lead, self.vertex(output.polynomial, index), end)
            if not output.polynomial.degrees:
                yield f"[{target}] = {target}"
        else:
            yield from _assignment(target, self.numpy(output.expression).split(" "))

    def statements(self, lead: str, matrix: Expanded, end: str = "") -> list[str]:
        """A block gets a name of its own if it is long, or stands again transposed."""
        cells, lines = self.cells(matrix), []
        grid = [[f"np.zeros(({height}, {width}))" for width in matrix.widths] for height in matrix.heights]
        for (i, j), pieces in cells.items():
            grid[i][j] = " ".join(pieces)
            if matrix.is_mirrored(i, j):
                grid[i][j] = grid[j][i] + ".T"
            elif len(grid[i][j]) > max(70 // len(grid[i]), 16) or (i < j and matrix.is_mirrored(j, i)):
                name = self._names((i, j), f"M_{i + 1}_{j + 1}")
                lines += _assignment(name, pieces)
                grid[i][j] = name
        line = f"{lead}cp.bmat([{', '.join('[' + ', '.join(row) + ']' for row in grid)}]){end}"
        if len(grid) == 1 and len(line) + 4 <= WIDTH:
            return [*lines, line]
        rows = (_indented(("[" + ",\n".join(row) + "],").split("\n")) for row in grid)
        return [*lines, f"{lead}cp.bmat([", *(line for row in rows for line in row), f"]){end}"]


def _assignment(target: str, pieces: list[str]) -> list[str]:
    line = f"{target} = {' '.join(pieces)}"
    return [line] if len(line) + 4 <= WIDTH else [f"{target} = (", *_indented(pieces), ")"]


def _indented(pieces: list[str]) -> list[str]:
    """By one level, in a function's body."""
    return [line[4:] for line in filled(pieces, " " * 8)]


def _degree_comment(quantity: Quantity) -> str:
    return f"# Coefficients, {printable(degrees_text(quantity.degrees))}\n" if quantity.degrees else ""
