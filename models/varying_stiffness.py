"""The energy gain of an oscillator whose stiffness varies at a bounded rate, in continuous time.

Each frozen stiffness is stable, but one that moves fast enough pumps the oscillator like a swing.
With V = x'P(k)x, the LMI says dV/dt < gamma w'w - z'z / gamma, and dV/dt holds the derivative of P.
"""

import sympy as sp

from lmigen import STAR, Model, block, he


def model(rate: float = 1.0, degree: int = 2) -> Model:
    m = Model("varying_stiffness")
    k = m.parameter("stiffness", (1, 4), rate=rate)  # under m.diff, the rate bounds dk/dt
    A = m.data("A", sp.Matrix([[0, 1], [-k, -0.5]]))
    B = m.data("B", [[0], [1]])
    C = m.data("C", [[1, 0]])
    P = m.symmetric("P", 2, degree=degree)  # degree 0 would have to hold at any rate, and none does
    gamma = m.scalar("gamma")

    m.positive(P, name="storage")
    m.negative(
        block([[m.diff(P) + he(P * A), P * B, C.T], [STAR, -gamma, 0], [STAR, STAR, -gamma]]),
        name="bounded_real",
    )
    m.minimize(gamma)
    m.output("gamma", gamma)
    m.guarantee("The oscillator is stable, and from rest its energy gain is at most {gamma}")
    return m
