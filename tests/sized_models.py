"""Models as users write them, at sizes that grow. The benchmarks use them too."""

import numpy as np
import sympy as sp

from lmigen import STAR, Model, block, he


def analysis(states):
    """The H-infinity norm of a random continuous plant with three vertices."""
    random, shape = np.random.default_rng(0), (states, states)
    centre = random.normal(size=shape) / np.sqrt(states)
    centre -= (np.linalg.eigvals(centre).real.max() + 0.3) * np.eye(states)
    vertices = centre + 0.1 * random.normal(size=(3, *shape)) / np.sqrt(states)
    m = Model("analysis")
    A = m.data("A", vertices=list(vertices), over=m.simplex("alpha", 3))
    B, C = m.data("B", random.normal(size=(states, 2))), m.data("C", random.normal(size=(2, states)))
    P, gamma = m.symmetric("P", states, degree=1), m.scalar("gamma")
    m.positive(P)
    m.negative(block([[he(P * A), STAR, STAR], [B.T * P, -gamma, STAR], [C, 0, -gamma]]))
    m.minimize(gamma)
    return m


def feedback(states):
    """H-infinity state feedback with a slack, for a random discrete plant with four vertices."""
    random, shape, controls = np.random.default_rng(1), (states, states), max(2, states // 4)
    centre = random.normal(size=shape) / np.sqrt(states)
    vertices = centre + 0.05 * random.normal(size=(4, *shape)) / np.sqrt(states)
    m = Model("feedback")
    A = m.data("A", vertices=list(vertices), over=m.simplex("alpha", 4))
    Bu = m.data("Bu", random.normal(size=(states, controls)))
    Bw = m.data("Bw", random.normal(size=(states, 2)))
    C = m.data("C", np.pad(random.normal(size=(2, states)), [(0, controls), (0, 0)]))
    D = m.data("D", np.eye(2 + controls, controls, -2))
    W, G, Y = m.symmetric("W", states, degree=1), m.matrix("G", *shape), m.matrix("Y", controls, states)
    gamma = m.scalar("gamma")
    # fmt: off
    m.positive(block([
        [W,                    STAR,          STAR,  STAR],
        [(A * G + Bu * Y).T,   he(G) - W,     STAR,  STAR],
        [Bw.T,                 0,             gamma, STAR],
        [0,                    C * G + D * Y, 0,     gamma],
    ]))
    # fmt: on
    m.minimize(gamma)
    return m


def microgrid():
    """H-infinity feedback for four boost converters in SI units: 12 states, 64 vertices.

    The circuit's values are from issue 1258 of YALMIP.
    """
    capacitance = np.array([172.3, 169.7, 176, 167.9]) * 1e-6
    inductance = np.array([249.9, 265.4, 222.5, 286.9]) * 1e-6
    resistance, off = [0.02, 0.04, 0.02, 0.2], 1 - np.array([0.752, 0.739, 0.764, 0.736])
    voltage, current = [381, 380.5, 380.2, 379], [26.46, 20.16, 20.089, 25]
    lines = np.array([[0, 2, 0.5, 0], [2, 0, 0, 0.25], [0.5, 0, 0, 0.25], [0, 0.25, 0.25, 0]])  # siemens
    network = (lines - np.diag(lines.sum(axis=1))) / capacitance[:, None]

    m = Model("microgrid")
    power = [m.parameter("P1", (800, 1200)), 0, 0, m.parameter("P4", (1000, 2000))]
    A = sp.Matrix(np.kron(network, np.diag([1, 0, 0])))
    B, E = np.zeros((2, 12, 4))
    for i, ohms in enumerate([(64, 130), (36, 108), (30, 130), (108, 180)]):
        load = m.parameter(f"G{i + 1}", (1 / ohms[1], 1 / ohms[0]))
        volts, amps, integral = range(3 * i, 3 * i + 3)
        A[volts, volts] += (power[i] / voltage[i] ** 2 - load) / capacitance[i]
        A[volts, amps], A[integral, volts] = off[i] / capacitance[i], -1000
        A[amps, volts], A[amps, amps] = -off[i] / inductance[i], -resistance[i] / inductance[i]
        B[volts, i], B[amps, i] = -current[i] / capacitance[i], voltage[i] / inductance[i]
        E[volts, i] = -1 / capacitance[i]
    A, B, E = m.data("A", A), m.data("B", B), m.data("E", E)
    C, D = m.data("C", np.eye(16, 12) * np.tile([1, 1, 10], 4)), m.data("D", np.eye(16, 4, -12))
    W, Y, gamma = m.symmetric("W", 12), m.matrix("Y", 4, 12), m.scalar("gamma")
    m.positive(W)
    m.negative(block([[he(A * W + B * Y), STAR, STAR], [E.T, -gamma, STAR], [C * W + D * Y, 0, -gamma]]))
    m.minimize(gamma)
    return m


def cart():
    """The README's model."""
    m = Model("cart")
    mass = m.parameter("mass", (1, 3))
    A, B = m.data("A", [[1, 0.1], [0, 1]]), m.data("B", sp.Matrix([0, 0.1 / mass]))
    W, Y = m.symmetric("W", 2), m.matrix("Y", 1, 2)
    m.positive(block([[0.9**2 * W, STAR], [A * W + B * Y, W]]))
    m.output("K", Y * W**-1)
    return m
