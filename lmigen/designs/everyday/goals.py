"""Each goal as constraints, an objective and outputs of a design's model."""

from __future__ import annotations

import math
from typing import Any

import sympy as sp

from lmigen.designs.everyday import lemmas
from lmigen.designs.everyday.declared import DeclaredPlant
from lmigen.designs.everyday.lemmas import ClosedLoop, Lyapunov
from lmigen.designs.everyday.scaling import Scaling


class Goals:
    """For one Lyapunov matrix P. `transposed` is for state feedback, where V = x'P⁻¹x."""

    def __init__(
        self,
        declared: DeclaredPlant,
        scaling: Scaling,
        P: Any,
        polya: int,
        slack: Any = None,
        *,
        transposed: bool = False,
    ) -> None:
        self.declared, self.scaling, self.polya, self.P, self.transposed = (
            declared,
            scaling,
            polya,
            P,
            transposed,
        )
        self.model = m = declared.model
        if declared.continuous:
            m.positive(P, name="storage", polya=polya)
            P_dot = (-1 if transposed else 1) * scaling.time * m.diff(P)
            epsilon = None if slack is None else m.line_search(declared.unused("epsilon"), (1e-3, 10), 0.4)
            self.V = Lyapunov(P, P_dot=P_dot, slack=slack, epsilon=epsilon)
        else:
            now, then = (m.next(P), P) if transposed else (P, m.next(P))
            self.V = Lyapunov(now, P_next=then, slack=slack, small_steps=scaling.small_steps)

    def stable(self, loop: ClosedLoop) -> None:
        self.model.negative(
            lemmas.bounded_real(self.V, ClosedLoop(loop.GA)), name="stability", polya=self.polya
        )

    def decays(self, loop: ClosedLoop, decay: Any) -> None:
        """At a rate in continuous time, or by a factor for each step: a number, or a bisection's scalar."""
        decay = decay if isinstance(decay, sp.Basic) else sp.Rational(decay)
        lemma = lemmas.bounded_real(self.V, ClosedLoop(loop.GA), decay=self.scaling.time * decay)
        self.model.negative(lemma, name="decay", polya=self.polya)

    def fastest_decay(self, loop: ClosedLoop, limit: float, within: float = 0) -> None:
        """`limit` is a decay that cannot be beaten."""
        m, name = self.model, self.declared.unused("decay")
        if self.declared.continuous:
            m.maximize(decay := m.bisection(name, (0, limit)), within)
        else:
            m.minimize(decay := m.bisection(name, (limit, 1)), within)
        m.output("decay", decay)
        self.decays(loop, decay)

    def overshoot(self, at_most: float | None) -> None:
        self.model.overshoot(self.P, at_most, coordinates=self.scaling.coordinates, inverse=self.transposed)

    def poles_within(self, loop: ClosedLoop, radius: float) -> None:
        disk = lemmas.disk(self.V, loop, sp.Rational(radius) * self.scaling.time)
        self.model.positive(disk, name="pole_radius", polya=self.polya)

    def poles_in_sector(self, loop: ClosedLoop, angle: float) -> None:
        angle *= 1 - 1e-12  # more than the rounding in its sine and cosine
        sector = lemmas.sector(loop, sp.Rational(math.sin(angle)), sp.Rational(math.cos(angle)))
        self.model.negative(sector, name="pole_angle", polya=self.polya)

    def least_norm(self, norm: str, loop: ClosedLoop, within: float = 0, is_mixed: bool = False) -> None:
        """Minimize the bound `gamma` on the norm "hinf" or "h2". Either implies stability.

        If it `is_mixed` with bounds on other norms, P must have one scale in all of them.
        """
        m = self.model
        if norm == "hinf" and not is_mixed:
            gamma = m.scalar(self.declared.unused("gamma"))
            m.negative(
                lemmas.bounded_real(self.V, loop, self._unit * gamma), "bounded_real", polya=self.polya
            )
            m.minimize(gamma, within)
        else:
            square = m.scalar(self.declared.unused("variance" if norm == "h2" else "gamma_squared"))
            self.norm_below(norm, loop, square)
            m.minimize(square, (1 + within) ** 2 - 1)
            gamma = sp.sqrt(square)
        m.output("gamma", gamma)

    def norm_below(self, norm: str, loop: ClosedLoop, square: Any, suffix: str = "") -> None:
        """The norm is below the root of `square`."""
        m, polya, square = self.model, self.polya, self._unit**2 * square
        if norm == "hinf":
            m.negative(
                lemmas.bounded_real(self.V, loop, square, squared=True), f"bounded_real{suffix}", polya=polya
            )
            return
        W = m.symmetric(self.declared.unused(f"W{suffix}"), loop.GB.shape[1], degree=1)
        m.negative(
            lemmas.bounded_real(self.V, ClosedLoop(loop.GA, C=loop.C)), f"gramian{suffix}", polya=polya
        )
        m.positive(lemmas.covariance(self.V, loop, W), f"covariance{suffix}", polya=polya)
        m.positive(self.scaling.time * square - sp.trace(W), f"trace{suffix}")

    @property
    def _unit(self) -> Any:
        return self.scaling.disturbance * self.scaling.error
