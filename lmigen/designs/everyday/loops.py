"""The plants against which `lmigen simulate` runs state feedback and the observer.

With a norm as its goal, a loop starts at rest and is disturbed. Otherwise it starts from a random state, and
its error is measured in the norm of the Lyapunov matrix, in which it must fall at every step.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from lmigen.designs.estimator_loops import Signals, input_levels, norm_root
from lmigen.designs.everyday.mixed import NORMS
from lmigen.designs.everyday.requirements import Requirements
from lmigen.designs.plants import zero_order_hold
from lmigen.language.loop import LoopFunction
from lmigen.simulation.run import Run


def feedback_loop(required: Requirements, metric: Any, is_limited: bool) -> None:
    """`metric` is the Lyapunov matrix in the plant's state. With input limits, it gives the region too."""
    declared, is_disturbed = required.declared, required.goal in NORMS
    x_name, u_name = declared.unused("x"), declared.unused("u")

    def matrices(run: Run, *names: str) -> list[np.ndarray]:
        return [run.value(declared.unused(name)) for name in names]

    def start(run: Run) -> np.ndarray:
        x = _start(run, metric)
        return x / np.sqrt(x @ run.value(metric) @ x) if is_limited else x

    def discrete(run: Run) -> Signals:
        run.period = declared.plant.period or 1
        x = np.zeros(declared.states) if is_disturbed else start(run)
        while True:
            u = run.step({x_name: x})[u_name]
            A, Bu = matrices(run, "A", "Bu")
            if is_disturbed:
                Bw, Cz, Dzw, Dzu = matrices(run, "Bw", "Cz", "Dzw", "Dzu")
                w = required.channel.only_inputs(run.disturbance(Bw.shape[1]))
                error, following = (
                    required.channel.only_outputs(Cz @ x + Dzw @ w + Dzu @ u),
                    A @ x + Bu @ u + Bw @ w,
                )
            else:
                error, following = norm_root(run.value(metric)) @ x, A @ x + Bu @ u
            yield {"state": x, "error": error}
            x = following

    def continuous(run: Run) -> Signals:
        """The law is linear and has no state, so its gain is read off and applied without a hold.

        Each step's matrices and w last for half a period on each side of it. The error is the mean of z over
        that time, whose energy is at most that of z.
        """
        n, x, small = declared.states, None, 2.0**-40 if is_limited else 1.0
        while True:
            # While the parameters stand still, so do the gain and the sampled plant.
            if run.has_moved:
                K = np.column_stack([-run.step({x_name: small * unit})[u_name] for unit in np.eye(n)]) / small
            A, Bu = matrices(run, "A", "Bu")
            F = A - Bu @ K
            if x is None:
                run.period = _resolving(F)
            if is_disturbed:
                Bw, Cz, Dzw, Dzu = matrices(run, "Bw", "Cz", "Dzw", "Dzu")
                w = run.disturbance(Bw.shape[1]) / (np.sqrt(run.period) if required.goal == "h2" else 1)
                w = required.channel.only_inputs(w)
                if run.has_moved:
                    with_integral = np.block(
                        [[F, np.zeros((n, len(Cz)))], [Cz - Dzu @ K, np.zeros((len(Cz),) * 2)]]
                    )
                    step, drive = zero_order_hold(with_integral, np.vstack([Bw, Dzw]), run.period)
                x = np.zeros(n) if x is None else x
                following, integral = np.split(step[:, :n] @ x + drive @ w, [n])
                error = required.channel.only_outputs(integral) / run.period
            else:
                half, _ = zero_order_hold(F, Bu, run.period / 2)
                x = start(run) if x is None else half @ x
                error, following = norm_root(run.value(metric)) @ x, half @ x
            run.step({x_name: x})
            yield {"state": x, "error": error}
            x = following

    _claim(required, continuous if declared.continuous else discrete)


def observer_loop(required: Requirements, metric: Any, known: dict[str, Any]) -> None:
    declared, is_disturbed = required.declared, required.goal in NORMS
    x_name, u_name, y_name, z_name = map(declared.unused, "xuyz")
    symbols = known | {"A": declared.A}

    def loop(run: Run) -> Signals:
        run.period = declared.plant.period or 1
        x = np.zeros(declared.states) if is_disturbed else _start(run, metric)
        Bu = run.value(known["Bu"]) if "Bu" in known else np.zeros((declared.states, 0))
        levels = input_levels(run.random, Bu.shape[1])
        # A test input would only add its rounding to an error whose size the disturbance sets.
        scale = 0.1 / np.linalg.norm(Bu) if Bu.any() and not is_disturbed else 0
        is_unstable = abs(np.linalg.eigvals(run.value(declared.A))).max() > 1 + 1e-6
        reach, largest = 30 if is_unstable else 1e6, 0.0
        while True:
            M = {name: run.value(symbol) for name, symbol in symbols.items()}
            u, w = scale * next(levels), run.disturbance(M["Bw"].shape[1] if is_disturbed else 0)
            w = required.channel.only_inputs(w)
            following, y, z = (
                sum(M[name] @ v for name, v in zip(names, (x, u, w), strict=True) if name in M)
                for names in (("A", "Bu", "Bw"), ("Cy", "Dyu", "Dyw"), ("Cz", "Dzu", "Dzw"))
            )
            error = x - run.state[x_name]
            largest = max(largest, abs(error).max())
            outputs = run.step({y_name: y} | ({u_name: u} if u.size else {}))
            to_own_state = M.get("Cx", np.eye(declared.states))
            signals = {x_name: to_own_state @ following} | ({z_name: z} if z_name in outputs else {})
            if not is_disturbed:
                error = norm_root(run.value(metric)) @ error
            elif z_name in outputs:
                error = z - outputs[z_name]
            else:
                error = to_own_state @ error
            error = required.channel.only_outputs(error)
            x = np.asarray(following)
            has_run_away = abs(x).max() > reach * largest > 0
            yield signals | {"error": error} | ({"recentred": has_run_away} if is_unstable else {})
            if has_run_away:
                # Nothing controls this plant. Moving it and the estimate alike leaves the error as it is.
                run.state[x_name][:] = run.state[x_name] - x
                x = np.zeros(declared.states)

    _claim(required, loop)


def _start(run: Run, metric: Any) -> np.ndarray:
    """Of length one, in a direction that is uniform in the Lyapunov norm."""
    root = norm_root(run.value(metric))
    x = np.linalg.solve(root, run.random.normal(size=len(root)))
    return x / np.linalg.norm(x)


def _resolving(F: np.ndarray) -> float:
    """A time step that shows the fastest pole too, unless the slowest would then not be seen to settle."""
    speeds = abs(np.linalg.eigvals(F))
    return float(np.clip(0.3 / speeds.max(), 0.02 / speeds.min(), 0.05 / speeds.min()))


def _claim(required: Requirements, loop: LoopFunction) -> None:
    declared = required.declared
    if required.goal in NORMS:
        declared.model.simulation(loop, **{"gain" if required.goal == "hinf" else "rms": "gamma"})
    elif declared.continuous:
        declared.model.simulation(loop, decay_rate="decay" if required.goal == "decay" else required.decay)
    else:
        declared.model.simulation(loop, decay="decay" if required.goal == "decay" else required.decay or 1)
