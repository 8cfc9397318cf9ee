"""Find a point that passes the check, or evidence that there is none.

The constant terms are multiplied by one more unknown τ > 0. Then every multiple of a solution is a solution,
so no margin has to be guessed, and dividing by τ gives the point.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import linalg

from .certify import certify, symmetric_part
from .conic import Backend
from .presolve import Presolved
from .program import Outcome
from .scaling import centered, column_basis, column_norms, equilibrated
from .stack import Stack, adjoint, all_rows, inequality

SOLVER_NOISE = 1e-7  # a margin or residual below this, in well-scaled coordinates, counts as zero


@dataclass(frozen=True)
class Attempt:
    """What one solve for a margin gave."""

    outcome: Outcome | None = None  # set if the point passed the check
    v: np.ndarray | None = None
    margin: float = 0.0
    duals: list[np.ndarray] | None = None


def find_point(problem: Presolved, backend: Backend) -> tuple[Outcome, bool]:
    """The outcome, and whether the non-strict LMIs had to be relaxed: left with no margin."""
    if not problem.stacks:
        return certify(problem.program, problem.lift[:-1, -1:].toarray().ravel()), False
    start = homogenized(problem)
    if outcome := with_unit_margin(problem, start, backend):
        return outcome, False
    # Non-strict LMIs get a margin at first, since only then can they be certified.
    for relaxed in [False] if all(stack.strict.all() for stack in start) else [False, True]:
        conflict, widest = None, 0.0
        for retry, (stacks, attempt) in enumerate(attempts(problem, start, backend, relaxed)):
            if attempt.outcome:
                return attempt.outcome, relaxed
            widest = max(widest, attempt.margin)
            if retry and not conflict and (traces := refutation(stacks, attempt.duals, relaxed)):
                conflict = stacks, traces
    # Where the scaling went far from the model's own units, those give a second opinion.
    if np.ptp(np.log10(np.concatenate([stack.frame.max(axis=2).ravel() for stack in start]))) > 2:
        for _, attempt in attempts(problem, [*problem.stacks, start[-1]], backend, relaxed=False):
            if attempt.outcome:
                return attempt.outcome, False
    if widest > 10 * SOLVER_NOISE:
        cause = "If there are solutions, their margin is below rounding error."
    elif not conflict:
        cause = f"No dual solution proved that there is none; the last solve ended as {backend.last_status}."
    else:
        weights = problem.by_family(start, narrowed(*conflict, backend, relaxed))
        evidence = "A checked dual solution rules out every point that has a margin above rounding error."
        return Outcome("infeasible", evidence, weights=weights), False
    advice = "Try a looser specification, better conditioned state coordinates or another solver."
    return Outcome("inconclusive", f"No point passed the check, even rescaled. {cause} {advice}"), False


def attempts(
    problem: Presolved, stacks: list[Stack], backend: Backend, relaxed: bool
) -> Iterator[tuple[list[Stack], Attempt]]:
    """A thin feasible set looks empty. In the coordinates of the best point so far, it does not."""
    for _ in range(3):
        yield stacks, (attempt := with_widest_margin(problem, stacks, backend, relaxed))
        if attempt.v is None:
            return
        stacks = centered(stacks, attempt.v, floor=1e-4)


def homogenized(problem: Presolved) -> list[Stack]:
    """The equilibrated LMIs, and last of all τ > 0."""
    return [*equilibrated(problem.stacks), inequality(np.append(np.zeros(len(problem.free)), 1))]


def with_unit_margin(problem: Presolved, stacks: list[Stack], backend: Backend) -> Outcome | None:
    """Solve F(v) ≥ I. This is the quickest way where there is room."""
    basis = column_basis(all_rows(stacks), orthonormal=False)
    lmis = [stack.substituted(basis).extended(-1.0) for stack in stacks]
    point = backend.minimize(np.zeros(basis.shape[1] + 1), lmis).point
    return None if point is None else problem.accept(pruned(basis @ point[:-1], stacks, 1.0), stacks)


def with_widest_margin(problem: Presolved, stacks: list[Stack], backend: Backend, relaxed: bool) -> Attempt:
    """Maximize t in F(v) ≥ t·I, with the mean eigenvalue at most 1. This always has a solution."""
    basis = column_basis(all_rows(stacks))
    lmis = [stack.substituted(basis).extended(-stack.margined(relaxed), 0.0) for stack in stacks]
    mean = adjoint(stacks, [stack.identities() for stack in stacks]) / sum(s.blocks.size for s in stacks)
    bound = inequality(np.append(-mean @ basis, [0, 1]))
    answer = backend.minimize(np.append(np.zeros(basis.shape[1]), [-1, 0]), [*lmis, bound])
    if answer.point is None:
        return Attempt()
    v, margin = basis @ answer.point[:-2], answer.point[-2]
    outcome = None
    if margin > SOLVER_NOISE / 100:
        # A violation counts against the margin, since τ may be as small as that.
        tolerance = SOLVER_NOISE * min(1, 10 * margin) if relaxed else -SOLVER_NOISE
        outcome = problem.accept(pruned(v, stacks, margin), stacks, tolerance)
    return Attempt(outcome, v, margin, answer.duals and answer.duals[:-1])


def pruned(v: np.ndarray, stacks: list[Stack], margin: float) -> np.ndarray:
    """With zero for each unknown that has no effect. Scaled back, its noise could be a huge gain."""
    return np.where(abs(v) * column_norms(all_rows(stacks)) > 1e-9 * margin, v, 0)


def refutation(stacks: list[Stack], duals: list[np.ndarray] | None, relaxed: bool) -> list[np.ndarray]:
    """The traces of the duals Z, made semidefinite, if Σ trace(Z F(v)) vanishes for every v. Else nothing.

    That sum would be positive at any v that has a margin.
    """
    matrix = all_rows(stacks)
    if not duals or not column_norms(matrix)[matrix.indices].all():  # an unknown was lost to underflow
        return []
    spectra = [np.linalg.eigh(symmetric_part(dual)) for dual in duals]
    duals = [(vectors * values.clip(0)[:, None]) @ vectors.mT for values, vectors in spectra]
    traces = [np.einsum("kii->k", dual) for dual in duals]
    weight = sum(trace @ stack.margined(relaxed) for trace, stack in zip(traces, stacks, strict=True))
    # The largest value of the sum over all v with |F(v)| = 1, which no change of unknowns can alter.
    basis = column_basis(matrix)
    matrix, residual = matrix @ basis, adjoint(stacks, duals) @ basis
    gram = linalg.lu_factor((matrix.T @ matrix).toarray())
    if not np.sqrt(abs(residual @ linalg.lu_solve(gram, residual))) < SOLVER_NOISE * weight:
        return []
    return [trace * (trace > 1e-6 * weight) / weight for trace in traces]


def narrowed(
    stacks: list[Stack], traces: list[np.ndarray], backend: Backend, relaxed: bool
) -> list[np.ndarray]:
    """The traces of a refutation with few LMIs in it. A solver's own draws in every LMI that it can.

    Minimizing s in F(v) + s·I ≥ trace·I has as its dual the extreme refutation nearest to the one given.
    """
    basis = column_basis(all_rows(stacks))
    wanted = [*traces[:-1], np.ones(1)]
    lmis = [
        stack.substituted(basis).extended(1.0, -trace * stack.margined(relaxed))
        for stack, trace in zip(stacks, wanted, strict=True)
    ]
    duals = backend.minimize(np.append(np.zeros(basis.shape[1]), [1, 0]), lmis).duals
    return refutation(stacks, duals, relaxed) or traces
