"""An outcome in the model's own names."""

import math
import re
import textwrap
from dataclasses import dataclass
from decimal import ROUND_CEILING, ROUND_FLOOR, Context
from typing import Any

import numpy as np

from .errors import LmigenError
from .polynomials import Numeric
from .problem import BlockFunction, Problem, parameter_names
from .program import Outcome

NOT_PROVED = "Only to a tolerance, so not proved: "
PLACEHOLDER = re.compile(r"\{([^{}:]+)(?::(up|down))?\}")


@dataclass(frozen=True, repr=False)
class Solution:
    """What solving gave. Unless the status is `certified` or `approximate`, it holds no values.

    A scalar is a float and a matrix an array. One that depends on parameters is the stack of its Bernstein
    coefficients: at degree 1, its values at the vertices.
    """

    status: str
    objective: float | None
    outputs: dict[str, Any]
    unknowns: dict[str, Any]  # the searched scalars too
    guarantee: str
    message: str
    sizes: dict[str, int]
    solver: str
    margins: dict[str, np.ndarray]  # by constraint, the smallest eigenvalue of each vertex LMI
    weights: dict[str, np.ndarray]  # by constraint, how much each vertex LMI limits the answer
    solves: int
    solver_seconds: float

    @property
    def solved(self) -> bool:
        return self.status in ("certified", "approximate")

    def as_json(self) -> dict[str, Any]:
        outputs = {name: np.asarray(value).tolist() for name, value in self.outputs.items()}
        keys = ("status", "objective", "outputs", "sizes", "solver", "guarantee", "message")
        return {key: getattr(self, key) for key in keys} | {"outputs": outputs}

    def __repr__(self) -> str:
        lines = {"status": self.status, "guarantee": self.guarantee, "note": self.message}
        lines["sizes"] = f"{self.sizes['lmis']} vertex LMIs, {self.sizes['scalars']} scalars ({self.solver})"
        rows = [*lines.items(), *((name, in_brief(value)) for name, value in self.outputs.items())]
        return "\n".join(labelled(label, text) for label, text in rows if text)


def in_brief(value: Any) -> str:
    if np.size(value) > 12:
        return "array of shape " + " x ".join(map(str, np.shape(value)))
    text = np.array2string(np.asarray(value), separator=", ", formatter={"all": "{:.6g}".format})
    return " ".join(text.split())


def labelled(label: str, text: str) -> str:
    indents: dict[str, Any] = {"initial_indent": f"{label:<9}  ", "subsequent_indent": " " * 11}
    return textwrap.fill(
        " ".join(text.split()), 110, break_long_words=False, break_on_hyphens=False, **indents
    )


def solution(
    problem: Problem, outcome: Outcome, solver: str = "", solves: int = 0, seconds: float = 0.0
) -> Solution:
    script = problem.script
    objective, outputs, unknowns, guarantee = None, {}, {}, ""
    if outcome.point is not None:
        values = problem.values(outcome.point, outcome.searched)
        unknowns = {
            script["NAMES"].get(name, name): _plain(values[name], name in script["SCALARS"])
            for name in (*problem.unknowns, *outcome.searched)
        }
        outputs = {name: _output(problem, name, values) for name in script["OUTPUTS"]}
        if problem.objective:
            value = problem.evaluated(problem.objective, values).middle.item()
            objective = -value if problem.objective.relation == "maximize" else value
        objective = next((outcome.searched[s.name] for s in problem.searches if s.goal != "scan"), objective)
        guarantee = filled_in(script["GUARANTEE"], outputs)
        if outcome.status == "approximate":
            guarantee = NOT_PROVED + guarantee
    sizes = {"lmis": sum(count for count, _, _ in problem.shapes), "scalars": problem.scalars}
    found = outcome.status, objective, outputs, unknowns, guarantee, outcome.message
    return Solution(*found, sizes, solver, outcome.margins, outcome.weights, solves, seconds)


def figure_at(problem: Problem, cost: float) -> tuple[str, float]:
    """The name and the value of the figure that a user sees for this cost, such as its root."""
    name, sign = (
        problem.script["FIGURE"],
        -1 if problem.objective and problem.objective.relation == "maximize" else 1,
    )
    if name is None or problem.searches:
        return "the objective", sign * cost
    # That output is a function of the cost alone, so any point of this cost will do.
    row = problem.cost({})
    values = problem.values(row[:-1] * (cost - row[-1]) / (row[:-1] @ row[:-1]), {})
    try:
        return name, _output(problem, name, values)
    except LmigenError:
        return name, math.nan


def _plain(value: Numeric, scalar: bool) -> Any:
    array = value.middle[:, 0, 0] if scalar else value.middle
    return array if value.degrees else float(array[0]) if scalar else array[0]


def _output(problem: Problem, name: str, values: dict[str, Numeric]) -> Any:
    output = problem.script["OUTPUTS"][name]
    try:
        if isinstance(output, dict):
            matrix = BlockFunction(**{key: value for key, value in output.items() if key != "scalar"})
            value = _plain(problem.evaluated(matrix, values), output.get("scalar", False))
        else:
            with np.errstate(all="ignore"):
                names, scalars = parameter_names(output), problem.script["SCALARS"]
                value = np.asarray(output(*(_plain(values[each], each in scalars) for each in names)))
    except (np.linalg.LinAlgError, ArithmeticError):
        value = math.nan
    if np.iscomplexobj(value) or not np.isfinite(value).all():
        raise LmigenError(
            f"Output {name!r} is not a finite real number at the solution. "
            "Add a constraint that keeps what it inverts, or takes a root of, positive."
        )
    return float(value) if np.ndim(value) == 0 else np.asarray(value, dtype=float)


def filled_in(text: str, outputs: dict[str, Any]) -> str:
    """Fill in the outputs, rounded to the side on which the statement stays true. With no side, in full."""

    def filled(match: re.Match[str]) -> str:
        value = outputs.get(match[1])
        if not isinstance(value, float):
            return match[0]
        if not match[2]:
            return repr(value).removesuffix(".0")
        rounding = ROUND_CEILING if match[2] == "up" else ROUND_FLOOR
        # A factor of 0.9999995 a step says a lot, and 1 would say nothing.
        digits = 6 if value == 1 else min(15, max(6, 3 - math.floor(math.log10(abs(value - 1)))))
        return f"{float(Context(prec=digits, rounding=rounding).create_decimal(repr(value))):.{digits}g}"

    return PLACEHOLDER.sub(filled, text)
