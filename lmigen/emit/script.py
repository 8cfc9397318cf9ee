"""The solver script: the problem in the model's names, followed by the runtime."""

from __future__ import annotations

import io
import textwrap
from dataclasses import dataclass
from typing import Any

import numpy as np

from lmigen.emit.bundle import bundle
from lmigen.emit.functions import Function, argument_name, function_body
from lmigen.emit.literals import WIDTH, Code, Literals
from lmigen.emit.names import PythonNames, docstring_text, identifier, printable
from lmigen.emit.numpy_text import numpy_text
from lmigen.emit.templating import render
from lmigen.emit.weights import product_entry, product_keys, substitution_entry
from lmigen.emit.wording import constraint_text, counted, degrees_text, search_text, unknown_text
from lmigen.expansion.domain import Axis, Degrees
from lmigen.expansion.quantities import Known, Parameter, Quantity, Unknown
from lmigen.expansion.record import Expanded, Expansion, Output
from lmigen.expansion.size import check_size
from lmigen.expansion.tables import Substitution
from lmigen.language.trees import is_matrix
from lmigen.runtime.subset import subset_pays

# What the generated functions call, and the first argument of solve().
RESERVED = ("np", "block", "he", "eye", "trace", "power", "exact_product", "STAR", "float", "abs", "solver")


@dataclass(frozen=True)
class ProblemText:
    """The top half of a script, which runs once the runtime's names are in its namespace."""

    code: str
    stored: dict[str, np.ndarray]
    data_names: dict[Known, str]


def problem_text(expansion: Expansion) -> ProblemText:
    check_size(expansion)
    script, literals = _Script(expansion), Literals()
    tables = {name: literals(value, f"{name} = ") for name, value in script.tables().items()}
    functions = [*script.functions]
    # Data keep their names as keywords of solve(), so an option of the same name gives way.
    options = {option: script.names(("option", option), option) for option in ("time_limit", "progress")}
    searches = bool(expansion.searches) or subset_pays(expansion.lmis, expansion.scalars)
    code = render("python/problem.py.jinja", functions=functions, searches=searches, **options, **tables)
    return ProblemText(
        code, literals.stored, {known: script.names(known, known.name) for known in expansion.knowns}
    )


def script_files(expansion: Expansion) -> dict[str, str | bytes]:
    """solve.py, and solve.npz where some arrays are too long to read."""
    problem = problem_text(expansion)
    context = {"header": _header(expansion), "problem": problem.code, "stored": bool(problem.stored)}
    imports, sections = bundle(render("python/solve.py.jinja", imports=[], sections=[], **context))
    files: dict[str, str | bytes] = {}
    if problem.stored:
        archive = io.BytesIO()
        np.savez(archive, **problem.stored)  # type: ignore[arg-type]
        files["solve.npz"] = archive.getvalue()
    return files | {
        "solve.py": render("python/solve.py.jinja", imports=imports, sections=sections, **context)
    }


def _header(expansion: Expansion) -> dict[str, Any]:
    def listed(rows: list[tuple[str, str]]) -> list[str]:
        width = max((len(printable(name)) for name, _ in rows), default=0)
        return [docstring_text(f"{printable(name):<{width}}   {printable(text)}") for name, text in rows]

    def paragraph(text: str) -> str:
        return docstring_text("\n".join(textwrap.fill(line, WIDTH) for line in text.strip().splitlines()))

    goal = ""
    if expansion.objective:
        body = " ".join(function_body(expansion.objective, PythonNames(RESERVED))).removeprefix("return ")
        goal = f"{expansion.objective.relation} {body if len(body) < 80 else 'the objective'}"
    for scalar in expansion.searches:
        goal = f"{expansion.bisected} {scalar.name}" if scalar.method == "bisection" else goal
    unknowns = [(u.name, unknown_text(u)) for u in expansion.unknowns]
    return {
        "name": docstring_text(printable(expansion.name)),
        "description": paragraph(expansion.description),
        "goal": docstring_text(printable(goal)),
        "unknowns": listed(unknowns + [(s.name, search_text(s)) for s in expansion.searches]),
        "constraints": listed(
            [(f"{c.name} {c.relation} 0", constraint_text(c)) for c in expansion.constraints]
        ),
        "guarantee": paragraph(expansion.guarantee),
        "sizes": f"{counted(expansion.lmis, 'vertex LMI')} in {counted(expansion.scalars, 'scalar unknown')}",
    }


class _Script:
    """Names everything in an expansion, and collects the script's functions and tables."""

    def __init__(self, expansion: Expansion) -> None:
        self.expansion = expansion
        self.functions: list[Function] = []
        self.names = PythonNames(RESERVED)
        self._function_names = PythonNames(())
        self._axes: dict[Axis, str] = {}
        self._substitutions: dict[Substitution, str] = {}
        quantities = (*expansion.knowns, *expansion.unknowns, *expansion.searches)
        # Names that are valid as they stand come first, so that no stand-in takes one.
        for quantity in sorted(quantities, key=lambda q: _is_literal(q) or identifier(q.name) != q.name):
            self._name(quantity)
        self._axis_names = PythonNames(map(self._name, expansion.searches))

    def _name(self, quantity: Quantity) -> str:
        return self.names(quantity, quantity.name)

    def _axis(self, axis: Axis) -> str:
        return self._axes.setdefault(axis, self._axis_names(axis, axis.name))

    def _degrees(self, degrees: Degrees) -> dict[str, int]:
        return {self._axis(axis): degree for axis, degree in degrees}

    def tables(self) -> dict[str, Any]:
        expansion, name = self.expansion, self._name
        fixed = [
            k for k in expansion.knowns if k.is_literal or isinstance(k, Parameter) or k in expansion.fixed
        ]
        solved = (*expansion.unknowns, *expansion.searches)
        tables = {
            "DATA": {name(k): k.given for k in expansion.knowns if k not in fixed},
            "CONSTANTS": {name(k): k.given for k in fixed},
            "DATA_DEGREES": {name(k): self._degrees(k.degrees) for k in expansion.knowns if k.degrees},
            "UNKNOWNS": {name(unknown): self._unknown(unknown) for unknown in expansion.unknowns},
            "SEARCHES": {
                name(s): (
                    expansion.bisected if s.method == "bisection" else "scan",
                    s.low,
                    s.high,
                    s.tolerance,
                )
                for s in expansion.searches
            },
            "SCALARS": [name(q) for q in (*expansion.knowns, *solved) if q.is_scalar],
            "NAMES": {name(q): q.name for q in solved if name(q) != q.name},
            "CONSTRAINTS": [self._block_function(c, f"lmi_{c.name}") for c in expansion.constraints],
            "OBJECTIVE": expansion.objective
            and self._block_function(expansion.objective, "objective_function"),
            "WITHIN": expansion.within,
            "FIGURE": expansion.figure,
            "OUTPUTS": {output.name: self._output(output) for output in expansion.outputs},
            "GUARANTEE": expansion.guarantee,
            "PRODUCTS": {
                k: product_entry(k) for k in sorted(set().union(*map(product_keys, expansion.matrices)))
            },
        }
        tables["SUBSTITUTIONS"] = {
            label: {"simplex": self._axis(Axis(s.axis.simplex)), "degrees": self._degrees(s.degrees)}
            | substitution_entry(s)
            for s, label in self._substitutions.items()
        }
        axes = {self._axes[axis]: axis.size for axis in sorted(self._axes, key=lambda axis: axis.position)}
        return tables | {"SIMPLEXES": {name(scalar): 2 for scalar in expansion.searches} | axes}

    def _unknown(self, unknown: Unknown) -> dict[str, Any]:
        entry: dict[str, Any] = {"structure": unknown.structure, "shape": unknown.shape}
        if unknown.degrees:
            entry["degrees"] = self._degrees(unknown.degrees)
        if unknown.pattern is not None:
            entry["pattern"] = unknown.pattern.astype(int)
        return entry

    def _block_function(self, matrix: Expanded, name: str) -> dict[str, Any]:
        factors = sorted(
            (f for term in matrix.terms for f in term.factors), key=lambda f: (f.quantity.serial, f.step)
        )
        arguments = {argument_name(factor, self.names): factor for factor in factors}
        derived = {
            argument: (self._name(factor.quantity), *map(self._substitution, substitutions))
            for argument, factor in arguments.items()
            if (substitutions := matrix.substitutions(factor))
        }
        summary = {
            "output": f"The coefficients of {matrix.name}, {degrees_text(matrix.degrees)}.",
            "minimize": "To minimize.",
            "maximize": "To maximize.",
        }.get(matrix.relation) or f"{matrix.relation} 0, as {constraint_text(matrix)}."
        if matrix.multiplier:
            summary += (
                f" Multiplied by the denominators {', '.join(f.quantity.name for f in matrix.multiplier)}."
            )
        function = self._function(name, list(arguments), summary, function_body(matrix, self.names))
        entry = {
            "name": matrix.name,
            "function": function,
            "relation": matrix.relation,
            "heights": matrix.heights,
        }
        optional = {
            "widths": matrix.widths != matrix.heights and matrix.widths,
            "degrees": self._degrees(matrix.degrees),
            "derived": derived,
            "symmetric_by_value": matrix.symmetric_by_value,
        }
        return entry | {key: value for key, value in optional.items() if value}

    def _output(self, output: Output) -> Any:
        if output.polynomial:
            entry = self._block_function(output.polynomial, f"output_{output.name}")
            return entry if is_matrix(output.expression) else entry | {"scalar": True}
        arguments: dict[Quantity, str] = {}
        text = numpy_text(
            output.expression, lambda quantity: arguments.setdefault(quantity, self._name(quantity))
        )
        return self._function(f"output_{output.name}", list(arguments.values()), "", _returned(text))

    def _function(self, name: str, arguments: list[str], summary: str, body: list[str]) -> Code:
        name = self._function_names(len(self.functions), name)
        self.functions.append(Function(name, arguments, docstring_text(printable(summary)), body))
        return Code(name)

    def _substitution(self, substitution: Substitution) -> str:
        axis = substitution.axis
        moment = "derivative" if axis.kind == "rate" else f"step {substitution.step}"
        return self._substitutions.setdefault(
            substitution, f"{self._axis(axis)} {moment} degree {substitution.degree}"
        )


def _returned(text: str) -> list[str]:
    if len(text) + 12 <= WIDTH:
        return [f"return {text}"]
    lines = textwrap.wrap(text, WIDTH - 8, break_long_words=False, break_on_hyphens=False)
    return ["return (", *(f"    {line}" for line in lines), ")"]


def _is_literal(quantity: Quantity) -> bool:
    return isinstance(quantity, Known) and quantity.is_literal
