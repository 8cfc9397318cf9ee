"""The plants against which `lmigen simulate` runs the predictor and the two filters."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence
from functools import cache
from itertools import accumulate
from typing import Any

import numpy as np
import scipy.linalg

from lmigen.designs.plants import Plant, zero_order_hold
from lmigen.designs.predictor.inputs import Recursion, noise_roots, to_given_state
from lmigen.language.blocks import block
from lmigen.model import Model
from lmigen.simulation.run import Run

Signals = Iterator[dict[str, Any]]
_PERIODS = 201  # that a simulation draws from, spread evenly over the range
_LEVEL_STEPS = 60  # for which a test input keeps its level, on average


def input_levels(random: np.random.Generator, size: int) -> Iterator[np.ndarray]:
    """A test input that jumps between random levels within ±1."""
    while True:
        level = random.uniform(-1, 1, size)
        for _ in range(random.integers(_LEVEL_STEPS // 2, 3 * _LEVEL_STEPS // 2)):
            yield level


def norm_root(P: np.ndarray) -> np.ndarray:
    """R such that |R e|² = e'Pe."""
    return scipy.linalg.cholesky(P)


def predictor_loop(
    m: Model,
    recursion: Recursion,
    probabilities: Mapping[int, float],
    period: float,
    random: bool,
    noise: Any,
) -> None:
    """The plant starts away from the prediction, or with `noise` at it. `random` gaps are independent."""
    outputs, n = recursion.h.shape
    gaps, shares = list(probabilities), list(probabilities.values())
    Q_roots, R_root = noise_roots(recursion, [1], (0, 0) if noise is None else noise)

    def loop(run: Run) -> Signals:
        A, B = _with_past_inputs(run.value("A"), run.value("B"), recursion.past_inputs)
        h, (K, scale) = run.value("h"), drive()
        run.period, root = period, norm_root(run.value("P"))
        x, levels = np.zeros(len(A)), input_levels(run.random, B.shape[1])
        if noise is None:
            x[:n] = np.linalg.solve(root, run.random.normal(size=n))
            x *= 2 / abs(_response(A - B @ K, x, 0)[:, :n]).max()
            yield {"y_hat": h @ x[:n], "error": root @ x[:n]}
        while True:
            gap = run.random.choice(gaps, p=shares) if random else run.choose(gaps)
            for left in reversed(range(gap)):
                u = scale * next(levels) - K @ x
                x = A @ x + B @ u
                if noise is not None:
                    x[:n] += Q_roots[1] @ run.disturbance(n)
                signals = {"y_hat": h @ x[:n], "input": u}
                if left:
                    run.step({"u": u, "measured": False})
                else:
                    v = 0 if noise is None else R_root @ run.disturbance(outputs)
                    run.step({"u": u, "measured": True, "y": h @ x[:n] + v})
                    error = x[:n] - run.state["Y" if recursion.past_inputs else "x"]
                    signals["error"] = root @ error if noise is None else to_given_state(recursion) @ error
                yield signals

    drive = cache(lambda: _drive(*_with_past_inputs(recursion.A, recursion.B, recursion.past_inputs), n))
    claim = "variance" if noise is not None else "mean_decay" if random else "decay"
    m.simulation(loop, **{claim: "decay" if noise is None else "variance"})


def _with_past_inputs(A: np.ndarray, B: np.ndarray, needed: bool) -> tuple[np.ndarray, np.ndarray]:
    """A and B for the present input alone. Any earlier ones go to the end of the state."""
    if not needed:
        return A, B
    past = len(A) - 1
    A = np.block([[A, B[:, 1:]], [np.zeros((past, len(A))), np.eye(past, k=-1)]])
    return A, np.vstack([B[:, :1], np.eye(past, 1)])


def _drive(A: np.ndarray, B: np.ndarray, n: int) -> tuple[np.ndarray, float]:
    """A feedback that keeps the plant from running away, and an input that moves n states by about one."""
    K = np.zeros(B.T.shape)
    if B.any() and abs(np.linalg.eigvals(A)).max() > 1 - 1e-6:
        R = 1e4 * np.linalg.norm(B) ** 2 * np.eye(B.shape[1])  # gentle, so that the plant stays in view
        try:
            X = scipy.linalg.solve_discrete_are(A, B, np.eye(len(A)), R)
            K = np.linalg.solve(R + B.T @ X @ B, B.T @ X @ A)
        except (np.linalg.LinAlgError, ValueError):
            return K, 0.0
    peak = abs(_response(A - B @ K, B, B)[:, :n]).max(initial=0)
    return K, 1 / peak if 0 < peak < math.inf else 0.0


def _response(A: np.ndarray, start: np.ndarray, drive: Any) -> np.ndarray:
    return np.array(list(accumulate(range(_LEVEL_STEPS), lambda x, _: A @ x + drive, initial=start)))


def lpv_filter_loop(m: Model, readings: Sequence[str]) -> None:
    n, p = m["C1"].shape[::-1]
    system = block([[m["A"], m["B1"]], [m["C1"], m["D11"]], [m["C2"], m["D21"]]])

    def loop(run: Run) -> Signals:
        x = np.zeros(n)
        while True:
            w = run.disturbance(system.shape[1] - n)
            x, z, y = np.split(run.value(system) @ np.concatenate([x, w]), [n, n + p])
            zf = run.step({"y": y} | {name: run.value(name) for name in readings})["zf"]
            yield {"zf": z, "error": z - zf}

    m.simulation(loop, gain="gamma")


def sampled_filter_loop(
    m: Model, plant: Plant, L: np.ndarray, periods: Sequence[float], on_grid: bool
) -> None:
    """The periods are those listed if `on_grid`, and otherwise any from the first to the last."""
    choices = periods if on_grid else np.linspace(periods[0], periods[-1], _PERIODS).tolist()
    sampled = cache(lambda period: zero_order_hold(plant.A, plant.B, period))

    def loop(run: Run) -> Signals:
        x = np.zeros(len(plant.A))
        while True:
            run.period = run.choose(choices)
            w = run.disturbance(plant.B.shape[1])
            prediction = run.step({"y": plant.C @ x + plant.D @ w})["prediction"]
            A, B = sampled(run.period)
            x = A @ x + B @ w
            yield {"prediction": L @ x, "period": run.period, "error": L @ x - prediction}

    m.simulation(loop, gain="gamma")
