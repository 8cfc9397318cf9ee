"""From a script's problem to its solution."""

import math
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from .conic import conic_numbers
from .errors import LmigenError
from .optimize import optimize
from .problem import Problem
from .program import Outcome, sentences
from .solution import Solution, figure_at, solution
from .solver import BUILTIN, Solver
from .threads import threads_for

SECOND_SOLVER = "CLARABEL"
SECOND_TRY_NUMBERS = 1e7  # of `conic_numbers`: a few seconds of that solver's time
NOTED_GAP = 1e-3  # of the figure shown


def answer(
    problem: Problem, name: str | None, time_limit: float | None, progress: bool | None, method: Any = None
) -> Solution:
    """`method` is `search`, where there are searched scalars or LMIs enough to work on a subset of them."""
    solver = Solver(name, time_limit, progress)
    solver.figure = partial(figure_at, problem)

    def attempt() -> Outcome:
        program_at = partial(problem.program, in_terms=solver.name == BUILTIN)
        return method(program_at, problem.searches, solver) if method else optimize(program_at({}), solver)

    try:
        with np.errstate(all="ignore"), threads_for(problem.scalars):
            outcome = attempt()
            if name is None and deserves_second_try(problem, outcome) and not solver.is_late():
                solver.name = SECOND_SOLVER
                with suppress(ImportError, LmigenError):
                    outcome = better(problem, outcome, second := attempt())
                    if outcome.point is not None and outcome.point is second.point:
                        name = SECOND_SOLVER
    except MemoryError:
        raise LmigenError("The solver ran out of memory. Lower a degree, or use smaller unknowns.") from None
    finally:
        solver.clear_progress()
    notes = [outcome.message, gap_note(problem, outcome)]
    if solver.was_cut_short:
        best = " This is the best certified point so far." * (outcome.point is not None)
        notes.append(f"The time limit of {time_limit:g} s was reached.{best}")
    outcome = replace(outcome, message=sentences(notes))
    return solution(problem, outcome, (name or BUILTIN).upper(), solver.solves, solver.seconds)


def cost_of(problem: Problem, outcome: Outcome) -> float:
    cost = None if outcome.point is None else problem.cost(outcome.searched)
    return math.inf if cost is None else float(cost @ np.append(outcome.point, 1))  # type: ignore[arg-type]


def deserves_second_try(problem: Problem, outcome: Outcome) -> bool:
    if problem.searches or conic_numbers(problem.shapes) + problem.scalars**2 > SECOND_TRY_NUMBERS:
        return False
    return outcome.status == "inconclusive" or bool(gap_note(problem, outcome, problem.within))


def better(problem: Problem, first: Outcome, second: Outcome) -> Outcome:
    """The second outcome only if its point is better, since its verdicts are less sure."""
    cost = cost_of(problem, second)
    if second.point is None or (first.point is not None and cost >= cost_of(problem, first)):
        return first
    bounds = [bound for bound in (first.bound, second.bound) if bound is not None and bound <= cost]
    return replace(second, bound=min(bounds, default=second.bound))


def gap_note(problem: Problem, outcome: Outcome, allowed: float = 0.0) -> str:
    """How much better the figure may be, if that is worth saying."""
    if outcome.point is None or outcome.bound is None:
        return ""
    cost = cost_of(problem, outcome)
    (name, value), (_, best) = (
        figure_at(problem, cost),
        figure_at(problem, outcome.bound + allowed * abs(outcome.bound)),
    )
    if abs(value - best) <= NOTED_GAP * abs(value):
        return ""
    if not math.isfinite(best):
        return f"The optimum was not reached: {name} is {value:.6g}, and may be far better."
    side = "low" if best < value else "high"
    return f"The optimum may be better: {name} is {value:.6g}, and may be as {side} as {best:.6g}."
