"""The H-infinity norm of two masses on springs, with uncertain masses and friction.

The plant is from the ROLMIP user manual (Agulhari, Felipe, Oliveira and Peres).
"""

import sympy as sp

from lmigen import STAR, Model, block, he


def model(degree: int = 1, polya: int = 0, masses: bool = False) -> Model:
    m = Model("mass_spring")
    if masses:
        w1 = 1 / m.parameter("m1", (0.5, 1.5))
        w2 = 1 / m.parameter("m2", (0.75, 1.25))
    else:  # the manual's parameters, in which the plant is a polynomial
        w1 = m.parameter("inverse_m1", (1 / 1.5, 1 / 0.5))
        w2 = m.parameter("inverse_m2", (1 / 1.25, 1 / 0.75))
    c = m.parameter("friction", (1, 3))

    A = m.data("A", sp.Matrix([[0, 0, 1, 0], [0, 0, 0, 1], [-2 * w1, w1, -c * w1, 0], [w2, -w2, 0, -c * w2]]))
    B = m.data("B", sp.Matrix([0, 0, w1, 0]))
    C = m.data("C", [[0, 1, 0, 0]])
    P = m.symmetric("P", 4, degree=degree)
    mu = m.scalar("mu")

    m.positive(P, name="storage")
    m.negative(block([[he(P * A) + C.T * C, P * B], [STAR, -mu]]), name="bounded_real", polya=polya)
    m.minimize(mu)
    m.output("gamma", sp.sqrt(mu))
    m.guarantee("The plant is stable, with an H-infinity norm of at most {gamma}")
    return m
