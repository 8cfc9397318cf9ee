"""The LMIs that all the everyday designs share, and what each proves.

They are written once, for V = x'Px and a loop (A, B, C, D) of which only G·A and G·B need be linear in the
unknowns. That suits analysis and observers. State feedback uses them on the transposed loop with time
reversed, which proves the same for V = x'P⁻¹x.
"""

from __future__ import annotations

from typing import Any

import sympy as sp

from lmigen.designs.everyday.setting import Setting
from lmigen.language.blocks import STAR, block, he


class Lyapunov:
    """G is P, or in discrete time its next value, unless a `slack` takes its place.

    With a slack, P may depend on parameters that a gain must not. The methods state constraints; those that
    prove a figure return the words for it.
    """

    def __init__(
        self, setting: Setting, P: Any, polya: int, slack: Any = None, *, transposed: bool = False
    ) -> None:
        self.setting, self.P, self.polya, self.slack = setting, P, polya, slack
        self.model = m = setting.model
        if setting.continuous:
            self.change = (-1 if transposed else 1) * setting.time_unit * m.diff(P)
            self.after = P
            m.positive(P, name="storage", polya=polya)
            if slack is not None:
                self.epsilon = m.line_search(setting.free("epsilon"), (1e-3, 10), tolerance=0.4)
        else:
            self.before, self.after = (m.next(P), P) if transposed else (P, m.next(P))
        self.G = self.after if slack is None else slack
        # A lower bound on G P⁻¹ G', with the P that follows the step.
        self.pivot = self.after if slack is None else he(slack) - self.after

    def stable(self, GA: Any) -> None:
        self._decreases("stability", GA)

    def decays(self, GA: Any, decay: Any) -> str:
        """At a rate in continuous time, or by a factor for each step: a number, or a bisection's scalar."""
        self._decreases("decay", GA, decay=decay if isinstance(decay, sp.Basic) else sp.Rational(decay))
        shown = "{decay}" if isinstance(decay, sp.Basic) else repr(decay)
        envelope = f"exp(-{shown} t)" if self.setting.continuous else f"{shown}^n in n steps"
        return f"decays, when undisturbed, at least as fast as a multiple of {envelope}"

    def fastest_decay(self, GA: Any, limit: float, within: float = 0) -> str:
        """`limit` is a decay that cannot be beaten."""
        m, continuous = self.model, self.setting.continuous
        decay = m.bisection(self.setting.free("decay"), (0, limit) if continuous else (limit, 1))
        (m.maximize if continuous else m.minimize)(decay, within)
        m.output("decay", decay)
        return self.decays(GA, decay)

    def poles_within(self, GA: Any, radius: float) -> None:
        """In continuous time, with the parameters frozen."""
        r = sp.Rational(radius) * self.setting.time_unit
        disk = block([[r * self.P, STAR], [GA, r * self.pivot]])
        self.model.positive(disk, name="pole_radius", polya=self.polya)

    def norm(self, kind: str, GA: Any, GB: Any, C: Any, D: Any, channel: str, within: float = 0) -> str:
        """Minimize the bound `gamma` on the norm "hinf" or "h2". Either implies stability."""
        return (self._hinf if kind == "hinf" else self._h2)(GA, GB, C, D, channel, within)

    def _hinf(self, GA: Any, GB: Any, C: Any, D: Any, channel: str, within: float) -> str:
        s, m = self.setting, self.model
        gamma = m.scalar(s.free("gamma"))
        level = s.input_unit * s.output_unit * gamma
        self._decreases("bounded_real", GA, [[GB.T if s.continuous else 0, -level], [C, D, -level]], GB)
        m.minimize(gamma, within)
        m.output("gamma", gamma)
        if s.moves:
            return f"from rest, the energy gain (induced 2-norm) {channel} is at most {{gamma}}"
        return f"the H-infinity norm {channel} is at most {{gamma}}"

    def _h2(self, GA: Any, GB: Any, C: Any, D: Any, channel: str, within: float) -> str:
        """In continuous time, D must be zero."""
        s, m = self.setting, self.model
        variance = m.scalar(s.free("variance"))
        W = m.symmetric(s.free("W"), GB.shape[1], degree=1)
        self._decreases("gramian", GA, [[C, -1]])
        rows = [[W], [GB, self.pivot]] + ([] if s.continuous else [[D, 0, 1]])
        m.positive(_mirrored(rows), name="covariance", polya=self.polya)
        m.positive(s.time_unit * (s.input_unit * s.output_unit) ** 2 * variance - sp.trace(W), name="trace")
        m.minimize(variance, (1 + within) ** 2 - 1)
        m.output("gamma", sp.sqrt(variance))
        if s.moves:
            # A time-varying system has no one H2 norm. This meaning holds for the transposed loop too.
            return (
                f"from rest, the gain {channel} for unit white noise that is independent of the parameters "
                "is at most {gamma}, as a root mean square over the noise and over time"
            )
        return f"the H2 norm {channel} is at most {{gamma}}"

    def _decreases(
        self, name: str, GA: Any, ports: list[list[Any]] | None = None, GB: Any = None, decay: Any = None
    ) -> None:
        """The change in V, bordered by the rows in `ports`. With GB, the first of them is the input's."""
        s, ports = self.setting, ports or []
        border = [] if GB is None else [GB]
        gap = [0] * (len(ports) - len(border))
        if s.continuous:
            corner = self.change + he(GA)
            rows = [[corner if decay is None else corner + 2 * s.time_unit * decay * self.P], *ports]
            if self.slack is not None:
                # Finsler's lemma, with a row for dx/dt. It tends to the plain form as epsilon goes to zero.
                e, G = self.epsilon, self.slack
                rows.append([self.P - G.T + e * GA, *(e * part for part in border), *gap, -e * he(G)])
        else:
            factor = 1 if decay is None else decay
            pivot = factor * self.pivot
            rows = [[-factor * self.before], *ports, [GA, *border, *gap, -pivot]]
            if s.small_steps:
                # The same LMI with a row for the change in x, not for its next value, which is nearly x.
                rows[0][0], rows[-1][0] = rows[0][0] + he(GA) - pivot, GA - pivot
                if GB is not None:
                    rows[1][0] = GB.T
        self.model.negative(_mirrored(rows), name=name, polya=self.polya)


def _mirrored(rows: list[list[Any]]) -> Any:
    """The symmetric block matrix with this lower triangle."""
    return block([row + [STAR] * (len(rows) - len(row)) for row in rows])
