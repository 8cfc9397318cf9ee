"""Solve a program, and step back from the solver's answer until the check passes."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from .conic import Backend
from .feasibility import SOLVER_NOISE, find_point
from .presolve import Presolved, presolve
from .program import Outcome, Program
from .scaling import affine_basis, centered, equilibrated
from .stack import Stack, adjoint, inequality, lowest_eigenvalues
from .subset import Subset

MARGIN = 1e-8
GOOD_GAP = 3e-4  # the relative distance from the optimum at which a certified point is good enough
BACK_OFF_STEPS = (1e-4, 1e-3, 1e-2, 1e-1)


def optimize(program: Program, solver: str | None = None) -> Outcome:
    """The best point that passes the check, or the reason why there is none."""
    backend = Backend(solver)
    return backend.signed(solve_program(program, backend))


def solve_program(program: Program, backend: Backend) -> Outcome:
    return Subset(program).solve(program, lambda part: solve_all(part, backend))


def solve_all(program: Program, backend: Backend) -> Outcome:
    problem = presolve(program)
    if isinstance(problem, Outcome):
        return problem
    cost = np.zeros(1) if program.cost is None else program.cost @ problem.lift
    if problem.stacks and cost[:-1].any():
        return Descent(problem, cost, backend).run()
    outcome, _ = find_point(problem, backend)
    if outcome.point is not None and cost[:-1].any():
        return Outcome("unbounded", "No LMI limits the objective.")
    return outcome


@dataclass(frozen=True)
class Estimate:
    """A solver's optimum, which may well violate the LMIs a little."""

    v: np.ndarray
    bound: float  # on the true optimum, from below, as far as the duals can be believed
    weights: dict[str, np.ndarray]


class Descent:
    """The search for the certified point of least cost. Each solve is in coordinates fitted to the last."""

    def __init__(self, problem: Presolved, cost: np.ndarray, backend: Backend) -> None:
        self.problem, self.cost, self.backend = problem, cost, backend
        self.stacks = self.balanced = equilibrated(problem.stacks)
        self.origin = np.append(np.zeros(len(problem.free)), 1)
        self.relaxed = False
        self.unit = 0.0  # a natural size of the cost, for when the optimum is zero
        self.estimates: list[Estimate] = []
        self.best: Outcome | None = None
        self.best_cost = np.inf

    @property
    def estimate(self) -> Estimate | None:
        """The latest that can be believed. A certified point below its bound refutes an estimate."""
        highest = self.best_cost + GOOD_GAP * max(abs(self.best_cost), 1e-3 * self.unit)
        return next((each for each in reversed(self.estimates) if each.bound <= highest), None)

    def run(self) -> Outcome:
        basis, cost, lmis = self.reduced(0.0)
        self.unit = float(np.linalg.norm((self.cost @ basis)[:-1]))
        if (rough := self.backend.sketch(cost, lmis)) is not None:
            self.move_to(basis @ rough, floor=1e-3, whole=False)
        if not self.descend() and (failure := self.restart()):
            return failure
        self.back_off()
        assert self.best is not None
        if self.estimate is None:
            note = f"The point is feasible, but the solver found no optimum ({self.backend.last_status})."
        elif not self.is_near_optimal(10 * GOOD_GAP):
            note = f"The optimum may be better by up to {self.best_cost - self.estimate.bound:.1e}."
        else:
            note = ""
        weights = self.estimate.weights if self.estimate else {}
        return replace(self.best, message="; ".join(filter(None, [self.best.message, note])), weights=weights)

    def descend(self) -> bool:
        """Minimize with a small margin, a few times over. Whether that certified a point near the optimum."""
        margin = MARGIN
        for _ in range(3):
            basis, cost, lmis = self.reduced(margin)
            answer = self.backend.minimize(cost, lmis)
            if answer.point is None:
                break
            v, duals = basis @ answer.point, answer.duals or [np.zeros(s.frame.shape) for s in lmis]
            # What the duals say the margin costs, and what the solver left undone.
            residual = (cost - adjoint(lmis, duals))[:-1] @ answer.point[:-1]
            scale = np.linalg.norm((self.cost @ basis)[:-1]) / np.linalg.norm(cost)
            gap = scale * (abs(adjoint(self.stacks, duals) @ v) + abs(residual))
            traces = [np.sum(Z @ s.frame * s.frame, axis=(1, 2)) for Z, s in zip(duals, lmis, strict=True)]
            self.estimates.append(Estimate(v, self.cost @ v - gap, self.problem.by_family(lmis, traces)))
            self.approach(v)
            if self.is_near_optimal(GOOD_GAP):
                break
            self.move_to(v, floor=1e-3)
            margin *= 1 if self.best else 10
        return self.is_near_optimal(10 * GOOD_GAP)

    def restart(self) -> Outcome | None:
        """Descend again, from a point that is merely feasible. An outcome if there is no optimum."""
        start, relaxed = find_point(self.problem, self.backend)
        if start.point is None:
            return None if self.best else start
        self.stacks, self.relaxed = self.balanced, relaxed
        self.move_to(self.problem.locate(start), floor=1e-6 if relaxed else 1e-14)
        if self.cost @ self.origin < self.best_cost:
            self.best, self.best_cost = start, self.cost @ self.origin
        if self.has_ray():
            return Outcome("unbounded", "The objective improves without end along a checked ray.")
        self.descend()
        return None

    def back_off(self) -> None:
        """Give up on the cost in steps, and ask only for a point inside the LMIs."""
        for step in BACK_OFF_STEPS:
            if self.estimate is None or self.is_near_optimal(max(GOOD_GAP, 3 * step)):
                return
            basis, cost, lmis = self.reduced(MARGIN)
            target = self.estimate.v
            optimum = self.cost @ target
            room = step * max(abs(optimum), 1e-3 * self.unit)
            limit = -self.cost @ basis
            limit[-1] += optimum + room
            answer = self.backend.minimize(0 * cost, [*lmis, inequality(limit / np.linalg.norm(limit))])
            if answer.point is not None and self.offer(basis @ answer.point):
                self.approach(target)
                return

    def has_ray(self) -> bool:
        """Whether the LMIs never fail along some direction from the origin in which the cost falls."""
        basis, cost, lmis = self.reduced(0.0)
        linear = sparse.diags_array(np.append(np.ones(len(cost) - 1), 0), format="csr")
        cone = [stack.substituted(linear) for stack in lmis]
        slope = cost / np.linalg.norm(cost)
        ray = self.backend.minimize(slope, [*cone, inequality(np.append(slope[:-1], 1))]).point
        if ray is None or slope @ ray > -0.5 or lowest_eigenvalues(cone, ray).min() < -SOLVER_NOISE / 10:
            return False
        far = basis @ np.append(1e6 * ray[:-1], 1)
        return self.problem.accept(far, self.stacks, np.inf) is not None

    def approach(self, target: np.ndarray) -> None:
        """Take the target, or else a point close to it on the line to the best one. That costs no solve."""
        if not self.offer(target) and self.best is not None:
            inner = self.problem.locate(self.best)
            any(self.offer(target + share * (inner - target)) for share in (1e-4, 1e-3, 1e-2, 0.1, 0.5))

    def offer(self, v: np.ndarray) -> bool:
        """Keep v if it is better than the best, and passes the check."""
        if self.cost @ v >= self.best_cost:
            return False
        if outcome := self.problem.accept(v, self.balanced, SOLVER_NOISE * self.relaxed):
            self.best, self.best_cost = outcome, self.cost @ v
        return outcome is not None

    def is_near_optimal(self, gap: float) -> bool:
        if self.estimate is None or self.best is None:
            return False
        return self.best_cost - self.estimate.bound <= gap * max(abs(self.best_cost), 1e-9 * self.unit)

    def move_to(self, v: np.ndarray, floor: float, whole: bool = True) -> None:
        self.stacks, self.origin = centered(self.stacks, v, floor, whole), v

    def reduced(self, margin: float) -> tuple[sparse.csr_array, np.ndarray, list[Stack]]:
        """The basis of the solver's unknowns, and in those the cost and the LMIs less the margin."""
        basis = affine_basis(self.stacks, self.cost, self.origin)
        # The duals grow with the cost and the number of rows. Large ones would eat up the margin.
        cost = np.append((self.cost @ basis)[:-1], 0)
        cost *= (0.1 if margin else 1) / np.linalg.norm(cost) / sum(s.blocks.size for s in self.stacks)
        with_margin = sparse.vstack([basis, sparse.eye_array(1, len(cost), k=len(cost) - 1)], format="csr")
        lmis = [s.extended(-margin * s.margined(self.relaxed)).substituted(with_margin) for s in self.stacks]
        return basis, cost, lmis
