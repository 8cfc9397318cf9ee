"""An output predictor for a plant that is measured after random gaps.

I. Peñarrocha, A. Sala, R. Sanchis and P. Albertos, "Output prediction under random measurements. An LMI
approach", IFAC World Congress, 2005. Numbers in brackets are its equations.
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import sympy as sp

from lmigen.designs.estimator_loops import predictor_loop
from lmigen.designs.plants import as_period
from lmigen.designs.predictor.inputs import (
    Recursion,
    gap_probabilities,
    gaps_text,
    given_gains,
    noise_roots,
    placed_gain,
    recursion_of,
)
from lmigen.errors import ModelError
from lmigen.language.blocks import block
from lmigen.language.derive import schur
from lmigen.model import Model

METHODS = ("constant", "average", "scheduled")


def output_predictor(
    plant: Any,
    period: float,
    gaps: int | Iterable[int],
    method: str = "constant",
    probabilities: Sequence[float] | None = None,
    decay: float | None = None,
    *,
    gain: Any = None,
    poles: Sequence[complex] | None = None,
    noise: tuple[Any, Any] | None = None,
    overshoot: float | None = None,
    discrete: bool = False,
    name: str = "predictor",
) -> Model:
    """Run the plant's model each `period`, and correct it by a gain when a measurement comes.

    From one measurement to the next, the error is multiplied by M = (I - l h) A**gap.

    plant: a transfer function or a state-space system. Plain (num, den) and (A, B, C) are continuous, unless
        `discrete`.
    gaps, probabilities: the periods that may pass between measurements; equally likely by default.
    method: `constant` has one gain and `scheduled` one for each gap, and both shrink the error at every
        measurement. `average` has one gain, and shrinks it in the mean square.
    decay: the factor by which the error must shrink at each measurement. None finds the smallest.
    gain: analyse this gain, or with `scheduled` one for each gap, and design none.
    poles: for a single gap, place the eigenvalues of M here.
    noise: (Q, R), the covariances of a disturbance in the state and of the sensor. Minimizes the mean squared
        error at the measurements.
    overshoot: the most by which the error's 2-norm may rise above that decay. A low one costs some decay.

    The outputs are `decay`, `overshoot` and `gain` (with `scheduled`, stacked by rising gap), and with noise
    `variance`. With noise, there is a `decay` only if one is given.
    """
    if method not in METHODS:
        raise ModelError(f"The method is {method!r}. Choose from: {', '.join(METHODS)}.")
    if decay is not None and not (isinstance(decay, int | float | np.floating) and 0 < decay <= 1):
        raise ModelError(
            f"The decay is {decay!r}. Give a factor above 0 and at most 1, or None for the best."
        )
    if gain is not None and poles is not None:
        raise ModelError("Both `gain` and `poles` fix the gain. Give one of them.")
    recursion = recursion_of(plant, period, discrete)
    alpha = gap_probabilities(gaps, probabilities)
    if method == "average" or noise is not None:
        alpha = {gap: share for gap, share in alpha.items() if share}
    if poles is not None:
        gain = placed_gain(recursion, list(alpha), poles)

    m = Model(name)
    # With noise, the disturbance over each gap is computed from A.
    A, h = m.data("A", recursion.A, fixed=noise is not None), m.data("h", recursion.h)
    outputs, n = recursion.h.shape
    I = sp.Identity(n)
    P = m.symmetric("P", n)

    def declared(suffix: str, value: np.ndarray | None) -> sp.MatrixSymbol:
        if value is not None:
            return m.data(f"l{suffix}", value)
        unknown = m.matrix(f"l{suffix}", n, outputs)
        m.change_variable(f"X{suffix}", P * unknown, replaces=unknown)
        return unknown

    if method == "scheduled":
        values = given_gains(gain, list(alpha), (n, outputs))
        l = {gap: declared(f"_{gap}", value) for gap, value in zip(alpha, values, strict=True)}
    else:
        l = dict.fromkeys(alpha, declared("", *given_gains(gain, [min(alpha)], (n, outputs))))
    M = {gap: (I - l[gap] * h) * A**gap for gap in alpha}

    def expected() -> sp.MatrixExpr:
        return sum(alpha[gap] * M[gap].T * P * M[gap] for gap in alpha)

    mu: Any = decay
    if decay is None and noise is None:
        mu = m.bisection("mu", (0, 1))
        m.minimize(mu)
    if mu is not None:
        # Squared exactly, so that the rate proved is the rate stated.
        rate = (mu if decay is None else m.data("mu", decay)) ** 2
        if method == "average":
            m.positive(schur(rate * P - expected(), about=P), name="average")  # (11)
        else:
            for gap in alpha:
                m.positive(schur(rate * P - M[gap].T * P * M[gap], about=P), name=f"gap_{gap}")  # (9), (15)
        m.output("decay", mu if decay is None else abs(m["mu"]))
        m.overshoot(P, overshoot)
    elif overshoot is not None:
        raise ModelError("An overshoot belongs to a decay. With `noise`, give `decay` too.")
    m.output("gain", list(l.values()) if method == "scheduled" else l[min(alpha)])

    if noise is not None:
        m.positive(schur(P - I - expected(), about=P), name="mean_square")
        disturbances, sensor = noise_roots(recursion, list(alpha), noise)
        R_root, variance = m.data("R_root", sensor), 0
        for gap in alpha:
            G = block([[(I - l[gap] * h) * m.data(f"Q_root_{gap}", disturbances[gap]), -l[gap] * R_root]])
            W = m.symmetric(f"W_{gap}", n + outputs)
            m.positive(schur(W - G.T * P * G, about=P), name=f"noise_{gap}")
            variance += alpha[gap] * sp.trace(W)
        m.minimize(variance)
        m.output("variance", variance)

    claim = _guarantee(list(alpha), period, method if mu is not None else None, noise is not None)
    m.guarantee(claim, kind="decay" if noise is None else "variance")
    _state_law(m, recursion, l, method == "scheduled")
    predictor_loop(m, recursion, alpha, period, method == "average" or noise is not None, noise)
    return m


def _guarantee(gaps: list[int], period: float, decay_method: str | None, with_noise: bool) -> str:
    where = f"gaps of {gaps_text(gaps)} periods of {as_period(period)!r}"
    random = f"{where}, drawn independently with the given probabilities"
    claims = []
    if decay_method:
        how = f"at every measurement, for any sequence of {where}"
        if decay_method == "average":
            how = f"a measurement in the root mean square, for {random}"
        claims.append(f"no noise, the error in the norm sqrt(e'Pe) shrinks by a factor {{decay}} {how}.")
        claims[0] += (
            " Its 2-norm at the measurements stays below {overshoot} (the overshoot) times that decay"
        )
        claims[0] += ", in the root mean square." if decay_method == "average" else "."
    if with_noise:
        claims.append(
            "white noise of the given covariances, the mean of |e|^2 after a measurement settles at "
            f"{{variance}} or below, for {random}."
        )
    return "With an exact model and " + " With ".join(claims)


def _state_law(m: Model, recursion: Recursion, l: Mapping[int, sp.MatrixSymbol], scheduled: bool) -> None:
    """(6)"""
    A, B, h = m["A"], m.data("B", recursion.B), m["h"]
    outputs, n = recursion.h.shape
    law = m.law()
    if recursion.past_inputs:
        x = law.state("Y", n, "the predicted outputs, newest first")
        u = law.input("u", 1, "the input that was applied in the previous period")
        if n > 1:
            U = law.state("U", n, "the past inputs, newest first")
            law.set(U, block([[u], [U[: n - 1, :]]]))
            u = U
    else:
        x = law.state("x", n, "the predicted state")
        u = law.input("u", recursion.B.shape[1], "the input that was applied in the previous period")
    measured = law.flag("measured", "whether a measurement came in this period")
    y = law.input("y", outputs, "that measurement")
    gap = law.counter("gap", "periods since the last measurement")
    gain = law.table("gain", gap, l) if scheduled else law.constant("gain", l[min(l)])

    law.set(x, A * x + B * u)
    law.count(gap)
    with law.when(measured):
        if not scheduled:
            law.expect(gap, list(l))
        innovation = law.let("innovation", y - h * x)
        law.set(x, x + gain * innovation)
        law.reset(gap)
    law.output("y_hat", h * x, "the predicted output of this period")
