"""What can be proved of a plant as it is: stability, a decay rate, and bounds on its gain."""

from __future__ import annotations

from typing import Any

import numpy as np

from lmigen.designs.everyday import wording
from lmigen.designs.everyday.declared import DeclaredPlant
from lmigen.designs.everyday.goals import Goals
from lmigen.designs.everyday.lemmas import ClosedLoop
from lmigen.designs.everyday.scaling import ALL, NONE, Scaling, scaling_for
from lmigen.designs.everyday.uncertain import as_uncertain
from lmigen.errors import ModelError
from lmigen.language.declarations import Degree
from lmigen.model import Model

PAST_THE_POLE = 1.01


def stability(plant: Any, *, degree: Degree = 1, polya: int = 0) -> Model:
    """Prove that a plant is exponentially stable for all values and rates of its parameters.

    The model looks for a Lyapunov function x'Px, with P > 0 and::

        A'P + P A + dP/dt < 0        in continuous time
        A'P[k+1] A - P[k] < 0        in discrete time

    Parameters
    ----------
    plant : UncertainPlant or system
        From `uncertain_plant`, or a python-control system, a scipy.signal system or a sympy transfer
        function.
    degree : int or dict, default 1
        The degree of P as a polynomial in the parameters. A dict gives one degree for each parameter.
        Degree 0 is quadratic stability, which holds at any rate.
    polya : int, default 0
        The Pólya level. Raising it, or the degree, gives a larger problem that may prove more.

    Returns
    -------
    Model
        Its output is `P`. The status "infeasible" means that no proof was found at this degree, and not that
        the plant is unstable.

    Examples
    --------
    >>> import sympy as sp
    >>> from lmigen import designs
    >>> k = sp.Symbol("k")
    >>> plant = designs.uncertain_plant([[0, 1], [-k, -1]], time="continuous", parameters={k: (1, 4)})
    >>> designs.stability(plant).solve().status
    'certified'
    """
    declared = DeclaredPlant("stability", "Robust stability.", as_uncertain(plant).for_analysis())
    goals, loop = _open_loop(declared, scaling_for(declared, NONE, NONE), degree, polya)
    goals.stable(loop)
    declared.model.guarantee("The plant is exponentially stable", time=declared.motion, kind="stability")
    return declared.model


def decay_rate(plant: Any, *, degree: Degree = 1, polya: int = 0, overshoot: float | None = None) -> Model:
    """Find the fastest decay of the state that can be proved.

    With c the overshoot, the result proves::

        |x(t)| <= c exp(-decay t) |x(0)|        in continuous time, where a larger decay is faster
        |x[k]| <= c decay^k |x[0]|              in discrete time, where a smaller decay is faster

    Parameters
    ----------
    plant : UncertainPlant or system
        From `uncertain_plant`, or a python-control system, a scipy.signal system or a sympy transfer
        function.
    degree : int or dict, default 1
        The degree of the Lyapunov matrix in the parameters. A dict gives one degree for each parameter.
    polya : int, default 0
        The Pólya level. Raising it, or the degree, gives a larger problem that may prove a faster decay.
    overshoot : float, optional
        The largest c to allow. Without a limit, c can be in the millions near the fastest decay.

    Returns
    -------
    Model
        Its outputs are `decay`, `overshoot` and the Lyapunov matrix `P`.

    Examples
    --------
    This plant has its poles at -1 and -2.

    >>> from lmigen import designs
    >>> plant = designs.uncertain_plant([[0, 1], [-2, -3]], time="continuous")
    >>> round(designs.decay_rate(plant).solve().outputs["decay"], 2)
    1.0
    """
    declared = DeclaredPlant(
        "decay_rate", "The guaranteed decay of the state.", as_uncertain(plant).for_analysis()
    )
    scaling = scaling_for(declared, NONE, NONE)
    goals, loop = _open_loop(declared, scaling, degree, polya)
    # Parameters may stand still, so no decay beats the slowest pole. The search ends a little past it.
    poles = np.linalg.eigvals([A for A, *_ in declared.plant.samples()])
    if declared.continuous:
        limit = -PAST_THE_POLE * poles.real.max()
        limit = limit if limit > 0 else float(1 / scaling.time)
    else:
        limit = 1 - PAST_THE_POLE * (1 - abs(poles).max())
        limit = limit if 0 < limit < 1 else 0.0
    goals.fastest_decay(loop, limit)
    goals.overshoot(overshoot)
    claim = f"The state {wording.decays(declared, '{decay}')}"
    declared.model.guarantee(claim, time=declared.motion, kind="decay")
    return declared.model


def hinf_bound(plant: Any, *, degree: Degree = 1, polya: int = 0) -> Model:
    """Find the least provable bound on the H∞ norm, from all inputs w to all outputs z.

    The result proves that the plant is stable, and that from rest ‖z‖₂ ≤ gamma ‖w‖₂. That also holds while
    the parameters move at their stated rates.

    Parameters
    ----------
    plant : UncertainPlant or system
        From `uncertain_plant`, or a python-control system, a scipy.signal system or a sympy transfer
        function. It needs inputs and outputs.
    degree : int or dict, default 1
        The degree of the Lyapunov matrix in the parameters. A dict gives one degree for each parameter.
    polya : int, default 0
        The Pólya level. Raising it, or the degree, gives a larger problem that may prove a lower bound.

    Returns
    -------
    Model
        Its outputs are the bound `gamma` and the Lyapunov matrix `P`.

    Examples
    --------
    The gain of 1 / (s + a) is largest at zero frequency, where it is 1 / a.

    >>> import sympy as sp
    >>> from lmigen import designs
    >>> s, a = sp.symbols("s a")
    >>> plant = designs.uncertain_plant(1 / (s + a), parameters={a: (0.5, 2)})
    >>> round(designs.hinf_bound(plant).solve().outputs["gamma"], 2)
    2.0
    """
    return _norm_bound("hinf", "A bound on the energy gain.", plant, degree, polya)


def h2_bound(plant: Any, *, degree: Degree = 1, polya: int = 0) -> Model:
    """Find the least provable bound on the H2 norm, from all inputs w to all outputs z.

    The result proves that the plant is stable, and that under unit white noise the root mean square of z is
    at most gamma. Parameters that move must not depend on that noise.

    Parameters
    ----------
    plant : UncertainPlant or system
        From `uncertain_plant`, or a python-control system, a scipy.signal system or a sympy transfer
        function. It needs inputs and outputs. In continuous time, its D must be zero.
    degree : int or dict, default 1
        The degree of the Lyapunov matrix in the parameters. A dict gives one degree for each parameter.
    polya : int, default 0
        The Pólya level. Raising it, or the degree, gives a larger problem that may prove a lower bound.

    Returns
    -------
    Model
        Its outputs are the bound `gamma` and the Lyapunov matrix `P`.

    Examples
    --------
    >>> import sympy as sp
    >>> from lmigen import designs
    >>> s = sp.Symbol("s")
    >>> round(designs.h2_bound(1 / (s + 2)).solve().outputs["gamma"], 2)
    0.5
    """
    return _norm_bound("h2", "A bound on the response to white noise.", plant, degree, polya)


def _norm_bound(norm: str, description: str, plant: Any, degree: Degree, polya: int) -> Model:
    plant = as_uncertain(plant).for_analysis()
    if not plant.D.size:
        raise ModelError("A norm needs inputs and outputs. Give the plant its B and C.")
    declared = DeclaredPlant(f"{norm}_bound", description, plant)
    declared.check_feedthrough(norm, plant.D)
    matrices = declared.data("B", plant.B), declared.data("C", plant.C), declared.data("D", plant.D)
    scaling = scaling_for(declared, ALL, ALL)
    B, C, D = scaling.channel(*matrices)
    goals, loop = _open_loop(declared, scaling, degree, polya)
    goals.least_norm(norm, ClosedLoop(loop.GA, goals.V.G * B, C, D))
    bound = wording.norm_bound(declared, norm, "from its inputs to its outputs")
    declared.model.guarantee(
        f"The plant is exponentially stable, and {bound}", time=declared.motion, kind=norm
    )
    return declared.model


def _open_loop(
    declared: DeclaredPlant, scaling: Scaling, degree: Degree, polya: int
) -> tuple[Goals, ClosedLoop]:
    P = declared.model.symmetric(declared.unused("P"), declared.states, declared.degrees(degree))
    declared.model.output("P", scaling.in_plant_state(P))
    goals = Goals(declared, scaling, P, polya)
    return goals, ClosedLoop(goals.V.G * scaling.A(declared.A))
