"""Output feedback in two models: a synthesis, and an analysis of the controller that is recovered from it."""

from __future__ import annotations

from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import sympy as sp

from lmigen.designs.dynamic import recovery
from lmigen.designs.dynamic.generalized import Split, blocks_of, closed_blocks, has_feedthrough
from lmigen.designs.dynamic.implementation import Sampling, implement
from lmigen.designs.dynamic.responses import response_figure
from lmigen.designs.everyday.declared import DeclaredPlant, is_zero
from lmigen.designs.everyday.goals import Goals
from lmigen.designs.everyday.lemmas import ClosedLoop
from lmigen.designs.everyday.mixed import Bound
from lmigen.designs.everyday.requirements import Requirements, split_inputs, split_last
from lmigen.designs.everyday.scaling import ALL, Scaling, scaling_for, scaling_of
from lmigen.designs.everyday.uncertain import UncertainPlant, as_uncertain
from lmigen.designs.interconnect import CONTROLLER, closed
from lmigen.designs.plants import as_period, zero_order_hold
from lmigen.errors import ModelError
from lmigen.language.blocks import block
from lmigen.language.declarations import Degree
from lmigen.model import Model
from lmigen.results.result import Result

FITTED_TOLERANCE = 5e-3  # for tightening the analysis of a controller of high degree


def output_feedback(
    plant: Any,
    goal: str = "hinf",
    *,
    controls: int,
    measurements: int,
    scheduled: bool | Collection[Any] = False,
    within: float = 0.01,
    period: float | None = None,
    decay: float | None = None,
    pole_radius: float | None = None,
    pole_angle: float | None = None,
    channel: tuple[Any, Any] | None = None,
    bounds: Sequence[Bound] = (),
    degree: Degree = 0,
    polya: int = 0,
) -> Model:
    """Design a dynamic controller of the plant's own order, as MATLAB's `hinfsyn` does.

    The controller goes from the measurements y to the controls u::

        dxk/dt or xk[k+1] = Ak xk + Bk y
                        u = Ck xk + Dk y

    The guarantee comes from an analysis of the closed loop, with the controller's numbers as you get them.

    Parameters
    ----------
    plant : UncertainPlant or system
        The generalized plant, for instance from `mixed_sensitivity`. Its inputs are the disturbances w, then
        u. Its outputs are the errors z, then y.
    goal : {"hinf", "h2", "stability", "decay"}, default "hinf"
        The least H∞ or H2 norm from w to z, any stabilizing controller, or the fastest decay.
    controls : int
        How many of the plant's last inputs are u.
    measurements : int
        How many of the plant's last outputs are y.
    scheduled : bool or list, default False
        Pass True for a plant with parameters. The controller then reads all of them.
    within : float, default 0.01
        The share of the optimum to give up. At the optimum itself, the controller has poles near infinity.
    period : float, optional
        The sampling period of the C, for a continuous plant. Without it, there is no C. A plant with no
        parameters is sampled first. For a scheduled one, the guarantee does not cover the sampling.
    decay, pole_radius, pole_angle : float, optional
        Limits on the poles of the closed loop, as for `state_feedback`.
    channel : (inputs, outputs), optional
        The entries of w and of z for the goal's norm, as two lists that count from 0. None stands for all.
    bounds : list of Bound, optional
        Other norms to keep below their limits.
    degree : int or dict, default 0
        The degree of the Lyapunov matrix in the parameters. At 0, the result holds at any rate. At 1 or more,
        the design makes use of the plant's rate bounds.
    polya : int, default 0
        The Pólya level. Raising it gives a larger problem that may have a better answer.

    Returns
    -------
    Model
        Its outputs are `Ak`, `Bk`, `Ck` and `Dk`, and the goal's `gamma` or `decay`. `to_control` turns its
        result into a python-control system.

    Examples
    --------
    >>> import sympy as sp
    >>> from lmigen import designs
    >>> s = sp.Symbol("s")
    >>> plant = designs.mixed_sensitivity(1 / (s + 1), w1=1 / (s + 0.01), w2=1)
    >>> result = designs.output_feedback(plant, controls=1, measurements=1).solve()
    >>> round(result.outputs["gamma"], 1), result.outputs["Ak"].shape
    (1.3, (2, 2))
    """
    plant, sampling = _sampled(as_uncertain(plant), period)
    options = {"decay": decay, "pole_radius": pole_radius, "pole_angle": pole_angle, "within": within}
    options |= {"scheduled": scheduled, "degree": degree, "channel": channel, "bounds": bounds}  # type: ignore[dict-item]
    return _Design(plant, sampling, goal, controls, measurements, options, polya).synthesis()


def _sampled(plant: UncertainPlant, period: float | None) -> tuple[UncertainPlant, Sampling]:
    if period is None:
        return plant, Sampling(plant.period)
    period = as_period(period)
    if plant.time == "discrete":
        if plant.period and not np.isclose(plant.period, period, rtol=1e-9, atol=0):
            raise ModelError(
                f"The plant has the period {plant.period:g}, and not {period:g}. Leave `period` out."
            )
        return replace(plant, period=period), Sampling(period)
    if plant.parameters:
        return plant, Sampling(period)
    A, B = zero_order_hold(plant.A, plant.B, period, precise=True)
    return replace(plant, A=A, B=B, time="discrete", period=period), Sampling(period, is_held=True)


class _Synthesis(NamedTuple):
    model: Model
    symbols: tuple[Any, ...]  # as in `recovery.Solved`
    scaling: Scaling
    split: Split


@dataclass(frozen=True)
class _Design:
    plant: UncertainPlant
    sampling: Sampling
    goal: str
    controls: int
    measurements: int
    options: dict[str, Any]
    polya: int

    def _declared(
        self, name: str, description: str, **changes: Any
    ) -> tuple[DeclaredPlant, Requirements, Split]:
        # The controller's structure and its sampling rest on the data, so none of it may be replaced.
        declared = DeclaredPlant(name, description, self.plant, fixed=True)
        w, u = split_inputs(declared, self.controls, least=1)
        z, y = split_last(self.plant.C.shape[-2], self.measurements, "measurements", "outputs", least=1)
        required = Requirements(declared, self.goal, self.plant.D[..., z, w], **self.options | changes)
        if hidden := [name for name in self.plant.parameters if name not in required.measured]:
            raise ModelError(
                f"The plant depends on {', '.join(hidden)}. If that is measured, pass scheduled=True. If "
                "not, robust output feedback is not a convex problem: design for a nominal plant, and "
                "certify that controller with designs.hinf_bound(designs.closed_loop(plant, result))."
            )
        return declared, required, Split(w, u, z, y)

    def synthesis(self) -> Model:
        lmis = self._lmis()

        def recover(result: Result) -> dict[str, Any]:
            return self._controller(lmis, result)

        def analysis(Ak: Any, Bk: Any, Ck: Any, Dk: Any, degrees: Any, loop_coordinates: Any) -> Model:
            return self.analysis(lmis.model, (Ak, Bk, Ck, Dk), degrees, loop_coordinates)

        lmis.model.proved_by(analysis, recover=recover)
        return lmis.model

    def _lmis(self) -> _Synthesis:
        declared, required, split = self._declared("output_feedback", "Dynamic output feedback u = K y.")
        m, n, unused, gain_degrees = declared.model, declared.states, declared.unused, required.gain_degrees
        scaling = scaling_for(declared, ALL, ALL, required.speeds)
        A, Bu, Cy, Bw, Cz, Dzw, Dzu, Dyw = blocks_of(declared, required, split).scaled(scaling)
        (_, controls), (measurements, _) = Bu.shape, Cy.shape
        X, Y, I = m.symmetric(unused("X"), n, required.degrees), m.symmetric(unused("Y"), n), sp.Identity(n)
        # Â is free to cancel products of X and the plant, which have the degree of both.
        higher = {name: 1 + required.degrees.get(name, 0) for name in gain_degrees}
        A_hat, B_hat = (
            m.matrix(unused("A_hat"), n, n, higher),
            m.matrix(unused("B_hat"), n, measurements, gain_degrees),
        )
        C_hat, D_hat = (
            m.matrix(unused("C_hat"), controls, n, gain_degrees),
            sp.ZeroMatrix(controls, measurements),
        )
        if has_feedthrough(declared, required, split):
            D_hat = m.matrix(unused("D_hat"), controls, measurements, gain_degrees)

        # The closed loop's P, P A, P B, C and D, after the congruence of Scherer, Gahinet and Chilali.
        P = block([[X, I], [I, Y]])
        loop = ClosedLoop(block([
            [A * X + Bu * C_hat,  A + Bu * D_hat * Cy],
            [A_hat,               Y * A + B_hat * Cy],
        ]))  # fmt: skip
        if required.norms:
            PB = block([[Bw + Bu * D_hat * Dyw], [Y * Bw + B_hat * Dyw]])
            C = block([[Cz * X + Dzu * C_hat, Cz + Dzu * D_hat * Cy]])
            loop = ClosedLoop(loop.GA, PB, C, Dzw + Dzu * D_hat * Dyw)
        goals = Goals(declared, scaling, P, self.polya)
        if declared.continuous:  # X is a block of the inverse of the Lyapunov matrix
            goals.V = replace(goals.V, P_dot=-goals.V.P_dot)
        required.impose(goals, loop)
        m.guarantee(
            "These LMIs have a solution, from which `lmigen build` recovers a controller and proves it"
        )
        return _Synthesis(m, (X, Y, A_hat, B_hat, C_hat, D_hat, A, Bu, Cy), scaling, split)

    @property
    def _sizes(self) -> dict[str, int]:
        return {name: max(self.plant.vertices, 2) for name in self.plant.parameters}

    @property
    def _centre(self) -> recovery.Weights:
        return {name: np.full(size, 1 / size) for name, size in self._sizes.items()}

    def _values(self, weights: recovery.Weights) -> dict[str, Any]:
        intervals = self.plant.intervals
        return {name: w @ intervals[name] if intervals else w for name, w in weights.items()}

    def _solved(self, lmis: _Synthesis, result: Result, weights: recovery.Weights) -> recovery.Solved:
        return recovery.Solved(*(result.evaluate(symbol, self._values(weights)) for symbol in lmis.symbols))

    def _controller(self, lmis: _Synthesis, result: Result) -> dict[str, Any]:
        plant, n, (_, u, _, y) = self.plant, self.plant.A.shape[-1], lmis.split
        middle, has_Dyu = self._solved(lmis, result, self._centre), not is_zero(plant.D[..., y, u])

        def controller(weights: recovery.Weights, T: np.ndarray) -> np.ndarray:
            K = recovery.recovered(self._solved(lmis, result, weights), middle)
            K[:n] /= float(lmis.scaling.time)
            if has_Dyu:
                K = recovery.shifted(K, plant.at(self._values(weights))[3][y, u])
            K[:, :n] = K[:, :n] @ T
            return np.vstack([np.linalg.solve(T, K[:n]), K[n:]])

        T = recovery.balanced_state(controller(self._centre, np.eye(n)), n, plant.time == "continuous")
        degrees, K = recovery.fitted(lambda weights: controller(weights, T), self._sizes)
        parts = K[:, :n, :n], K[:, :n, n:], K[:, n:, :n], K[:, n:, n:]
        to_state = (
            np.eye(n) if lmis.scaling.coordinates is None else result.evaluate(lmis.scaling.coordinates)
        )
        return {
            **dict(zip(CONTROLLER, parts, strict=True)),
            "degrees": np.array([0.0, *degrees.values()]),  # the zero keeps the list from being empty
            "loop_coordinates": recovery.loop_coordinates(middle, to_state, T),
        }

    def analysis(
        self, first: Model, coefficients: Sequence[np.ndarray], degrees: np.ndarray, T: np.ndarray
    ) -> Model:
        by_name = dict(zip(self.plant.parameters, map(int, degrees[1:]), strict=True))
        declared, required, split = self._declared(first.name, first.description, within=0)
        m, n, unused = declared.model, declared.states, declared.unused
        K = [
            _stored(m, unused(name), stack, by_name)
            for name, stack in zip(CONTROLLER, coefficients, strict=True)
        ]
        for name, matrix in zip(CONTROLLER, K, strict=True):
            m.output(name, matrix)
        if self.sampling.period:
            m.output("period", self.sampling.period)
        F, B, C, D = closed_blocks(declared, required, split, K, has_Dk=bool(coefficients[3].any()))
        controller_at = _at(coefficients, by_name, self.plant)
        samples = [closed(self.plant.at(point), controller_at(point)) for point in self.plant.sample_points()]
        if not required.norms:
            samples = [(A, B[:, :0], C[:0], D[:0, :0]) for A, B, C, D in samples]
        scaling = scaling_of(declared, samples, required.speeds, T=T)

        # With rate bounds, it is the inverse of the Lyapunov matrix that is a polynomial.
        transposed = bool(required.degrees)
        P = m.symmetric(unused("P"), 2 * n, required.degrees)
        goals = Goals(declared, scaling, P, self.polya, transposed=transposed)
        loop = ClosedLoop(goals.V.G * (scaling.A(F).T if transposed else scaling.A(F)))
        if required.norms:
            B, C, D = scaling.channel(B, C, D)
            B, C, D = (C.T, B.T, D.T) if transposed else (B, C, D)
            loop = ClosedLoop(loop.GA, goals.V.G * B, C, D)
        required.impose(goals, loop)
        if required.has_overshoot:
            goals.overshoot(None)
        if max(by_name.values(), default=0) > 1:
            m.tighten(FITTED_TOLERANCE)

        claims = required.in_words("the state of the plant and the controller", "z")
        how = self.sampling.in_words(declared.continuous)
        sentence = f"With u = K y{how}{required.reading}, {claims}"
        m.guarantee(sentence, time=declared.motion, kind=f"{self.goal}, {self.plant.time}")
        implement(required, split, K, self.sampling, controller_at)
        if required.norms:
            m.figure("The closed loop", lambda result: response_figure(result, required, split))
        return m


def _stored(m: Model, name: str, stack: np.ndarray, degrees: dict[str, int]) -> Any:
    if len(stack) == 1 or not stack.any():
        return m.data(name, stack[0])
    return m.data(name, coefficients=stack, degree=degrees)


def _at(
    coefficients: Sequence[np.ndarray], degrees: dict[str, int], plant: UncertainPlant
) -> Callable[..., Any]:
    """The controller's matrices, as a function of the parameters' values."""

    def matrices(values: dict[str, Any]) -> list[np.ndarray]:
        weights = dict(values)
        for name, (low, high) in plant.intervals.items():
            share = (values[name] - low) / ((high - low) or 1)
            weights[name] = np.array([1 - share, share])
        return [np.tensordot(recovery.basis([weights], degrees)[0], stack, 1) for stack in coefficients]

    return matrices
