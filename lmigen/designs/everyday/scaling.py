"""The coordinates and units in which a design states its LMIs."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import sympy as sp

from lmigen.designs.everyday.declared import DeclaredPlant
from lmigen.designs.everyday.units import units_for
from lmigen.language.coordinates import System, balancing

NONE, ALL = slice(0), slice(None)


@dataclass(frozen=True)
class Scaling:
    """x = to_state x̂, t = time t̂, w = disturbance ŵ and ẑ = error z. The numbers are powers of two."""

    to_state: Any  # data, or 1
    from_state: Any  # its inverse as data, for a law to store
    time: sp.Rational
    disturbance: sp.Rational
    error: sp.Rational
    small_steps: bool  # a discrete plant that is sampled so fast that A is nearly I

    @property
    def coordinates(self) -> Any:
        return None if self.to_state is sp.S.One else self.to_state

    def A(self, A: Any) -> Any:
        return self.B(A) * self.to_state

    def B(self, B: Any) -> Any:
        return self.time * self.to_state**-1 * B

    def channel(self, B: Any, C: Any, D: Any) -> tuple[Any, Any, Any]:
        """The matrices from w and to z."""
        w, z = self.disturbance, self.error
        return w * self.B(B), z * C * self.to_state, w * z * D

    def in_plant_state(self, P: Any) -> Any:
        """The matrix of the quadratic form x̂'P x̂, in the user's state x."""
        return (self.to_state**-1).T * P * self.to_state**-1 if self.coordinates is not None else P


UNSCALED = Scaling(sp.S.One, sp.S.One, sp.S.One, sp.S.One, sp.S.One, small_steps=False)


def scaling_for(
    declared: DeclaredPlant,
    inputs: slice,
    outputs: slice | None,
    speeds: Collection[float] = (),
    *,
    may_mix: bool = True,
) -> Scaling:
    """For these columns of B and rows of C. With None, the output is the whole state."""
    whole_state = np.eye(declared.states), np.zeros((0, 0))
    samples = [
        (A, B[:, inputs], *(whole_state if outputs is None else (C[outputs], D[outputs, inputs])))
        for A, B, C, D in declared.plant.samples()
    ]
    return scaling_of(declared, samples, speeds, may_mix=may_mix)


def scaling_of(
    declared: DeclaredPlant,
    samples: Sequence[Sequence[np.ndarray]],
    speeds: Collection[float],
    *,
    may_mix: bool = True,
    T: np.ndarray | None = None,
) -> Scaling:
    """For these samples of A, B, C and D. The coordinates are balanced ones, unless `T` gives others."""
    units = units_for(declared.model.name, samples, declared.continuous, list(speeds))
    systems = [System(A, units.time * units.inputs * B, units.outputs * C) for A, B, C, _ in samples]
    T = balancing(systems, declared.continuous, may_mix=may_mix) if T is None else T
    to_state = from_state = sp.S.One
    # Stored results hold a T wherever `units` scales the state, so the model must have one there too.
    if (units.state != 1).any() or (np.eye(len(T)) != T).any():
        to_state = declared.model.coordinates(declared.unused("T"), T)
        from_state = declared.model.coordinates(declared.unused("T_inv"), np.linalg.inv(T))
    time, disturbance, error = map(sp.Rational, (units.time, units.inputs, units.outputs))
    return Scaling(to_state, from_state, time, disturbance, error, units.small_steps)
