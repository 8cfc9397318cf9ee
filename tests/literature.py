"""Standard LMI problems as their papers state them. Each comes with a value that no lmigen code gave."""

import numpy as np
import sympy as sp
from scipy import linalg, optimize

from lmigen import STAR, Model, block, he

# The batch reactor of De Persis and Tesi, IEEE TAC 65, 2020.
REACTOR_A = np.array(
    [
        [1.178, 0.001, 0.511, -0.403],
        [-0.051, 0.661, -0.011, 0.061],
        [0.076, 0.335, 0.560, 0.382],
        [0, 0.335, 0.089, 0.849],
    ]
)
REACTOR_B = np.array([[0.004, -0.087], [0.467, 0.001], [0.213, -0.235], [0.213, -0.016]])
MODES = [np.array([[0, 1], [-10, -1.0]]), np.array([[0, 1], [-0.1, -0.5]])]
HERMITIAN = np.array([[2, 1 - 1j, 0.5j], [1 + 1j, 3, -1], [-0.5j, -1, 1]])
COMPLEX_A = np.array([[-1 + 2j, 0.5], [1j, -2 - 1j]])


def experiment(length, seed=0):
    random = np.random.default_rng(seed)
    u, x = random.random((2, length)), [random.random(4)]
    for k in range(length):
        x.append(REACTOR_A @ x[-1] + REACTOR_B @ u[:, k])
    return {"U0": u, "X0": np.array(x[:-1]).T, "X1": np.array(x[1:]).T}


def data_driven(length=15):
    m = Model("data_driven")
    U0, X0, X1 = (m.data(name, value) for name, value in experiment(length).items())
    Q, X = m.matrix("Q", length, 4), m.symmetric("X", 2)
    P = X0 * Q
    m.equal(P, P.T)
    m.positive(block([[X, U0 * Q], [STAR, P]]), strict=False)
    m.positive(block([[P - sp.Identity(4), X1 * Q], [STAR, P]]), strict=False)
    m.minimize(sp.trace(P) + sp.trace(X))
    return m


def descriptor(damping=1.0):
    """Its transfer function is 1 / (s² + damping s + 1), behind a change of rows and of coordinates."""
    L = np.array([[2, 0.3, 0], [0.2, 1, 0.5], [0.1, -0.7, 1]])
    R = np.array([[1, 0.2, 0.4], [-0.6, 1, 0], [0.1, 0.2, 3]])
    m = Model("descriptor")
    E = m.data("E", L @ np.diag([1.0, 1, 0]) @ R)
    A = m.data("A", L @ np.array([[0, 1, 0], [-2, -damping, 1], [1, 0, -1]]) @ R)
    B, C, P, g = m.data("B", L[:, 1]), m.data("C", R[:1]), m.matrix("P", 3, 3), m.scalar("g")
    m.equal(E.T * P, P.T * E)
    m.positive(E.T * P, strict=False)
    m.negative(block([[he(A.T * P), P.T * B, C.T], [STAR, -g, 0], [STAR, STAR, -g]]), "bounded_real")
    m.minimize(g)
    return m


def dwell_time():
    """Geromel and Colaneri, SIAM J. Control Optim. 45, 2006."""
    m = Model("dwell_time")
    T, P = m.bisection("T", (0.5, 6), 1e-4), [m.symmetric(f"P{i}", 2) for i in range(2)]
    for i in range(2):
        A = m.data(f"A{i}", MODES[i])
        m.positive(P[i])
        m.negative(he(P[i] * A))
        m.negative(sp.exp(A * T).T * P[1 - i] * sp.exp(A * T) - P[i])
    m.minimize(T)
    return m


def clock():
    """The same dwell time, by matrices that depend on the time s T since a switch (Briat, 2014)."""
    m = Model("clock")
    s, T = m.parameter("s", (0, 1)), m.bisection("T", (0.5, 6), 1e-3)
    R = [m.symmetric(f"R{i}", 2, degree=24) for i in range(2)]
    for i in range(2):
        A = m.data(f"A{i}", MODES[i])
        m.positive(R[i].subs(s, 0))
        m.negative(he(R[i].subs(s, 1) * A))
        m.negative(T * he(R[i] * A) + R[i].diff(s), polya=4)
        m.positive(R[i].subs(s, 1) - R[1 - i].subs(s, 0))
    m.minimize(T)
    return m


def growth():
    """p' > 2 k p, p(0) > 1 and the least p(1): the exponential of k² has e."""
    m = Model("growth")
    k = m.parameter("k", (0, 1))
    p, a = m.scalar("p", degree=11), m.data("a", sp.Matrix([[k**2]]))
    m.positive(p.diff(k) - a.diff(k) * p)
    m.positive(p.subs(k, 0) - 1)
    m.minimize(p.subs(k, 1))
    m.output("start", p.subs(k, 0))
    m.output("slope", p.diff(k))
    return m


def box_ellipsoid(objective=lambda Q: sp.log(sp.det(Q))):
    """The largest ellipsoid in |c_i'x| ≤ 1, for a square C, has Q = (C'C)⁻¹."""
    m = Model("box_ellipsoid")
    C, Q = m.data("C", [[1, 2, 0], [0, 300, 1], [0.01, 0, 0.02]]), m.symmetric("Q", 3)
    for i in range(3):
        m.positive(1 - (C * Q * C.T)[i, i])
    m.maximize(objective(Q))
    m.output("volume", sp.sqrt(sp.det(Q)))
    m.guarantee("The volume is at least {volume} times that of the unit ball")
    return m


def complex_determinant():
    m = Model("complex_determinant")
    X = m.hermitian("X", 3)
    m.negative(X - m.data("H", HERMITIAN))
    m.minimize(-sp.log(sp.det(X)))
    return m


def entrywise():
    """The nearest semidefinite matrix above D, as a factor on each entry."""
    D = np.eye(4)
    D[3, :] = D[:, 3] = [0.25, 0.75, 0.75, 1]
    m = Model("entrywise")
    D, X, a = m.data("D", D), m.symmetric("X", 4), m.scalar("a")
    m.positive(X, strict=False)
    m.nonnegative(X - D)
    m.nonnegative(a * D - X)
    m.minimize(a)
    return m


def positive_system():
    """The L1 gain of a positive system is the largest column sum of -C A⁻¹ B, here at k = 2."""
    m = Model("positive_system")
    k = m.parameter("k", (1, 2))
    A = m.data("A", sp.Matrix([[-3, k], [1, -2]]))
    v, g = m.matrix("v", 1, 2, degree=2), m.scalar("g")
    m.nonnegative(v)
    m.nonnegative(-v * A - np.array([[1.0, 1.0]]), polya=1)
    m.nonnegative(block([[g, g]]) - v)
    m.minimize(g)
    return m


def mixed_mu():
    """The D-G bound (Fan, Tits and Doyle, IEEE TAC 36, 1991): a repeated real scalar, and a complex one."""
    m = Model("mixed_mu")
    M = m.data("M", [[1 + 2j, 0.5, -1j], [0.3 - 1j, 2 - 1j, 1], [1, 1j, -1 + 0.5j]])
    D = m.hermitian("D", 3, pattern=[[1, 1, 0], [1, 1, 0], [0, 0, 1]])
    G = m.hermitian("G", 3, pattern=[[1, 1, 0], [1, 1, 0], [0, 0, 0]])
    beta = m.bisection("beta", (0.1, 5), 1e-4)
    m.positive(D)
    m.negative(M.H * D * M + sp.I * (G * M - M.adjoint() * G) - beta**2 * D)
    m.minimize(beta)
    return m


def complex_gramian():
    m = Model("complex_gramian")
    k = m.parameter("k", (1, 2))
    A, X, Y = m.data("A", COMPLEX_A), m.hermitian("X", 2), m.matrix("Y", 2, 1, complex=True)
    m.negative(he(A * X) + k * sp.Identity(2))
    m.positive(block([[1e-3, Y - np.array([1j, 2])], [STAR, 1e-3]]))
    m.minimize(sp.trace(X))
    m.output("X", X)
    m.output("trace", sp.trace(X))
    m.output("gain", X**-1 * Y)
    m.output("scaled", k * Y)
    return m


def structured(kind="toeplitz"):
    """The least corner of a semidefinite matrix of that structure, given two of its entries."""
    m = Model(kind)
    X = getattr(m, kind)("X", 3)
    m.positive(X)
    if kind == "toeplitz":  # cos 2w ≥ 2 cos² w - 1
        m.positive(1 - X[2, 2])
        m.positive(X[1, 2] - 0.9)
        m.minimize(X[2, 0])
    else:  # a fourth moment is above the square of the second
        m.positive(1 - X[0, 0])
        m.positive(X[1, 1] - 3)
        m.minimize(X[2, 2])
    return m


def hankel():
    return structured("hankel")


def weighted_lqr():
    m = Model("weighted_lqr")
    A, B = m.data("A", MODES[0]), m.data("B", np.eye(2))
    Q, R = m.data("Q", [[1, 1], [1, 1]]), m.data("R", [[3, 1], [1, 2]])
    X, Y, P = m.symmetric("X", 2), m.matrix("Y", 2, 2), m.symmetric("P", 2)
    m.positive(block([[X, sp.sqrt(R) * Y], [STAR, P]]))
    m.negative(he(A * P - B * Y) + sp.eye(2))
    m.minimize(sp.trace(Q**0.5 * P * Q**0.5) + sp.trace(X))
    return m


def searched_vertex():
    """Two stable matrices of size 2 share a Lyapunov matrix until their product has a negative eigenvalue."""
    m = Model("searched_vertex")
    h, lam = m.simplex("h", 2), m.bisection("lam", (0, 100), 1e-3)
    A, P = m.data("A", vertices=[[[-2, 4], [-1, -2]], [[-2, 4], [-1 - lam, -2]]], over=h), m.symmetric("P", 2)
    m.positive(P)
    m.negative(he(P * A))
    m.maximize(lam)
    return m


def delayed_decay():
    """Halanay's inequality: the decay rate a of x' = -3 x + x(t - h) has a = 3 - exp(a h)."""
    m = Model("delayed_decay")
    h, a = m.data("h", 0.5), m.bisection("a", (0, 3), 1e-4)
    p, q = m.scalar("p"), m.scalar("q")
    m.positive(p)
    m.negative(block([[(2 * a - 6) * p + q, p], [STAR, -sp.exp(-2 * a * h) * q]]))
    m.maximize(a)
    return m


def recovered():
    m = Model("recovered")
    k = m.parameter("k", (1, 2))
    X, Y, B = m.symmetric("X", 2), m.symmetric("Y", 2), m.matrix("B", 2, 1, degree=1)
    m.positive(block([[X - sp.Identity(2), 0], [0, Y - m.data("Y0", [[3, 1], [1, 2]])]]))
    m.positive(block([[1e-3, B - sp.Matrix([k, 1])], [STAR, 1e-3]]))
    m.minimize(sp.trace(X + Y))
    gain = (sp.Identity(2) - Y * X) ** -1 * B
    m.output("Bk", gain)
    law = m.law()
    law.measure(k)
    law.output("u", law.constant("Bk", gain) * law.input("y"))
    return m


OPTIMA = {
    "data_driven": np.trace(linalg.solve_discrete_are(REACTOR_A, REACTOR_B, np.eye(4), np.eye(2))),
    "descriptor": 2 / np.sqrt(3),
    "dwell_time": 2.75099,  # by cvxpy
    "growth": np.e,
    "box_ellipsoid": -2 * np.log(6.02),
    "complex_determinant": -np.linalg.slogdet(HERMITIAN).logabsdet,
    "entrywise": 1.089725,  # by cvxpy
    "positive_system": 1.25,
    "mixed_mu": 1.11804,  # by cvxpy
    "complex_gramian": np.trace(linalg.solve_continuous_lyapunov(COMPLEX_A, -2 * np.eye(2))).real,
    "structured": 2 * 0.9**2 - 1,
    "hankel": 9.0,
    "weighted_lqr": np.trace(
        linalg.solve_continuous_are(MODES[0], np.eye(2), np.ones((2, 2)), [[3, 1], [1, 2]])
    ),
    "searched_vertex": 4 + 4 * np.sqrt(2),
    "delayed_decay": optimize.brentq(lambda a: a - 3 + np.exp(a / 2), 0, 3),
    "recovered": 7.0,
}
