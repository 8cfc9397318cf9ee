"""State feedback and its dual, the observer, with a constant or a scheduled gain."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from typing import Any

import numpy as np
import sympy as sp

from lmigen.designs.everyday.declared import DeclaredPlant, is_zero
from lmigen.designs.everyday.goals import Goals
from lmigen.designs.everyday.lemmas import ClosedLoop
from lmigen.designs.everyday.limits import Limits
from lmigen.designs.everyday.loops import feedback_loop, observer_loop
from lmigen.designs.everyday.mixed import Bound
from lmigen.designs.everyday.requirements import Requirements, split_inputs, split_last
from lmigen.designs.everyday.scaling import ALL, NONE, UNSCALED, scaling_for
from lmigen.designs.everyday.uncertain import as_uncertain
from lmigen.errors import ModelError
from lmigen.language.declarations import Degree
from lmigen.law.builder import Law
from lmigen.model import Model


def state_feedback(
    plant: Any,
    goal: str = "stability",
    *,
    controls: int | None = None,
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
    input_limits: Any = None,
    state_limits: Any = None,
) -> Model:
    """The law u = -K x for a `goal`: "stability", the fastest "decay", or the least "hinf" or "h2" norm.

    The last `controls` inputs are u, and the norms are from the other inputs w to all the outputs z.
    `scheduled` is True, or lists the parameters that K may read. `decay` is one to meet as well as the goal.
    `pole_radius` keeps the poles of a continuous loop within a disk, and so keeps the gain moderate.
    `within` gives up that share of the best norm or decay, such as 0.01, for a smaller and sturdier gain.
    `overshoot` limits the factor by which the state may rise before it decays. `pole_angle` keeps the poles
    within that many radians of the negative axis. `channel=(inputs, outputs)` picks the entries of w and z
    for the goal's norm, and `bounds` lists a `Bound` for each other norm to keep below a limit.
    `input_limits` bounds the size of each control. The design then finds the largest region of attraction
    x'Q⁻¹x ≤ 1 within `state_limits`, and its C saturates.

    The output `gain` is K. A scheduled K is Z G⁻¹, with outputs `Z` and `G`, and
    `result.evaluate("gain", at=...)` gives its value.
    """
    plant = as_uncertain(plant)
    declared = DeclaredPlant("state_feedback", "State feedback u = -K x.", plant)
    m, data, unused = declared.model, declared.data, declared.unused
    w, u = split_inputs(declared, controls, least=1)
    is_limited = input_limits is not None or state_limits is not None
    required = Requirements(
        declared,
        goal,
        plant.D[..., w],
        scheduled=scheduled,
        decay=decay,
        pole_radius=pole_radius,
        pole_angle=pole_angle,
        channel=channel,
        bounds=bounds,
        degree=0 if is_limited and degree is None else degree,
        within=within,
        overshoot=overshoot,
    )
    Bu = data("Bu", plant.B[..., u])
    if required.norms:
        matrices = data("Bw", plant.B[..., w]), data("Cz", plant.C), data("Dzw", plant.D[..., w])
    inputs, outputs = (w, ALL) if required.norms else (u, NONE)
    limits = Limits(required, Bu.shape[1], input_limits, state_limits) if is_limited else None
    if limits:  # the guarantee names Q, so Q must be in the plant's own state
        scaling = UNSCALED
    else:
        scaling = scaling_for(declared, inputs, outputs, required.speeds, may_mix=not required.measured)
    T = scaling.to_state

    Q, slack = required.storage("Q")
    G = Q if slack is None else slack
    K = m.matrix(unused("gain"), Bu.shape[1], declared.states, required.gain_degrees)
    Z = m.change_variable(unused("Z"), K * T * G, replaces=K, degree=required.gain_degrees)
    goals = Goals(declared, scaling, Q, polya, None if slack is None else slack.T, transposed=True)
    loop = ClosedLoop((scaling.A(declared.A) * G - scaling.B(Bu) * Z).T)
    if required.norms:
        Bw, Cz, Dzw = scaling.channel(*matrices)
        Dzu = scaling.error * data("Dzu", plant.D[..., u])
        loop = ClosedLoop(loop.GA, (Cz * G - Dzu * Z).T, Bw.T, Dzw.T)
    required.impose(goals, loop)
    if required.has_overshoot:
        goals.overshoot(overshoot)
    if limits:
        limits.impose(Q, Z, polya, required.within)

    law = required.law()
    x = law.input(unused("x"), declared.states, "the state")
    if required.measured:
        m.output("Z", Z)
        m.output("G", T * G)
        gain = Z * G**-1 * scaling.from_state
    else:
        m.output("gain", K, advice=required.gain_advice)
        gain = law.constant("K", Z * (T * G) ** -1)
    control = law.saturate(-gain * x, -limits.highest, limits.highest) if limits else -gain * x
    law.output(unused("u"), control, "the control")
    feedback_loop(required, scaling.in_plant_state(Q**-1), is_limited)
    how = " applied continuously (sampling and delay are not covered)" if declared.continuous else ""
    claims = (limits.in_words(Q) if limits else "") + required.in_words("the state", "z")
    if required.measured and goal == "hinf" and declared.continuous and not pole_radius:
        claims += " (with neither within nor pole_radius, the gain may be too large to use)"
    m.guarantee(f"With u = -K x{how}{required.reading}, {claims}", time=declared.motion, kind=goal)
    return m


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
) -> Model:
    """The gain L of the observer dx̂/dt or x̂[k+1] = A x̂ + Bu u + L (y - Cy x̂ - Dyu u).

    The last `controls` inputs are the known u, and the others the noise w. The last `measurements` outputs
    are y. The norms are from w to the error in the other outputs z, or in the state if there are none. The
    observer runs a copy of the plant, so `scheduled` must cover every parameter in that copy.

    The rest is as for `state_feedback`. A scheduled L is G⁻¹ Z. A discrete observer has an update law.
    """
    plant = as_uncertain(plant)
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
    if required.norms:
        Dzw = data("Dzw", feedthrough)
        matrices = data("Bw", plant.B[..., w]), known.get("Cz", sp.Identity(n)), Dzw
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
    if not declared.continuous:
        law = required.law()
        gain = T * G**-1 * Z if required.measured else law.constant("L", (G * T**-1) ** -1 * Z)
        _observe(law, declared, known, gain)
        observer_loop(required, scaling.in_plant_state(P), known | noise)
    claims = required.in_words("the error x - x_hat", f"the error in {'z' if z.stop else 'x'}")
    m.guarantee(f"For any known input{required.reading}, {claims}", time=declared.motion, kind=goal)
    return m


def _observe(law: Law, declared: DeclaredPlant, known: dict[str, Any], gain: Any) -> None:
    x = law.state(declared.unused("x"), declared.states, "the estimate")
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
    law.output(declared.unused("x"), x, "the estimate of the state at the next step")
