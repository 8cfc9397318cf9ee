"""Hand stacked LMIs to a solver through cvxpy. Nothing that comes back is trusted."""

import os
import threading
import time
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, redirect_stdout, suppress
from dataclasses import dataclass, replace
from functools import cache
from types import SimpleNamespace
from typing import Any

import numpy as np

from .errors import LmigenError
from .program import Outcome
from .stack import Stack

# With other solvers, cvxpy 1.9 can call a feasible problem infeasible when its LMIs come as one batch.
BATCHING_SOLVERS = ("CLARABEL", "SCS")
SOLVER_OPTIONS: dict[str, dict[str, Any]] = {
    # The LMIs arrive well scaled. Clarabel's own scaling would undo that, and more refinement costs time.
    "CLARABEL": {"equilibrate_enable": False, "iterative_refinement_max_iter": 2},
    "SCS": {"eps_abs": 1e-8, "eps_rel": 1e-8, "max_iters": 10_000},
}


@dataclass(frozen=True)
class Answer:
    """What a solver claims."""

    status: str
    point: np.ndarray | None = None  # [*y, 1]
    duals: list[np.ndarray] | None = None  # for each stack, (k, d, d)


class Backend:
    """One named solver, and the account of its work."""

    def __init__(self, name: str | None) -> None:
        self.name = (name or "CLARABEL").upper()
        self.solves, self.seconds, self.last_status = 0, 0.0, "not run"
        if not solves_sdp(self.name):
            import cvxpy as cp

            choices = ", ".join(filter(solves_sdp, cp.installed_solvers()))
            raise LmigenError(
                f"{name!r} is not an installed SDP solver. Install it, or choose from {choices}."
            )

    def signed(self, outcome: Outcome) -> Outcome:
        return replace(outcome, solver=self.name, solves=self.solves, solver_seconds=self.seconds)

    def sketch(self, cost: np.ndarray, stacks: list[Stack]) -> np.ndarray | None:
        """A point after a few iterations: far from optimal, but it shows the scale of the solution."""
        return self.minimize(cost, stacks, max_iter=4).point if self.name == "CLARABEL" else None

    def minimize(self, cost: np.ndarray, stacks: list[Stack], **options: Any) -> Answer:
        """Minimize cost @ [*y, 1] with every LMI positive semidefinite."""
        import cvxpy as cp

        y = cp.Variable(len(cost) - 1)
        groups = [self.constraints(stack, y) for stack in stacks]
        problem = cp.Problem(cp.Minimize(cost[:-1] @ y), [each for group in groups for each in group])
        self.solves += 1
        try:
            with warnings.catch_warnings(action="ignore"), muted():
                self.run(problem, SOLVER_OPTIONS.get(self.name, {}) | options)
        except (KeyboardInterrupt, SystemExit):
            raise
        except BaseException as error:  # a panic in a Rust solver is no Exception
            self.last_status = type(error).__name__
            return Answer(self.last_status)
        self.last_status = problem.status
        point = np.append(y.value, 1) if is_finite(y.value) else None
        duals = [[each.dual_value for each in group] for group in groups]
        if not all(is_finite(dual) for group in duals for dual in group):
            return Answer(problem.status, point)
        shaped = [np.reshape(dual, stack.frame.shape) for dual, stack in zip(duals, stacks, strict=True)]
        return Answer(problem.status, point, shaped)

    def run(self, problem: Any, options: dict[str, Any]) -> None:
        """`problem.solve`, but keeping the last iterate where Clarabel stalls. It is often a good one."""
        data, chain, inverse = problem.get_problem_data(self.name, canon_backend="SCIPY", solver_opts=options)
        start = time.perf_counter()
        try:
            raw = chain.solve_via_data(problem, data, solver_opts=options)
        finally:
            self.seconds += time.perf_counter() - start
        if self.name == "CLARABEL" and str(raw.status) in ("NumericalError", "InsufficientProgress"):
            kept = {key: getattr(raw, key) for key in ("x", "z", "obj_val", "solve_time", "iterations")}
            raw = SimpleNamespace(status="AlmostSolved", **kept)
        problem.unpack_results(raw, chain, inverse)

    def constraints(self, stack: Stack, y: Any) -> list[Any]:
        import cvxpy as cp

        def entries(part: Stack) -> Any:
            return part.matrix[:, :-1] @ y + part.matrix[:, -1:].toarray().ravel()

        if stack.size == 1:
            return [entries(stack) >= 0]
        if self.name in BATCHING_SOLVERS:
            return [cp.PSD(cp.reshape(entries(stack), stack.frame.shape, order="C"))]
        singles = (stack.take(np.array([k])) for k in range(stack.count))
        return [cp.PSD(cp.reshape(entries(one), (stack.size, stack.size), order="C")) for one in singles]


def is_finite(value: np.ndarray | None) -> bool:
    return value is not None and bool((abs(value) < 1e150).all())


@cache
def solves_sdp(name: str) -> bool:
    import cvxpy as cp

    if name == "CLARABEL":  # it comes with cvxpy
        return True
    try:
        cp.Problem(cp.Minimize(0), [cp.PSD(cp.Variable((3, 3), symmetric=True))]).get_problem_data(name)
    except cp.SolverError:
        return False
    return True


@contextmanager
def muted() -> Iterator[None]:
    """Discard what solvers print from C and Rust, whatever they are told."""
    with ExitStack() as undo:
        # The streams belong to the whole process, so two threads must not both swap them.
        if threading.current_thread() is threading.main_thread():
            undo.enter_context(redirect_stdout(sink := undo.enter_context(open(os.devnull, "w"))))
            for stream in (1, 2):
                with suppress(OSError):  # it may be closed
                    undo.callback(os.close, saved := os.dup(stream))
                    undo.callback(os.dup2, saved, stream)
                    os.dup2(sink.fileno(), stream)
        yield
