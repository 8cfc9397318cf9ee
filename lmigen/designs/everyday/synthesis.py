"""State feedback, with a constant or a scheduled gain."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from typing import Any

from lmigen.designs.everyday.declared import DeclaredPlant
from lmigen.designs.everyday.goals import Goals
from lmigen.designs.everyday.lemmas import ClosedLoop
from lmigen.designs.everyday.limits import Limits
from lmigen.designs.everyday.loops import feedback_loop
from lmigen.designs.everyday.mixed import Bound
from lmigen.designs.everyday.requirements import Requirements, split_inputs
from lmigen.designs.everyday.scaling import ALL, NONE, UNSCALED, scaling_for
from lmigen.designs.everyday.uncertain import as_uncertain
from lmigen.language.declarations import Degree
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
    """Design the gain K of the state feedback u = -K x, either constant or scheduled.

    The plant has the disturbances w, the controls u, and the outputs z that should stay small::

        dx/dt or x[k+1] = A x + Bw w + Bu u
                      z = Cz x + Dzw w + Dzu u

    Parameters
    ----------
    plant : UncertainPlant or system
        From `uncertain_plant`, or a python-control or scipy.signal system. Its inputs are w, then u.
    goal : {"stability", "decay", "hinf", "h2"}, default "stability"
        Any stabilizing gain, the fastest decay, or the least H∞ or H2 norm from w to z. For a plant with no
        parameters, "h2" gives the LQR.
    controls : int, optional
        How many of the plant's last inputs are u. By default, all are.
    scheduled : bool or list, default False
        True if K may depend on all parameters, or a list of those that it may depend on. Each needs a stated
        rate in the plant, even if that is 0. K is robust to the other parameters.
    decay : float, optional
        A decay to meet as well as the goal. In continuous time it is a rate, and in discrete time a factor
        for each step, between 0 and 1.
    pole_radius : float, optional
        In continuous time, the largest size of a closed-loop pole. This keeps the gain moderate, and the
        goal "decay" needs it.
    degree : int or dict, optional
        The degree of the Lyapunov matrix in the parameters. In discrete time the default is 1. In continuous
        time it is 1 in the scheduled parameters, and 0 in the others.
    polya : int, default 0
        The Pólya level. Raising it, or the degree, gives a larger problem that may have a better answer.
    within : float, default 0
        The share of the best norm or decay to give up, such as 0.01, for a smaller and sturdier gain.
    overshoot : float, optional
        The largest factor by which the size of the state may rise before it decays.
    pole_angle : float, optional
        In continuous time, the largest angle in radians between a closed-loop pole and the negative axis.
    channel : (inputs, outputs), optional
        The entries of w and of z for the goal's norm, as two lists that count from 0. None stands for all.
    bounds : list of Bound, optional
        Other norms to keep below their limits.
    input_limits : float or list, optional
        The largest size of each control. The design then finds the largest ellipsoid x'Q⁻¹x ≤ 1 from which
        the state returns to rest within those limits, and its C saturates. Leave out `goal`, `bounds` and
        `degree`.
    state_limits : float or list, optional
        With `input_limits`, the largest size of each state in that ellipsoid. An entry may be `math.inf`.

    Returns
    -------
    Model
        Its output `gain` is K. A scheduled K is Z G⁻¹, so the outputs are then `Z` and `G`, and
        ``result.evaluate("gain", at=...)`` gives K at a point. A norm as the goal adds `gamma`, a decay adds
        `overshoot`, the goal "decay" adds `decay`, and `input_limits` adds `Q`.

    Examples
    --------
    One gain for a pendulum whose stiffness is only known to lie between 1 and 4:

    >>> import numpy as np
    >>> import sympy as sp
    >>> from lmigen import designs
    >>> k = sp.Symbol("k")
    >>> plant = designs.uncertain_plant(
    ...     [[0, 1], [k, -0.2]], [0, 1], time="continuous", parameters={k: (1, 4)}
    ... )
    >>> result = designs.state_feedback(plant, decay=1, pole_radius=10).solve()
    >>> result.status
    'certified'
    >>> A, B, _, _ = plant.at({k: 3})
    >>> poles = np.linalg.eigvals(A - B @ result.outputs["gain"])
    >>> print(poles.real.max() < -1)
    True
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
        if slack is None or scaling.coordinates is None:
            gain = Z * G**-1 * scaling.from_state
        else:  # storing T G saves the step a product, but only a full G can be checked again from it
            gain = Z * law.constant(unused("G"), T * G) ** -1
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
