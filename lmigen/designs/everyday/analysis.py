"""What can be proved of a plant as it is: stability, a decay rate, and bounds on its gain.

`degree` is that of the Lyapunov matrix, as an int or a dict by parameter, and `polya` the Polya level.
Raising either may prove more.
"""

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
    """Robust stability. The output `P` gives the Lyapunov function x'Px."""
    declared = DeclaredPlant("stability", "Robust stability.", as_uncertain(plant).for_analysis())
    goals, loop = _open_loop(declared, scaling_for(declared, NONE, NONE), degree, polya)
    goals.stable(loop)
    declared.model.guarantee("The plant is exponentially stable", time=declared.motion, kind="stability")
    return declared.model


def decay_rate(plant: Any, *, degree: Degree = 1, polya: int = 0, overshoot: float | None = None) -> Model:
    """The fastest provable `decay`: a rate in continuous time, a factor for each step in discrete.

    The output `overshoot` is the multiple of that decay which bounds the state. The option limits it.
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
    """A bound `gamma` on the H-infinity norm, which is the energy gain if parameters move."""
    return _norm_bound("hinf", "A bound on the energy gain.", plant, degree, polya)


def h2_bound(plant: Any, *, degree: Degree = 1, polya: int = 0) -> Model:
    """A bound `gamma` on the H2 norm: the root mean square of the output under unit white noise."""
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
