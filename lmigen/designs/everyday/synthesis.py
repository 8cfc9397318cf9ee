"""State feedback and its dual, the observer, with a constant or a scheduled gain."""

from __future__ import annotations

from collections.abc import Collection
from typing import Any

import numpy as np
import sympy as sp

from lmigen.designs.everyday.loops import feedback_loop, observer_loop
from lmigen.designs.everyday.lyapunov import Lyapunov
from lmigen.designs.everyday.setting import ALL, NONE, Setting, is_zero
from lmigen.designs.everyday.uncertain import as_uncertain
from lmigen.designs.everyday.wishes import NORMS, Wishes
from lmigen.errors import ModelError
from lmigen.language.declarations import Degree
from lmigen.language.law.builder import Law
from lmigen.language.values import whole_number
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
) -> Model:
    """The law u = -K x for a `goal`: "stability", the fastest "decay", or the least "hinf" or "h2" norm.

    The last `controls` inputs are u, and the norms are from the other inputs w to all the outputs z.
    `scheduled` is True, or lists the parameters that K may read. `decay` is one to meet as well as the goal.
    `pole_radius` keeps the poles of a continuous loop within a disk, and so keeps the gain moderate.
    `within` gives up that share of the best norm or decay, such as 0.01, for a smaller and sturdier gain.

    The output `gain` is K. A scheduled K is Z G⁻¹, with outputs `Z` and `G`, and
    `result.evaluate("gain", at=...)` gives its value.
    """
    plant = as_uncertain(plant)
    s = Setting("state_feedback", "State feedback u = -K x.", plant)
    m, wishes = s.model, Wishes(s, goal, scheduled, decay, pole_radius, degree, within)
    w, u = _inputs(s, controls, goal, least=1)
    Bu = s.data("Bu", plant.B[..., u])
    if goal in NORMS:
        if not plant.C.size:
            raise ModelError(f"The goal {goal!r} needs outputs to keep small. Give the plant its C and D.")
        s.check_feedthrough(goal, plant.D[..., w])
        matrices = s.data("Bw", plant.B[..., w]), s.data("Cz", plant.C), s.data("Dzw", plant.D[..., w])
    inputs, outputs = (w, ALL) if goal in NORMS else (u, NONE)
    s.rescale(inputs, outputs, wishes.speeds, may_mix=not wishes.measured)

    Q, slack = wishes.storage("Q")
    G = Q if slack is None else slack
    K = m.matrix(s.free("gain"), Bu.shape[1], s.states)
    Z = m.change_variable(s.free("Z"), K * s.T * G, replaces=K, degree=wishes.gain_degrees)
    V = Lyapunov(s, Q, polya, None if slack is None else slack.T, transposed=True)
    loop = [(s.into_state(s.A) * s.T * G - s.into_state(Bu) * Z).T]
    if goal in NORMS:
        Bw, Cz, Dzw = s.scaled_channel(*matrices)
        Dzu = s.output_unit * s.data("Dzu", plant.D[..., u])
        loop += [(Cz * G - Dzu * Z).T, Bw.T, Dzw.T]
    claims = wishes.require(V, loop, "the state", "from w to z")

    law = wishes.law()
    x = law.input(s.free("x"), s.states, "the state")
    if wishes.measured:
        m.output("Z", Z)
        m.output("G", s.T * G)
        gain = Z * G**-1 * s.T_inv
    else:
        m.output("gain", K)
        gain = law.constant("K", Z * (s.T * G) ** -1)
    law.output(s.free("u"), -gain * x, "the control")
    feedback_loop(wishes, Q)
    how = " applied continuously (sampling and delay are not covered)" if s.continuous else ""
    return s.promising(f"With u = -K x{how}{wishes.reading}, {claims}")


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
) -> Model:
    """The gain L of the observer dx̂/dt or x̂[k+1] = A x̂ + Bu u + L (y - Cy x̂ - Dyu u).

    The last `controls` inputs are the known u, and the others the noise w. The last `measurements` outputs
    are y. The norms are from w to the error in the other outputs z, or in the state if there are none. The
    observer runs a copy of the plant, so `scheduled` must cover every parameter in that copy.

    The rest is as for `state_feedback`. A scheduled L is G⁻¹ Z. A discrete observer has an update law.
    """
    plant = as_uncertain(plant)
    s = Setting("observer", "An observer of the state.", plant)
    m, wishes = s.model, Wishes(s, goal, scheduled, decay, pole_radius, degree, within)
    w, u = _inputs(s, controls, goal, least=0)
    z, y = _split(plant.C.shape[-2], measurements, "measurements", "outputs", least=1)
    copy = {"Bu": plant.B[..., u], "Cy": plant.C[..., y, :], "Dyu": plant.D[..., y, u]}
    copy |= {"Cz": plant.C[..., z, :], "Dzu": plant.D[..., z, u]}
    if hidden := set().union(*map(s.parameters_in, [plant.A, *copy.values()])) - set(wishes.measured):
        raise ModelError(
            "An observer runs a copy of the plant, and its error does not vanish unless it knows "
            f"{', '.join(sorted(hidden))}. If that is measured, pass scheduled=True. If not, design a "
            "robust filter with lpv_filter, or let the uncertainty enter as a disturbance w."
        )
    known = {
        name: s.data(name, M) for name, M in copy.items() if M.size and not (name[0] == "D" and is_zero(M))
    }
    if goal in NORMS:
        s.check_feedthrough(goal, plant.D[..., z, w])
        Cz = known.get("Cz", sp.Identity(s.states))
        Dzw = s.data("Dzw", plant.D[..., z, w] if z.stop else np.zeros((s.states, w.stop)))
        matrices = s.data("Bw", plant.B[..., w]), Cz, Dzw
    inputs, outputs = (w, z if z.stop else None) if goal in NORMS else (NONE, y)
    s.rescale(inputs, outputs, wishes.speeds, may_mix=not wishes.measured)

    P, slack = wishes.storage("P")
    G = P if slack is None else slack
    L = m.matrix(s.free("gain"), s.states, known["Cy"].shape[0])
    Z = m.change_variable(s.free("Z"), G * s.T**-1 * L, replaces=L, degree=wishes.gain_degrees)
    V = Lyapunov(s, P, polya, slack)
    loop = [G * s.into_state(s.A) * s.T - s.time_unit * Z * known["Cy"] * s.T]
    if goal in NORMS:
        Bw, Cz, Dzw = s.scaled_channel(*matrices)
        Dyw = s.time_unit * s.input_unit * s.data("Dyw", plant.D[..., y, w])
        loop += [G * Bw - Z * Dyw, Cz, Dzw]
    claims = wishes.require(
        V, loop, "the error x - x_hat", f"from w to the error in {'z' if z.stop else 'x'}"
    )

    if wishes.measured:
        m.output("Z", Z)
        m.output("G", G * s.T**-1)
    else:
        m.output("gain", L)
    if not s.continuous:
        law = wishes.law()
        gain = s.T * G**-1 * Z if wishes.measured else law.constant("L", (G * s.T**-1) ** -1 * Z)
        _observe(law, s, known, gain)
        observer_loop(wishes, P, known)
    return s.promising(f"For any known input{wishes.reading}, {claims}")


def _observe(law: Law, s: Setting, known: dict[str, Any], gain: Any) -> None:
    x = law.state(s.free("x"), s.states, "the estimate")
    u = (
        law.input(s.free("u"), known["Bu"].shape[1], "the known input at this step")
        if "Bu" in known
        else None
    )
    y = law.input(s.free("y"), known["Cy"].shape[0], "the measurement at this step")

    def response(from_state: Any, from_input: str) -> Any:
        return from_state * x + known[from_input] * u if from_input in known else from_state * x

    if "Cz" in known:
        law.output(s.free("z"), response(known["Cz"], "Dzu"), "the estimate of z at this step")
    innovation = law.let(s.free("innovation"), y - response(known["Cy"], "Dyu"))
    law.set(x, response(s.A, "Bu") + gain * innovation)
    law.output(s.free("x"), x, "the estimate of the state at the next step")


def _inputs(s: Setting, controls: int | None, goal: str, least: int) -> tuple[slice, slice]:
    w, u = _split(s.plant.B.shape[-1], controls, "controls", "inputs", least)
    if goal in NORMS and not w.stop:
        raise ModelError(
            f"The goal {goal!r} needs a disturbance w. List its columns first in B and D, "
            "and give the number of the other inputs as controls=."
        )
    return w, u


def _split(total: int, last: int | None, option: str, what: str, least: int) -> tuple[slice, slice]:
    if total < least:
        raise ModelError(f"The plant has no {what}. Give it {'B' if what == 'inputs' else 'C'}.")
    count = total if last is None else whole_number(last, f"`{option}`", least)
    if count > total:
        raise ModelError(f"`{option}` is {count}, but the number of the plant's {what} is {total}.")
    return slice(total - count), slice(total - count, total)
