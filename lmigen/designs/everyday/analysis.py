"""What can be proved of a plant as it is: stability, a decay rate, and bounds on its gain.

`degree` is that of the Lyapunov matrix, as an int or a dict by parameter, and `polya` the Polya level.
Raising either may prove more.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from lmigen.designs.everyday.lyapunov import Lyapunov
from lmigen.designs.everyday.setting import ALL, NONE, Setting
from lmigen.designs.everyday.uncertain import as_uncertain
from lmigen.errors import ModelError
from lmigen.language.declarations import Degree
from lmigen.model import Model


def stability(plant: Any, *, degree: Degree = 1, polya: int = 0) -> Model:
    """Robust stability. The output `P` gives the Lyapunov function x'Px."""
    s = Setting("stability", "Robust stability.", as_uncertain(plant))
    s.rescale(NONE, NONE)
    V, GA = _lyapunov(s, degree, polya)
    V.stable(GA)
    return s.promising("The plant is exponentially stable")


def decay_rate(plant: Any, *, degree: Degree = 1, polya: int = 0) -> Model:
    """The fastest provable `decay`: a rate in continuous time, a factor for each step in discrete."""
    s = Setting("decay_rate", "The guaranteed decay of the state.", as_uncertain(plant))
    s.rescale(NONE, NONE)
    V, GA = _lyapunov(s, degree, polya)
    # Parameters may stand still, so no decay beats the slowest pole. The search ends a little past it.
    poles = np.linalg.eigvals([A for A, *_ in s.plant.samples()])
    margin = 1.01 * (-poles.real.max() if s.continuous else 1 - abs(poles).max())
    if s.continuous:
        limit = margin if margin > 0 else float(1 / s.time_unit)
    else:
        limit = 1 - margin if 0 < 1 - margin < 1 else 0.0
    return s.promising(f"The state {V.fastest_decay(GA, limit)}")


def hinf_bound(plant: Any, *, degree: Degree = 1, polya: int = 0) -> Model:
    """A bound `gamma` on the H-infinity norm, which is the energy gain if parameters move."""
    return _norm_bound("hinf", "A bound on the energy gain.", plant, degree, polya)


def h2_bound(plant: Any, *, degree: Degree = 1, polya: int = 0) -> Model:
    """A bound `gamma` on the H2 norm: the root mean square of the output under unit white noise."""
    return _norm_bound("h2", "A bound on the response to white noise.", plant, degree, polya)


def _norm_bound(norm: str, description: str, plant: Any, degree: Degree, polya: int) -> Model:
    plant = as_uncertain(plant)
    if not plant.D.size:
        raise ModelError("A norm needs inputs and outputs. Give the plant its B and C.")
    s = Setting(f"{norm}_bound", description, plant)
    s.check_feedthrough(norm, plant.D)
    matrices = s.data("B", plant.B), s.data("C", plant.C), s.data("D", plant.D)
    s.rescale(ALL, ALL)
    B, C, D = s.scaled_channel(*matrices)
    V, GA = _lyapunov(s, degree, polya)
    bound = V.norm(norm, GA, V.G * B, C, D, "from its inputs to its outputs")
    return s.promising(f"The plant is exponentially stable, and {bound}")


def _lyapunov(s: Setting, degree: Degree, polya: int) -> tuple[Lyapunov, Any]:
    P = s.model.symmetric(s.free("P"), s.states, s.degrees(degree))
    s.model.output("P", s.in_plant_state(P))
    V = Lyapunov(s, P, polya)
    return V, V.G * s.into_state(s.A) * s.T
