"""Runs the same text that solve.py holds, against the installed runtime."""

import importlib
from collections.abc import Mapping
from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np

from lmigen.emit.bundle import runtime_modules
from lmigen.emit.script import problem_text
from lmigen.errors import LmigenError
from lmigen.expansion.record import Expansion
from lmigen.runtime.certify import certify
from lmigen.runtime.problem import Problem
from lmigen.runtime.solution import Solution, solution


@cache
def _runtime() -> dict[str, Any]:
    modules = (importlib.import_module(f"lmigen.runtime.{name}") for name in runtime_modules())
    return {
        name: value for module in modules for name, value in vars(module).items() if not name.startswith("__")
    }


def loaded_script(expansion: Expansion) -> dict[str, Any]:
    """The namespace that importing solve.py would give."""
    text = problem_text(expansion)
    namespace = _runtime() | {"STORED": text.stored}
    exec(compile(text.code, "<solve.py>", "exec"), namespace)
    return namespace


def problem_of(expansion: Expansion) -> Problem:
    return Problem(loaded_script(expansion), {})


def solve(expansion: Expansion, solver: str | None) -> Solution:
    return loaded_script(expansion)["solve"](solver)


def check(expansion: Expansion, unknowns: Mapping[str, Any]) -> Solution:
    """Judge given values of the unknowns and searched scalars, by their names, with no solver."""
    problem = problem_of(expansion)
    names = problem.script["NAMES"]
    try:
        searched = {s.name: float(unknowns[names.get(s.name, s.name)]) for s in problem.searches}
        x = np.zeros(problem.scalars)
        for name, unknown in problem.unknowns.items():
            value = np.reshape(unknowns[names.get(name, name)], (-1, *unknown.shape))
            x[unknown.scalar] = unknown.weight * value[unknown.coefficient, unknown.row, unknown.column]
    except (KeyError, IndexError, ValueError) as error:
        raise LmigenError(f"These values do not fit the unknowns of {expansion.name!r}: {error}") from None
    outcome = certify(problem.program(searched), x)
    return solution(problem, replace(outcome, searched=searched))
