"""The controller as a law that runs at a period, and the plant that `lmigen simulate` runs it against."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
import sympy as sp

from lmigen.designs.dynamic.generalized import Split
from lmigen.designs.estimator_loops import Signals
from lmigen.designs.everyday.mixed import NORMS
from lmigen.designs.everyday.requirements import Requirements
from lmigen.designs.everyday.uncertain import UncertainPlant, substituted
from lmigen.designs.interconnect import closed
from lmigen.designs.plants import zero_order_hold
from lmigen.simulation.run import Run

ControllerAt = Callable[[dict[str, Any]], Sequence[np.ndarray]]


@dataclass(frozen=True)
class Sampling:
    period: float | None
    is_held: bool = False  # the discrete plant is a continuous one, held and sampled

    def in_words(self, continuous: bool) -> str:
        if self.is_held:
            return f" at the period {self.period!r}, with u and w held between samples and z read at them"
        if continuous and self.period:
            return (
                f" applied continuously (the C follows it by Tustin's rule at the period {self.period!r}; "
                "the hold, that rule's error and any delay are not covered)"
            )
        return " applied continuously" if continuous else ""


def implement(
    required: Requirements, split: Split, K: Sequence[Any], sampling: Sampling, controller_at: ControllerAt
) -> None:
    declared, period = required.declared, sampling.period
    if declared.continuous and period is None:
        declared.model.law().refuse(
            "The controller is continuous. Give output_feedback a period= to get its C."
        )
        return
    (Ak, Bk, Ck, Dk), law, unused = K, required.law(), declared.unused
    x = law.state(unused("x"), declared.states, "the controller's state")
    y = law.input(unused("y"), Bk.shape[1], "the measurement at this step")
    if not declared.continuous:
        law.output(unused("u"), Ck * x + Dk * y, "the control at this step")
        law.set(x, Ak * x + Bk * y)
    else:
        assert period is not None
        # Tustin's rule, as the change over half a period. That keeps the digits of a short step.
        A, half = law.let(unused("A"), Ak), declared.model.data(unused("half_period"), period / 2)
        change = (sp.Identity(declared.states) - half * A) ** -1 * (half * (A * x + Bk * y))
        change = law.let(unused("change"), change)
        law.output(unused("u"), Ck * (x + change) + Dk * y, "the control, to hold until the next step")
        law.set(x, x + 2 * change)
        if reason := _unstable_when_sampled(declared.plant, split, controller_at, period):
            law.refuse(reason)
    is_judged = required.goal in NORMS and not declared.continuous
    claim = {"gain" if required.goal == "hinf" else "rms": "gamma"} if is_judged else {}
    declared.model.simulation(_loop(required, split, period or 1.0, controller_at, is_judged), **claim)


def tustin(K: Sequence[np.ndarray], period: float) -> Sequence[np.ndarray]:
    """The discrete controller that the law runs, with its parameters frozen."""
    A, B, C, D = K
    R = np.linalg.inv(np.eye(len(A)) - period / 2 * A)
    return 2 * R - np.eye(len(A)), period * R @ B, C @ R, D + period / 2 * C @ R @ B


def _unstable_when_sampled(
    plant: UncertainPlant, split: Split, controller_at: ControllerAt, period: float
) -> str:
    for values in plant.grid():
        A, B, C, D = plant.at(values)
        loop = closed((*zero_order_hold(A, B, period), C, D), tustin(controller_at(values), period))
        if (radius := abs(np.linalg.eigvals(loop[0])).max()) >= 1:
            where = ", ".join(f"{name} = {np.round(value, 6)}" for name, value in values.items())
            return (
                f"Sampled at the period {period:g}, the loop is unstable at {where}: it has a pole of size "
                f"{radius:.4g}. Shorten the period, or slow the loop with pole_radius=."
            )
    return ""


def _compiled(plant: UncertainPlant) -> Callable[[dict[str, Any]], Sequence[np.ndarray]]:
    """As `plant.at`, which goes through sympy and is too slow for each step of a simulation."""
    if not plant.intervals:
        return plant.at
    symbols = {name: sp.Dummy() for name in plant.intervals}
    matrices = plant.A, plant.B, plant.C, plant.D
    formulas = {
        index: sp.lambdify(list(symbols.values()), substituted(M, symbols))
        for index, M in enumerate(matrices)
        if M.dtype == object
    }

    def at(values: dict[str, Any]) -> list[np.ndarray]:
        numbers = [np.asarray(values[name]).item() for name in symbols]
        return [
            np.array(formulas[i](*numbers), float) if i in formulas else M for i, M in enumerate(matrices)
        ]

    return at


def _loop(
    required: Requirements, split: Split, period: float, controller_at: ControllerAt, is_judged: bool
) -> Any:
    """With a bound to judge, w is noise or the worst signal. Otherwise the plant gets a step, or a push."""
    declared, (w, u, z, y) = required.declared, split
    plant, names = declared.plant, [declared.unused(name) for name in "xyu"]
    compiled = cache(lambda: _compiled(plant))  # once for all runs, and only if one is made

    def loop(run: Run) -> Signals:
        run.period, plant_at = period, compiled()
        step = run.random.uniform(-1, 1, w.stop)
        x: Any = np.zeros(declared.states) if w.stop else run.random.uniform(-1, 1, declared.states)
        while True:
            values = {
                name: run.value(sp.Matrix(s) if isinstance(s, tuple) else s)
                for name, s in declared.symbols.items()
            }
            (A, B, C, D), K = plant_at(values), controller_at({k: np.squeeze(v) for k, v in values.items()})
            if declared.continuous:
                (A, B), K = zero_order_hold(A, B, period), tustin(K, period)
            disturbance = required.channel.only_inputs(run.disturbance(w.stop)) if is_judged else step
            measured = C[y] @ x + D[y, w] @ disturbance
            if D[y, u].any():  # y and u then depend on each other within the step
                free = K[2] @ run.state[names[0]] + K[3] @ measured
                measured += D[y, u] @ np.linalg.solve(np.eye(len(free)) - K[3] @ D[y, u], free)
            inputs = np.concatenate([disturbance, run.step({names[1]: measured})[names[2]]])
            outputs = required.channel.only_outputs(C[z] @ x + D[z] @ inputs)
            yield {"state": x} | ({"error" if is_judged else "z": outputs} if z.stop else {})
            x = A @ x + B @ inputs

    return loop
