"""The options that state feedback and the observer share, checked and turned into constraints."""

from __future__ import annotations

import math
from collections.abc import Collection, Sequence
from numbers import Real
from typing import Any

from lmigen.designs.everyday.lyapunov import Lyapunov
from lmigen.designs.everyday.setting import Setting
from lmigen.errors import ModelError
from lmigen.language.declarations import Degree
from lmigen.language.law.builder import Law
from lmigen.language.values import share

NORMS = ("hinf", "h2")
GOALS = ("stability", "decay", *NORMS)


class Wishes:
    def __init__(
        self,
        setting: Setting,
        goal: str,
        scheduled: bool | Collection[Any],
        decay: float | None,
        pole_radius: float | None,
        degree: Degree | None,
        within: float,
    ) -> None:
        if goal not in GOALS:
            raise ModelError(f"There is no goal {goal!r}. Choose from: {', '.join(GOALS)}.")
        self.setting, self.goal, self.within = setting, goal, share(within, "`within`")
        continuous = setting.continuous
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

        self.measured = _measured(setting, scheduled)
        if degree is None:
            # Following a parameter that the gain does not read costs a line search in continuous time.
            degree = dict.fromkeys(self.measured, 1) if continuous else 1
        self.degrees = setting.degrees(degree)
        self.gain_degrees = {name: self.degrees.get(name, 1) for name in self.measured}
        self.reading = f" and with {', '.join(self.measured)} measured exactly" if self.measured else ""

    def storage(self, name: str) -> tuple[Any, Any]:
        """The Lyapunov matrix, and the slack G that divides the gain if that matrix cannot."""
        s, m = self.setting, self.setting.model
        P = m.symmetric(s.free(name), s.states, self.degrees)
        readable = {key: degree for key, degree in self.degrees.items() if key in self.measured}
        if not self.degrees or (s.continuous and readable == self.degrees):
            return P, None
        return P, m.matrix(s.free("G"), s.states, s.states, readable)

    def require(self, V: Lyapunov, loop: Sequence[Any], state: str, channel: str) -> str:
        """State the LMIs on (G·A) or (G·A, G·B, C, D), and return what they prove."""
        GA = loop[0]
        if self.goal == "decay":
            claims = [f"{state} {V.fastest_decay(GA, self.radius, self.within)}"]
        elif self.decay:
            claims = [f"{state} {V.decays(GA, self.decay)}"]
        else:
            claims = [f"{state} decays exponentially when undisturbed"]
            if self.goal == "stability":
                V.stable(GA)
        if self.goal in NORMS:
            claims.append(V.norm(self.goal, GA, loop[1], loop[2], loop[3], channel, self.within))
        if self.radius:
            V.poles_within(GA, self.radius)
            frozen = "with the parameters frozen, " * self.setting.moves
            claims.append(f"{frozen}no pole is larger than {self.radius!r}")
        elif self.goal == "hinf" and self.setting.continuous:
            claims[-1] += " (with no pole_radius, the gain that reaches this may be too large to use)"
        return "; ".join(claims)

    def law(self) -> Law:
        """The model's update law, with the scheduling parameters as its first inputs."""
        law = self.setting.model.law()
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


def _measured(setting: Setting, scheduled: Any) -> list[str]:
    plant = setting.plant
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
