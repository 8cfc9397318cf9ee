"""A generalized plant, split into its channels, and its loop with a controller."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import sympy as sp

from lmigen.designs.everyday.declared import DeclaredPlant, is_zero
from lmigen.designs.everyday.requirements import Requirements
from lmigen.designs.everyday.scaling import Scaling


class Split(NamedTuple):
    w: slice
    u: slice
    z: slice
    y: slice


class Blocks(NamedTuple):
    """Without a norm to bound, w and z are left out."""

    A: Any
    Bu: Any
    Cy: Any
    Bw: Any = None
    Cz: Any = None
    Dzw: Any = None
    Dzu: Any = None
    Dyw: Any = None

    def scaled(self, scaling: Scaling) -> Blocks:
        core = scaling.A(self.A), scaling.B(self.Bu), self.Cy * scaling.to_state
        if self.Bw is None:
            return Blocks(*core)
        channel = scaling.channel(self.Bw, self.Cz, self.Dzw)
        return Blocks(*core, *channel, scaling.error * self.Dzu, scaling.disturbance * self.Dyw)


def blocks_of(declared: DeclaredPlant, required: Requirements, split: Split) -> Blocks:
    plant, data, (w, u, z, y) = declared.plant, declared.data, split
    core = declared.A, data("Bu", plant.B[..., u]), data("Cy", plant.C[..., y, :])
    if not required.norms:
        return Blocks(*core)
    channel = data("Bw", plant.B[..., w]), data("Cz", plant.C[..., z, :]), data("Dzw", plant.D[..., z, w])
    return Blocks(*core, *channel, data("Dzu", plant.D[..., z, u]), data("Dyw", plant.D[..., y, w]))


def closed_blocks(
    declared: DeclaredPlant, required: Requirements, split: Split, K: Sequence[Any], has_Dk: bool
) -> tuple[Any, ...]:
    """A, B, C and D of the loop, in the state (x, xk).

    They are sums of products of whole matrices, and not blocks, so that a change of coordinates is exact.
    """
    (A, Bu, Cy, Bw, Cz, Dzw, Dzu, Dyw), (Ak, Bk, Ck, Dk) = blocks_of(declared, required, split), K
    n, Dyu = declared.states, declared.plant.D[..., split.y, split.u]
    x, xk = (
        declared.data("plant_part", np.eye(n, 2 * n)),
        declared.data("controller_part", np.eye(n, 2 * n, n)),
    )
    Dyu = sp.ZeroMatrix(*Dyu.shape[-2:]) if is_zero(Dyu) else declared.data("Dyu", Dyu)
    around = sp.Identity(Dk.shape[0])
    if has_Dk and not isinstance(Dyu, sp.ZeroMatrix):
        around = (around - Dk * Dyu) ** -1
    # u and y as maps of the state, and then of w.
    u = around * (Dk * Cy * x + Ck * xk)
    y = Cy * x + Dyu * u
    F = x.T * (A * x + Bu * u) + xk.T * (Ak * xk + Bk * y)
    if not required.norms:
        return F, None, None, None
    u_w = around * (Dk * Dyw)
    y_w = Dyw + Dyu * u_w
    return F, x.T * (Bw + Bu * u_w) + xk.T * Bk * y_w, Cz * x + Dzu * u, Dzw + Dzu * u_w


def has_feedthrough(declared: DeclaredPlant, required: Requirements, split: Split) -> bool:
    """Whether the controller may have a Dk."""
    D, (w, u, z, y) = declared.plant.D, split
    if required.measured and not is_zero(D[..., y, u]):
        return False  # the loop through Dyu would make the controller rational in the parameters
    for norm, channel in required.norms:
        to_z, from_w = (
            channel._replace(inputs=None).part(D[..., z, u]),
            channel._replace(outputs=None).part(D[..., y, w]),
        )
        if norm == "h2" and declared.continuous and not (is_zero(to_z) or is_zero(from_w)):
            return False  # white noise would pass straight to z
    return True
