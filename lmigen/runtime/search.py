"""Find the scalars that multiply unknowns: one by bisection, and others by scanning a grid."""

import itertools
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from .certify import scaled_lowest
from .conic import Backend
from .feasibility import SOLVER_NOISE, find_point, homogenized, with_widest_margin
from .optimize import solve_program
from .presolve import presolve
from .program import Outcome, Program, Search
from .scaling import centered
from .subset import Subset

MOST_GRID_POINTS = 130  # of a scan that has not yet met a feasible point


def search(
    program_at: Callable[[dict[str, float]], Program], searches: Sequence[Search], solver: str | None = None
) -> Outcome:
    """The best certified outcome over the searched scalars, with their values in `searched`."""
    backend = Backend(solver)
    scans = [each for each in searches if each.goal == "scan"]
    bisected = next((each for each in searches if each.goal != "scan"), None)

    def evaluate(values: dict[str, float]) -> tuple[float, Outcome]:
        if bisected:
            outcome = bisection(lambda level: program_at({**values, bisected.name: level}), bisected, backend)
            if outcome.point is None:
                return np.inf, outcome
            sign = 1 if bisected.goal == "minimize" else -1
            return sign * outcome.searched[bisected.name], replace(
                outcome, searched=values | outcome.searched
            )
        program = program_at(values)
        outcome = replace(solve_program(program, backend), searched=values)
        if outcome.point is None:
            return -np.inf if outcome.status == "unbounded" else np.inf, outcome
        return -np.inf if program.cost is None else program.cost @ np.append(outcome.point, 1), outcome

    return backend.signed(scan(evaluate, scans) if scans else evaluate({})[1])


def bisection(program_at: Callable[[float], Program], scalar: Search, backend: Backend) -> Outcome:
    """The best level at which a point passes the check."""
    good, far_end = (scalar.high, scalar.low) if scalar.goal == "minimize" else (scalar.low, scalar.high)
    easiest = program_at(good)
    subset, relaxed = Subset(easiest), False

    def solve_first(program: Program) -> Outcome:
        nonlocal relaxed
        if isinstance(problem := presolve(program), Outcome):
            return problem
        outcome, relaxed = find_point(problem, backend)
        return outcome

    def solve_next(program: Program, whole: bool) -> Outcome:
        if isinstance(problem := presolve(program), Outcome):
            return problem
        if not problem.stacks:
            return find_point(problem, backend)[0]
        # Solutions grow ill-conditioned toward the best level, but not in the coordinates of the last one.
        stacks = centered(homogenized(problem), problem.locate(best), 1e-12, whole)
        attempt = with_widest_margin(problem, stacks, backend, relaxed)
        if not attempt.outcome and attempt.v is not None and attempt.margin > SOLVER_NOISE:
            attempt = with_widest_margin(problem, centered(stacks, attempt.v, floor=1e-4), backend, relaxed)
        return attempt.outcome or Outcome("inconclusive")

    best = subset.solve(easiest, solve_first)
    if best.point is None:
        return replace(
            best, message=f"At {scalar.name} = {good:g}, the easy end of its range: {best.message}"
        )

    def passes(level: float, solve: Callable[[Program], Outcome]) -> bool:
        nonlocal good, best
        outcome = subset.solve(program_at(level), solve)
        if outcome.point is not None:
            good, best = level, outcome
        return outcome.point is not None

    def narrow(solve: Callable[[Program], Outcome]) -> None:
        # Each level that failed, with the best level at the time. The far end has not been tried.
        failures = [(far_end, np.nan)]
        while failures:
            bad, good_then = failures[-1]
            level = (good + bad) / 2
            if abs(good - bad) <= scalar.tolerance or level in (good, bad):
                if good_then == good:
                    return
                level, _ = failures.pop()  # older coordinates may have caused that failure
            if not passes(level, solve):
                failures.append((level, good))

    narrow(partial(solve_next, whole=False))
    # Blocks that nearly cancel, as under fast sampling, need coordinates fitted to the whole LMI.
    beyond = float(good + np.copysign(3 * scalar.tolerance, far_end - good))
    if scalar.low < beyond < scalar.high and passes(beyond, partial(solve_next, whole=True)):
        narrow(partial(solve_next, whole=True))
    note = ""
    if good == far_end:
        note = f"{scalar.name} is at the end of its range, so a wider range may do better."
    elif scalar.low < beyond < scalar.high and is_ill_conditioned(program_at(good), best):
        narrow(solve_first)  # slower, but it inherits nothing from the last point
        note = (
            f"A better {scalar.name} may exist: the LMIs are nearly singular, so rounding may have ended the "
            "search. Try better conditioned state coordinates."
        )
    message = "; ".join(filter(None, [best.message, note]))
    return replace(best, searched={scalar.name: good}, message=message)


def is_ill_conditioned(program: Program, outcome: Outcome) -> bool:
    """Whether some strict LMI holds by little more than rounding error, in any units."""
    assert outcome.point is not None
    pairs = zip(program.families, program.enclose(outcome.point), strict=True)
    return any(scaled_lowest(each.middle).min() < 1e-12 for family, each in pairs if family.relation == ">")


def scan(evaluate: Callable[[dict[str, float]], tuple[float, Outcome]], scalars: list[Search]) -> Outcome:
    """The outcome of least score: on a coarse grid, then among ever closer neighbours of the best point.

    A score of -inf cannot be beaten and ends the scan. Places are in the unit cube.
    """
    seen: dict[tuple[float, ...], tuple[float, Outcome]] = {}

    def best_after(places: list[tuple[float, ...]]) -> tuple[float, ...]:
        for place in places:
            if place not in seen and all(score > -np.inf for score, _ in seen.values()):
                seen[place] = evaluate({s.name: value_at(s, u) for s, u in zip(scalars, place, strict=True)})
        return min(seen, key=lambda place: seen[place][0])

    intervals = {1: 8, 2: 4}.get(len(scalars), 2)
    while True:
        grid = itertools.product((np.arange(intervals + 1) / intervals).tolist(), repeat=len(scalars))
        best = best_after(sorted(grid, key=lambda place: sum(abs(u - 0.5) for u in place)))
        if seen[best][0] < np.inf:
            break
        intervals *= 2
        if (intervals + 1) ** len(scalars) > MOST_GRID_POINTS:
            names = ", ".join(scalar.name for scalar in scalars)
            message = f"None of {len(seen)} values of {names} gave a point, though one between them might."
            outcome = seen[best][1]
            return Outcome(
                "inconclusive", f"{message} In the middle: {outcome.message}", weights=outcome.weights
            )
    step = 0.5 / intervals
    while axes := [
        i for i, s in enumerate(scalars) if 2 * step * (s.high - s.low) > s.tolerance and step > 1e-9
    ]:
        around = [(*best[:i], best[i] + move, *best[i + 1 :]) for i in axes for move in (-step, step)]
        best, previous = best_after([place for place in around if 0 <= min(place) <= max(place) <= 1]), best
        if best == previous or len(scalars) == 1:
            step /= 2
    return seen[best][1]


def value_at(scalar: Search, share: float) -> float:
    """The value that far along the range, on a logarithmic scale if the range spans two decades."""
    if scalar.low > 0 and scalar.high >= 100 * scalar.low:
        return scalar.low ** (1 - share) * scalar.high**share
    return scalar.low * (1 - share) + scalar.high * share
