"""Runs the same text that solve.py holds, against the installed runtime."""

import importlib
from collections.abc import Mapping
from dataclasses import replace
from functools import cache, lru_cache
from typing import Any

import numpy as np

from lmigen.emit.bundle import runtime_modules
from lmigen.emit.script import problem_text
from lmigen.errors import LmigenError
from lmigen.expansion.quantities import Known
from lmigen.expansion.record import Expansion
from lmigen.runtime.answer import answer
from lmigen.runtime.certify import certify
from lmigen.runtime.problem import Problem
from lmigen.runtime.search import search
from lmigen.runtime.solution import Solution, solution

Data = Mapping[Known, np.ndarray]  # new coefficients, in the shape of the old


@cache
def _runtime() -> dict[str, Any]:
    modules = (importlib.import_module(f"lmigen.runtime.{name}") for name in runtime_modules())
    return {
        name: value for module in modules for name, value in vars(module).items() if not name.startswith("__")
    }


def loaded_script(expansion: Expansion) -> dict[str, Any]:
    """The namespace that importing solve.py would give."""
    return _loaded(expansion)[0]


@lru_cache(maxsize=4)  # a model may be solved again and again, with new data
def _loaded(expansion: Expansion) -> tuple[dict[str, Any], dict[Known, str]]:
    text = problem_text(expansion)
    namespace = _runtime() | {"STORED": text.stored}
    exec(compile(text.code, "<solve.py>", "exec"), namespace)
    return namespace, text.data_names


def problem_of(expansion: Expansion, data: Data | None = None) -> Problem:
    script, names = _loaded(expansion)
    new = {names[known]: value for known, value in (data or {}).items() if known in names}
    # A stored result brings its own coordinates, which a user of the script may not replace.
    constants = {name: new.pop(name, value) for name, value in script["CONSTANTS"].items()}
    return Problem(script | {"CONSTANTS": constants}, new)


def solve(
    expansion: Expansion, data: Data, solver: str | None, time_limit: float | None, progress: bool | None
) -> Solution:
    return answer(problem_of(expansion, data), solver, time_limit, progress, search)


def check(expansion: Expansion, data: Data, unknowns: Mapping[str, Any]) -> Solution:
    """Judge given values of the unknowns and searched scalars, by their names, with no solver."""
    problem = problem_of(expansion, data)
    names = problem.script["NAMES"]
    try:
        searched = {s.name: float(unknowns[names.get(s.name, s.name)]) for s in problem.searches}
        x = np.zeros(problem.scalars)
        for name, unknown in problem.unknowns.items():
            value = np.reshape(unknowns[names.get(name, name)], (-1, *unknown.numbers.shape))
            rows, columns = unknown.entries
            x[unknown.scalars] = value[:, rows, columns].ravel()
    except (KeyError, IndexError, ValueError) as error:
        raise LmigenError(f"These values do not fit the unknowns of {expansion.name!r}: {error}") from None
    outcome = certify(problem.program(searched, in_terms=True), x)
    return solution(problem, replace(outcome, searched=searched))
