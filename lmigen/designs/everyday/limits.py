"""State feedback under input limits: the largest ellipsoid from which the state returns to rest.

Inside it the control keeps to its limits. Where the gain is free, allowing it to saturate gives no larger
ellipsoid (Hu and Lin, Control Systems with Actuator Saturation, 2001).
"""

from __future__ import annotations

from typing import Any

import numpy as np
import sympy as sp

from lmigen.designs.everyday.requirements import Requirements
from lmigen.errors import ModelError
from lmigen.language.blocks import STAR, block


def _checked(limits: Any, count: int, option: str, may_be_infinite: bool) -> np.ndarray:
    try:
        values = np.broadcast_to(np.ravel(np.array(limits, float)), count)
    except (TypeError, ValueError):
        values = np.zeros(1)
    if not (values > 0).all() or not (may_be_infinite or np.isfinite(values).all()):
        raise ModelError(f"`{option}` takes one positive number, or a list of {count}, not {limits!r:.60}.")
    return values


class Limits:
    def __init__(self, required: Requirements, controls: int, inputs: Any, states: Any) -> None:
        self._declared = declared = required.declared
        if inputs is None:
            raise ModelError("`state_limits` bounds the region that `input_limits` asks for. Give both.")
        if required.goal != "stability" or required.norms or required.degrees:
            raise ModelError(
                "With `input_limits`, the goal is the largest region of attraction, one for all parameter "
                "values. Leave out the goal, `bounds` and `degree`. To ask for a speed, pass decay=."
            )
        self._inputs = _checked(inputs, controls, "input_limits", False)
        self._states = _checked(np.inf if states is None else states, declared.states, "state_limits", True)
        poles = np.concatenate([np.linalg.eigvals(A) for A, *_ in declared.plant.samples()])
        growth = poles.real if declared.continuous else abs(poles) - 1
        if states is None and growth.min() <= 0 and not required.decay:
            raise ModelError(
                "The plant has a pole that is not unstable, so the region can grow without end. "
                "Give the range in which the model holds, as state_limits=."
            )
        self.highest = declared.model.data(declared.unused("u_max"), self._inputs[:, None])

    def impose(self, Q: Any, Z: Any, polya: int, within: float) -> None:
        """For the ellipsoid x'Q⁻¹x ≤ 1 and the gain Z Q⁻¹."""
        m = self._declared.model
        for i in range(len(self._inputs)):
            limit = self.highest[i, 0]
            m.positive(block([[limit, Z[i, :]], [STAR, limit * Q]]), f"input_limit_{i}", polya=polya)
        for i in np.flatnonzero(np.isfinite(self._states)).tolist():
            m.positive(sp.Rational(self._states[i]) ** 2 - Q[i, i], f"state_limit_{i}")
        # The square of the axes' geometric mean. `within` is a share of that mean.
        m.maximize(sp.det(Q) ** sp.Rational(1, self._declared.states), 1 - (1 - within) ** 2)
        m.output("Q", Q)
        if self._declared.states > 1:
            m.figure("The region of attraction", lambda result: result.plot_ellipsoid(Q**-1))

    def in_words(self, Q: Any) -> str:
        states = " and the state within state_limits" if np.isfinite(self._states).any() else ""
        return f"from any start with x' {Q}^-1 x <= 1, the control stays within its limits{states}, and "
