"""What the language means, against closed forms and scipy."""

import math
import pickle

import numpy as np
import pytest
import scipy.linalg
import sympy as sp

from lmigen import STAR, LmigenError, Model, block, congruence, he, schur
from lmigen.results.solving import problem_of

I = sp.Identity(2)
A_STABLE = np.array([[0.5, 0.4], [-0.3, 0.8]])


def lyapunov_test(A, solver=None):
    m = Model("lyapunov")
    A, P = m.data("A", A), m.symmetric("P", 2)
    m.positive(P)
    m.negative(A.T * P + P * A)
    return m.solve(solver)


def lmis(m):
    return [
        family.matrix.toarray() for family in problem_of(m.specification().expansion).program({}).families
    ]


def test_an_unstable_plant_is_infeasible():
    result = lyapunov_test([[0, 1], [2, -1]])
    assert (result.status, result.objective, result.outputs, result.unknowns) == ("infeasible", None, {}, {})


@pytest.mark.parametrize("solver", ["CLARABEL", "SCS", "CVXOPT"])
def test_no_solver_certifies_what_is_not_stable(solver):
    assert not lyapunov_test([[0, 1], [2, -1]], solver).solved
    assert not lyapunov_test([[0, 1], [-1, 0]], solver).solved
    assert lyapunov_test([[0, 1], [-2, -1]], solver).status == "certified"


def test_data_in_si_units():
    c, l = 172.3e-6, 249.9e-6
    m = Model("converter")
    A = m.data("A", [[-2.5 / c, 0.248 / c], [-0.248 / l, -0.02 / l]])
    B, C = m.data("B", [0, 1 / l]), m.data("C", [[1, 0]])
    P, gamma = m.symmetric("P", 2), m.scalar("gamma")
    m.positive(P)
    m.negative(block([[he(P * A), P * B, C.T], [STAR, -gamma, 0], [STAR, STAR, -gamma]]))
    m.minimize(gamma)
    result = m.solve()
    assert result.status == "certified"
    assert 2.224135 <= result.objective <= 2.22414 * 1.001


@pytest.mark.parametrize("named", [True, False])
def test_data_that_is_symmetric_in_value_and_numpy_arrays(named):
    Q_value = np.array([[2.0, 0.3], [0.3, 1.0]])
    m = Model("stein")
    A, Q = (m.data("A", A_STABLE), m.data("Q", Q_value)) if named else (A_STABLE, Q_value)
    P = m.symmetric("P", 2)
    m.negative(A.T * P * A - np.eye(2) @ P + Q)
    m.minimize(sp.trace(P))
    expected = scipy.linalg.solve_discrete_lyapunov(A_STABLE.T, Q_value)
    np.testing.assert_allclose(m.solve().unknowns["P"], expected, rtol=1e-4)


def test_an_equality_holds_everywhere():
    m = Model("one")
    alpha = m.simplex("alpha", 2)
    m.equal(m.scalar("p", degree=2), 1)
    result = m.solve()
    assert result.status == "approximate"
    assert "not proved" in result.guarantee
    assert result.evaluate("p", at={alpha: [0.5, 0.5]}) == pytest.approx(1)


def test_what_is_constant_or_unused_adds_no_lmi():
    m = Model("plain")
    k = m.parameter("k", (0.5, 0.5), rate=1)
    P = m.symmetric("P", 2, degree=3)
    m.parameter("unused", (0, 1))
    m.positive(P - k**2 * m.next(P) - I, polya=2)
    m.positive(1 / k - 1)
    m.minimize(sp.trace(P))
    result = m.solve()
    assert result.sizes == {"lmis": 2, "scalars": 3}
    assert result.objective == pytest.approx(2 / 0.75, rel=1e-5)


def test_polya_levels_prove_a_positive_polynomial():
    def status(polya):
        m = Model("polya")
        k, c = m.parameter("k", (-1, 1)), m.scalar("c")
        m.positive(c)
        m.positive(c * (k**2 + 0.2), polya=polya)
        return m.solve().status

    # The lowest Bernstein coefficient of k^2 is -1/(n - 1) at even degree n, and -1/n at odd.
    assert [status(level) for level in (0, 2, 5)] == ["infeasible", "infeasible", "certified"]


def test_a_negative_denominator_keeps_the_sense():
    m = Model("ratio")
    k, g = m.parameter("k", (-4, -2)), m.scalar("g")
    m.positive(g - m.data("r", (k + 1) / (k - 0.1)))
    m.positive(g * sp.eye(2) - sp.eye(2) / k - np.eye(2) / k / m.next(2) ** 2)
    m.minimize(g)
    assert m.solve().objective == pytest.approx(3 / 4.1, rel=1e-5)


@pytest.mark.parametrize(
    ("declare", "free"),
    [
        (lambda m: m.diagonal("X", 3), np.eye(3)),
        (lambda m: m.skew("X", 3), None),
        (lambda m: m.matrix("X", 3, 3, pattern=np.tri(3)), np.tri(3)),
        (lambda m: m.symmetric("X", 3, pattern=1 - np.eye(3)), 1 - np.eye(3)),
    ],
)
def test_structured_unknowns_project(declare, free):
    target = np.arange(9.0).reshape(3, 3)
    m = Model("nearest")
    X, W = declare(m), m.symmetric("W", 3)
    m.positive(schur(W - (X - target).T * (X - target)))
    m.minimize(sp.trace(W))
    expected = (target - target.T) / 2 if free is None else target * free
    expected = (expected + expected.T) / 2 if X.owner.structure == "symmetric" else expected
    result = m.solve()
    np.testing.assert_allclose(result.unknowns["X"], expected, atol=5e-3)
    assert result.sizes["scalars"] == 6 + X.owner.scalars


def test_bisection_finds_the_spectral_radius_and_rounds_it_up():
    m = Model("radius")
    A, P, mu = m.data("A", A_STABLE), m.symmetric("P", 2), m.bisection("mu", (0, 1))
    m.positive(P)
    m.positive(mu**2 * P - A.T * P * A)
    m.minimize(mu)
    m.output("mu", mu)
    m.output("slow", 1 - mu / 10**7)
    m.guarantee("{mu} {mu:down} {slow:up} A_{cl}")
    result = m.solve()
    assert 0 < result.objective - math.sqrt(np.linalg.det(A_STABLE)) < 2e-4
    up, down, slow, other = result.guarantee.split()
    assert float(down) <= result.objective <= float(up) < float(down) + 2e-6
    assert result.outputs["slow"] <= float(slow) < 1
    assert other == "A_{cl}."


def test_line_search_with_the_scalar_in_a_denominator():
    m = Model("young")
    epsilon, x = m.line_search("epsilon", (0.1, 10)), m.scalar("x")
    m.positive(x - epsilon - 4 / epsilon)
    m.minimize(x)
    assert m.solve().objective == pytest.approx(4, rel=2e-3)


def test_lqr_from_its_inequality_by_congruence_change_and_schur():
    B_value, Q_value, R_value = np.array([[0.0], [1.0]]), np.diag([2.0, 1.0]), np.array([[0.5]])
    A_value = np.array([[1.1, 0.3], [0, 0.9]])
    m = Model("lqr")
    A, B, Q, R = (
        m.data(name, v) for name, v in zip("ABQR", (A_value, B_value, Q_value, R_value), strict=True)
    )
    W, K, Z = m.symmetric("W", 2), m.matrix("K", 1, 2), m.symmetric("Z", 2)
    m.change_variable("Y", K * W, replaces=K)
    P, closed = W**-1, A + B * K
    m.negative(schur(congruence(closed.T * P * closed - P + K.T * R * K + Q, W)))
    m.positive(schur(Z - P))
    m.minimize(sp.trace(Z))
    m.output("K", K)
    cost = scipy.linalg.solve_discrete_are(A_value, B_value, Q_value, R_value)
    gain = -np.linalg.solve(R_value + B_value.T @ cost @ B_value, B_value.T @ cost @ A_value)
    result = m.solve()
    assert result.objective == pytest.approx(np.trace(cost), rel=1e-4)
    np.testing.assert_allclose(result.outputs["K"], gain, atol=2e-3)


@pytest.mark.parametrize(
    ("derived", "written"),
    [
        (lambda P, X, g: schur(P - X.T * P**-1 * X), lambda P, X, g: [[P, X.T], [X, P]]),
        (lambda P, X, g: schur(-P + X * P**-1 * X.T), lambda P, X, g: [[-P, X], [STAR, -P]]),
        (lambda P, X, g: schur(P - X.T * X / g), lambda P, X, g: [[P, STAR], [X, g]]),
        (lambda P, X, g: schur(P - X.T * (he(X) - P) ** -1 * X), lambda P, X, g: [[P, STAR], [X, he(X) - P]]),
        (lambda P, X, g: schur(g - X[0, 1] ** 2), lambda P, X, g: [[g, X[0, 1]], [STAR, 1]]),
        (
            lambda P, X, g: sp.KroneckerProduct(sp.Matrix([[2, 1], [1, 0]]), P),
            lambda P, X, g: [[2 * P, P], [P, 0]],
        ),
        (lambda P, X, g: -g * sp.eye(2) + P, lambda P, X, g: [[P - g * I]]),
        (lambda P, X, g: congruence(block([[P**-1, 0], [0, g]]), P, 2), lambda P, X, g: [[P, 0], [0, 4 * g]]),
        (lambda P, X, g: schur(P - 0 * X.T * X - X * X.T), lambda P, X, g: [[P, X], [STAR, 1]]),
        (lambda P, X, g: sp.diag(P, g), lambda P, X, g: [[P, 0], [0, g]]),
        (lambda P, X, g: sp.BlockMatrix([[P, X], [X.T, g * I]]), lambda P, X, g: [[P, X], [STAR, g]]),
    ],
)
def test_notations_give_the_same_lmi(derived, written):
    m = Model("same")
    symbols = m.symmetric("P", 2), m.matrix("X", 2, 2), m.scalar("g")
    m.positive(derived(*symbols))
    m.positive(block(written(*symbols)))
    np.testing.assert_array_equal(*lmis(m))


def test_outputs_and_evaluation():
    m = Model("outputs")
    k = m.parameter("k", (1, 3))
    G, Z = m.symmetric("G", 2), m.matrix("Z", 1, 2, degree=1)
    m.equal(G, np.array([[2.0, 1.0], [1.0, 3.0]]))
    m.equal(Z, sp.Matrix([[k, 1]]))
    m.output("K", Z * G**-1)
    m.output("mixed", block([[G[:1, :], sp.sqrt(sp.det(G)) + sp.trace(G**2)]]))
    m.output("stack", [G, -(G**-1)])
    result = m.solve()
    inverse = np.array([[3, -1], [-1, 2]]) / 5
    np.testing.assert_allclose(result.outputs["K"], np.array([[[1, 1]], [[3, 1]]]) @ inverse)
    np.testing.assert_allclose(result.outputs["mixed"], [[2, 1, math.sqrt(5) + 15]])
    np.testing.assert_allclose(result.outputs["stack"][1], -inverse)
    np.testing.assert_allclose(result.evaluate(Z * (k * G) ** -1, at={k: 2}), [[0.5, 0]], atol=1e-12)
    np.testing.assert_allclose(result.evaluate("K", at={k: 3}), result.outputs["K"][1])
    for at, message in (({}, "depends on 'k'"), ({"k": 3.1}, r"in \[1.0, 3.0\] only")):
        with pytest.raises(LmigenError, match=message):
            result.evaluate(Z, at=at)


def test_only_a_next_that_is_in_a_constraint_lets_a_parameter_move():
    m = Model("moves")
    k, p = m.parameter("k", (1, 2), rate=0.5), m.scalar("p", degree=1)
    later = m.next(p)
    m.positive(p - k)
    assert m.solve().guarantee.endswith("k in [1, 2], constant in time (no constraint uses its rate).")
    m.positive(later - k)
    assert m.solve().guarantee.endswith("with steps in [-0.5, 0.5].")


def test_a_lyapunov_matrix_that_follows_a_parameter_by_hand_does_not_let_it_move():
    # This plant is unstable when q moves fast.
    m = Model("by_hand")
    q = m.parameter("q", (0, 5), rate=100)
    P = m.symmetric("P0", 2) + q * m.symmetric("P1", 2)
    m.positive(P)
    m.negative(he(P * m.data("A", [[0, 1], [-1 - 3 * q, -0.3]])), polya=3)
    assert "constant in time" in m.solve().guarantee


@pytest.mark.parametrize(
    ("optimize", "output", "side"),
    [
        (lambda m, t: m.minimize(t), lambda t, other: t, 1),
        (lambda m, t: m.maximize(-t), lambda t, other: 3 * sp.sqrt(t), 1),
        (lambda m, t: m.minimize(t), lambda t, other: 1 / sp.sqrt(t), -1),
        (lambda m, t: m.maximize(5 - 2 * t), lambda t, other: 1 / t, -1),
        (lambda m, t: m.minimize(t), lambda t, other: -sp.log(t), -1),
        (lambda m, t: m.minimize(t), lambda t, other: (t - 9) ** 2, 0),
        (lambda m, t: m.minimize(t), lambda t, other: other, 0),
        (lambda m, t: None, lambda t, other: t / 7, 0),
    ],
)
def test_a_figure_is_rounded_the_way_that_makes_the_objective_worse(optimize, output, side):
    m = Model("sides")
    t, other = m.scalar("t"), m.scalar("other")
    m.positive(block([[7 * t - 15, 0, 0], [0, other - t / 3, 0], [0, 0, 3 - other]]))
    optimize(m, t)
    m.output("figure", output(t, other))
    m.guarantee("{figure} is in the set {a, b}")
    result = m.solve()
    assert np.sign(float(result.guarantee.split()[0]) - result.outputs["figure"]) == side


def test_a_range_is_not_rounded_outward():
    m = Model("edge")
    k, p = m.parameter("k", (0, 1 - 1e-13)), m.scalar("p")
    m.positive(p - k * p)
    assert "k in [0, 0.9999999999999]" in m.solve().guarantee


def test_a_formula_in_constant_data_is_rounded_once():
    m = Model("oscillator")
    mass, rotation = np.array([[1.1, 0.999], [0.999, 1 / 1.1]]), np.array([[0, 1], [-1, 0]])
    M, K = m.data("M", mass), m.data("K", mass @ rotation)  # that product only moves entries
    formulas = [M**-1 * K, M**-1 * sp.Matrix(mass @ rotation), (M**-1 * K) ** 9997]
    for i, formula in enumerate(formulas):
        np.testing.assert_allclose(m.data(f"A{i}", formula).owner.floats[0], rotation, rtol=0, atol=1e-80)


def test_data_may_invert_data_that_depends_on_parameters():
    m = Model("tustin")
    k, alpha = m.parameter("k", (1, 3)), m.simplex("alpha", 2)
    vertices = np.array([[[2, 0.1], [0.3, 1]], [[3, 0.2], [0, 2]]])
    M, A = m.data("M", vertices=vertices, over=alpha), m.data("A", [[-0.5, 1 / k], [-k, -1]])
    discrete = m.data("discrete", (M - 0.05 * A) ** -1 * (M + 0.05 * A))
    m.positive(m.scalar("bound") - sp.trace(discrete))
    found = m.solve().evaluate(discrete, at={k: 2.5, alpha: [0.3, 0.7]})
    mass, step = 0.3 * vertices[0] + 0.7 * vertices[1], 0.05 * np.array([[-0.5, 0.4], [-2.5, -1]])
    np.testing.assert_allclose(found, np.linalg.solve(mass - step, mass + step))


def test_a_denominator_may_need_a_higher_degree_to_show_its_sign():
    m = Model("bump")
    q, bound = m.parameter("q", (-3, 3)), m.scalar("bound")
    m.positive(bound - 1 / (1 + q**2), polya=200)
    m.minimize(bound)
    assert 1 < m.solve().objective < 1.06


def test_a_result_can_be_pickled():
    m = Model("pickled")
    k, P, g = m.parameter("k", (1, 2), rate=0.1), m.symmetric("P", 2, degree=1), m.scalar("g")
    m.positive(block([[m.next(P) - k * I, P[:, :1]], [STAR, g]]))
    m.minimize(g)
    m.output("most", sp.Max(g, 100))
    result = m.solve()
    copy = pickle.loads(pickle.dumps(result))
    assert copy.outputs == {"most": 100}
    assert copy.evaluate("P", at={"k": 1}).trace() == result.unknowns["P"][0].trace()
    assert pickle.loads(pickle.dumps(m)).solve().objective == result.objective


def test_expressions_are_sympy_objects():
    m = Model("sympy")
    k, P = m.parameter("k", (0, 1)), m.symmetric("P", 2)
    expr = block([[k * he(P * m.data("A", A_STABLE)), P[:, :1]], [STAR, k]])
    assert isinstance(expr, sp.MatrixExpr)
    assert expr.shape == (3, 3)
    assert expr.as_explicit()[2, 1] == P[1, 0]
    assert r"\begin{bmatrix}" in sp.latex(expr)
    assert {str(symbol) for symbol in expr.free_symbols} == {"k", "P", "A"}
