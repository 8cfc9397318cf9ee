"""The state observer, which is the dual of state feedback."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import sympy as sp

from lmigen.designs.everyday.declared import DeclaredPlant, is_zero
from lmigen.designs.everyday.goals import Goals
from lmigen.designs.everyday.lemmas import ClosedLoop
from lmigen.designs.everyday.loops import observer_loop
from lmigen.designs.everyday.mixed import Bound
from lmigen.designs.everyday.requirements import Requirements, split_inputs, split_last
from lmigen.designs.everyday.scaling import NONE, scaling_for
from lmigen.designs.everyday.uncertain import HOW_TO_DISCRETIZE, as_uncertain
from lmigen.designs.realization import Balanced, is_balanced
from lmigen.errors import ModelError
from lmigen.language.coordinates import System
from lmigen.language.declarations import Degree
from lmigen.law.builder import Law
from lmigen.model import Model


def observer(
    plant: Any,
    goal: str = "stability",
    *,
    controls: int | None = None,
    measurements: int | None = None,
    scheduled: bool | Collection[Any] = False,
    decay: float | None = None,
    pole_radius: float | None = None,
    degree: Degree | None = None,
    polya: int = 0,
    within: float = 0,
    overshoot: float | None = None,
    pole_angle: float | None = None,
    channel: tuple[Any, Any] | None = None,
    bounds: Sequence[Bound] = (),
    realization: str = "given",
) -> Model:
    """Design the gain L of a state observer, either constant or scheduled.

    The observer runs a copy of the plant on the known inputs u, and corrects it with the measurements y::

        dx̂/dt or x̂[k+1] = A x̂ + Bu u + L (y - Cy x̂ - Dyu u)

    The norms are from the noise w to the error in the outputs z, or in the state if the plant has no z.

    Parameters
    ----------
    plant : UncertainPlant or system
        From `uncertain_plant`, or a python-control or scipy.signal system. Its inputs are w, then u. Its
        outputs are z, then y.
    goal : {"stability", "decay", "hinf", "h2"}, default "stability"
        Any gain that makes the error vanish, its fastest decay, or the least H∞ or H2 norm. For a plant with
        no parameters, "h2" gives the Kalman filter.
    controls : int, optional
        How many of the plant's last inputs are u. By default, all are.
    measurements : int, optional
        How many of the plant's last outputs are y. By default, all are.
    scheduled : bool or list, default False
        True if all parameters are measured, or a list of those that are. It must cover each parameter in the
        copy of the plant. For a parameter that is not measured exactly, use `lpv_filter`.
    decay, pole_radius, pole_angle, overshoot : float, optional
        Limits on the dynamics of the error, as for `state_feedback`.
    degree : int or dict, optional
        The degree of the Lyapunov matrix in the parameters, with the default of `state_feedback`.
    polya : int, default 0
        The Pólya level. Raising it, or the degree, gives a larger problem that may have a better answer.
    within : float, default 0
        The share of the best norm or decay to give up, such as 0.01, for a smaller and sturdier gain.
    channel : (inputs, outputs), optional
        The entries of w and of z for the goal's norm, as two lists that count from 0. None stands for all.
    bounds : list of Bound, optional
        Other norms to keep below their limits.
    realization : {"given", "balanced"}, default "given"
        "balanced" runs the observer on the state T⁻¹ x, which is far less sensitive to rounding in float32.
        The law still outputs the plant's own x. The gain and the overshoot are those of the balanced state,
        and T is one more output.

    Returns
    -------
    Model
        Its output `gain` is L. A scheduled L is G⁻¹ Z, and the outputs are then `Z` and `G`. The other
        outputs are those of `state_feedback`. Only a discrete observer has an update law, and so C.

    Examples
    --------
    The Kalman filter of a random walk, with process noise and sensor noise of variance 1:

    >>> from lmigen import designs
    >>> plant = designs.uncertain_plant(A=[[1]], B=[[1, 0]], C=[[1]], D=[[0, 1]], time="discrete")
    >>> result = designs.observer(plant, "h2", controls=0).solve()
    >>> print(result.outputs["gain"].round(2))
    [[0.62]]
    """
    plant, to_own_state = as_uncertain(plant), None
    if is_balanced(realization):
        new = Balanced([System(A, B, C) for A, B, C, _ in plant.samples()], plant.time == "continuous")
        plant, to_own_state = replace(plant, A=new.A(plant.A), B=new.B(plant.B), C=new.C(plant.C)), new.T
    declared = DeclaredPlant("observer", "An observer of the state.", plant)
    m, data, unused, n = declared.model, declared.data, declared.unused, declared.states
    w, u = split_inputs(declared, controls, least=0)
    z, y = split_last(plant.C.shape[-2], measurements, "measurements", "outputs", least=1)
    feedthrough = plant.D[..., z, w] if z.stop else np.zeros((n, w.stop))
    required = Requirements(
        declared,
        goal,
        feedthrough,
        scheduled=scheduled,
        decay=decay,
        pole_radius=pole_radius,
        pole_angle=pole_angle,
        channel=channel,
        bounds=bounds,
        degree=degree,
        within=within,
        overshoot=overshoot,
    )
    copy = {"Bu": plant.B[..., u], "Cy": plant.C[..., y, :], "Dyu": plant.D[..., y, u]}
    copy |= {"Cz": plant.C[..., z, :], "Dzu": plant.D[..., z, u]}
    if hidden := set().union(*map(declared.parameters_in, [plant.A, *copy.values()])) - set(
        required.measured
    ):
        raise ModelError(
            "An observer runs a copy of the plant, and its error does not vanish unless it knows "
            f"{', '.join(sorted(hidden))}. If that is measured, pass scheduled=True. If not, design a "
            "robust filter with lpv_filter, or let the uncertainty enter as a disturbance w."
        )
    known = {
        name: data(name, M) for name, M in copy.items() if M.size and not (name[0] == "D" and is_zero(M))
    }
    if to_own_state is not None:
        known["Cx"] = data("Cx", to_own_state)
        m.output("T", known["Cx"])
    if required.norms:
        Dzw = data("Dzw", feedthrough)
        matrices = data("Bw", plant.B[..., w]), known.get("Cz", known.get("Cx", sp.Identity(n))), Dzw
    inputs, outputs = (w, z if z.stop else None) if required.norms else (NONE, y)
    scaling = scaling_for(declared, inputs, outputs, required.speeds, may_mix=not required.measured)
    T = scaling.to_state

    P, slack = required.storage("P")
    G = P if slack is None else slack
    L = m.matrix(unused("gain"), n, known["Cy"].shape[0], required.gain_degrees)
    Z = m.change_variable(unused("Z"), G * T**-1 * L, replaces=L, degree=required.gain_degrees)
    goals = Goals(declared, scaling, P, polya, slack)
    loop, noise = ClosedLoop(G * scaling.A(declared.A) - scaling.time * Z * known["Cy"] * T), {}
    if required.norms:
        noise = {"Bw": matrices[0], "Dzw": matrices[2], "Dyw": data("Dyw", plant.D[..., y, w])}
        Bw, Cz, Dzw = scaling.channel(*matrices)
        loop = ClosedLoop(loop.GA, G * Bw - scaling.time * scaling.disturbance * Z * noise["Dyw"], Cz, Dzw)
    required.impose(goals, loop)
    if required.has_overshoot:
        goals.overshoot(overshoot)

    if required.measured:
        m.output("Z", Z)
        m.output("G", G * T**-1)
    else:
        m.output("gain", L, advice=required.gain_advice)
    if declared.continuous:
        m.law().refuse(f"The observer is continuous, and only a discrete one has C. {HOW_TO_DISCRETIZE}")
    else:
        law = required.law()
        gain = T * G**-1 * Z if required.measured else law.constant("L", (G * T**-1) ** -1 * Z)
        _observe(law, declared, known, gain)
        observer_loop(required, scaling.in_plant_state(P), known | noise)
    error = "the balanced state's error inv(T) (x - x_hat)" if "Cx" in known else "the error x - x_hat"
    claims = required.in_words(error, f"the error in {'z' if z.stop else 'x'}")
    m.guarantee(f"For any known input{required.reading}, {claims}", time=declared.motion, kind=goal)
    return m


def _observe(law: Law, declared: DeclaredPlant, known: dict[str, Any], gain: Any) -> None:
    about = "the estimate, in balanced coordinates" if "Cx" in known else "the estimate"
    x = law.state(declared.unused("x"), declared.states, about)
    u = (
        law.input(declared.unused("u"), known["Bu"].shape[1], "the known input at this step")
        if "Bu" in known
        else None
    )
    y = law.input(declared.unused("y"), known["Cy"].shape[0], "the measurement at this step")

    def response(from_state: Any, from_input: str) -> Any:
        return from_state * x + known[from_input] * u if from_input in known else from_state * x

    if "Cz" in known:
        law.output(declared.unused("z"), response(known["Cz"], "Dzu"), "the estimate of z at this step")
    innovation = law.let(declared.unused("innovation"), y - response(known["Cy"], "Dyu"))
    law.set(x, response(declared.A, "Bu") + gain * innovation)
    estimate = known["Cx"] * x if "Cx" in known else x
    law.output(declared.unused("x"), estimate, "the estimate of the state at the next step")
