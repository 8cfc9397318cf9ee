"""The options that state feedback and the observer share, checked and turned into constraints."""

from __future__ import annotations

import math
from collections.abc import Collection
from numbers import Real
from typing import Any

from lmigen.designs.everyday import wording
from lmigen.designs.everyday.declared import DeclaredPlant
from lmigen.designs.everyday.goals import Goals
from lmigen.designs.everyday.lemmas import ClosedLoop
from lmigen.errors import ModelError
from lmigen.language.declarations import Degree
from lmigen.language.values import share
from lmigen.law.builder import Law

NORMS = ("hinf", "h2")
GOALS = ("stability", "decay", *NORMS)


class Requirements:
    def __init__(
        self,
        declared: DeclaredPlant,
        goal: str,
        scheduled: bool | Collection[Any],
        decay: float | None,
        pole_radius: float | None,
        degree: Degree | None,
        within: float,
        overshoot: float | None,
    ) -> None:
        if goal not in GOALS:
            raise ModelError(f"There is no goal {goal!r}. Choose from: {', '.join(GOALS)}.")
        self.declared, self.goal, self.within = declared, goal, share(within, "`within`")
        self.overshoot, continuous = overshoot, declared.continuous
        self.decay = _positive(decay, "decay", math.inf if continuous else 1)
        self.radius = _positive(pole_radius, "pole_radius", math.inf)
        if goal == "decay" and self.decay:
            raise ModelError(
                'The goal "decay" finds the fastest decay. To meet a given one, leave the goal out.'
            )
        if self.radius and not continuous:
            raise ModelError(
                "`pole_radius` is for continuous time. In discrete time, `decay` bounds the poles."
            )
        if goal == "decay" and continuous and not self.radius:
            raise ModelError(
                "In continuous time, more gain can make the decay ever faster. Limit it with pole_radius=."
            )
        if self.decay and self.radius and self.decay >= self.radius:
            raise ModelError(
                f"No pole within {self.radius:g} can decay at {self.decay:g}. Raise `pole_radius`."
            )
        self.speeds = [self.decay, self.radius] if continuous else [1 - self.decay if self.decay else 0.0]

        self.measured = _measured(declared, scheduled)
        if degree is None:
            # Following a parameter that the gain does not read costs a line search in continuous time.
            degree = dict.fromkeys(self.measured, 1) if continuous else 1
        self.degrees = declared.degrees(degree)
        self.gain_degrees = {name: self.degrees.get(name, 1) for name in self.measured}
        self.reading = f" and with {', '.join(self.measured)} measured exactly" if self.measured else ""

    @property
    def gain_advice(self) -> str:
        options = "within=0.01 or pole_radius=" if self.declared.continuous else "within=0.01"
        return f"For a gain that can be used, pass {options}. In poor units, a large gain may be harmless."

    def storage(self, name: str) -> tuple[Any, Any]:
        """The Lyapunov matrix, and the slack G that divides the gain if that matrix cannot."""
        declared, m, n = self.declared, self.declared.model, self.declared.states
        P = m.symmetric(declared.unused(name), n, self.degrees)
        readable = {key: degree for key, degree in self.degrees.items() if key in self.measured}
        if not self.degrees or (declared.continuous and readable == self.degrees):
            return P, None
        return P, m.matrix(declared.unused("G"), n, n, readable)

    def impose(self, goals: Goals, loop: ClosedLoop) -> None:
        if self.goal == "decay":
            goals.fastest_decay(loop, self.radius, self.within)
        elif self.decay:
            goals.decays(loop, self.decay)
        elif self.goal == "stability":
            goals.stable(loop)
        if self.goal in NORMS:
            goals.least_norm(self.goal, loop, self.within)
        if self.radius:
            goals.poles_within(loop, self.radius)
        if self.goal == "decay" or self.decay or self.overshoot is not None:
            goals.overshoot(self.overshoot)

    def in_words(self, state: str, channel: str) -> str:
        declared = self.declared
        if self.goal == "decay" or self.decay:
            claims = [f"{state} {wording.decays(declared, repr(self.decay) if self.decay else '{decay}')}"]
        elif self.overshoot is not None:
            claims = [f"{state} decays exponentially when undisturbed, and {wording.OVERSHOOT}"]
        else:
            claims = [f"{state} decays exponentially when undisturbed"]
        if self.goal in NORMS:
            claims.append(wording.norm_bound(declared, self.goal, channel))
        if self.radius:
            claims.append(wording.pole_bound(declared, self.radius))
        return "; ".join(claims)

    def law(self) -> Law:
        """The model's update law, with the scheduling parameters as its first inputs."""
        law = self.declared.model.law()
        for name in self.measured:
            law.measure(name)
        return law


def _positive(value: Any, name: str, limit: float) -> float:
    """Zero stands for None."""
    if value is None:
        return 0.0
    if isinstance(value, bool) or not isinstance(value, Real) or not 0 < float(value) < limit:
        meaning = "a factor for each step, between 0 and 1" if limit == 1 else "a positive number"
        raise ModelError(f"`{name}` must be {meaning}, not {value!r}.")
    return float(value)


def _measured(declared: DeclaredPlant, scheduled: Any) -> list[str]:
    plant = declared.plant
    if isinstance(scheduled, bool):
        names = plant.parameters if scheduled else []
    else:
        listed = (
            scheduled if isinstance(scheduled, Collection) and not isinstance(scheduled, str) else [scheduled]
        )
        given = plant.by_name(dict.fromkeys(listed), "scheduled")
        names = [name for name in plant.parameters if name in given]
    for name in names:
        if name not in plant.rates:
            raise ModelError(
                f"A gain that is stable at each value of {name} may not be while {name} moves. Say how "
                "fast it can: give uncertain_plant a rate=, which may be 0 or math.inf."
            )
    return names
