"""Laws that saturate, branch and compute their own scheduling parameter, against numpy and their plants."""

import numpy as np
import pytest
import sympy as sp
from compiled import RUNNERS, WARNINGS, need, needs_compiler, run, write
from scipy import signal

import lmigen
from lmigen import STAR, LmigenError, Model, block, he
from lmigen.emit.c import CompiledLaw, NumpyLaw

# Each as it is written in a law, and in numpy.
EXACT = {
    "clipped": (lambda law, x: law.saturate(2 * x, -1, 0.5), lambda x: np.clip(2 * x, -1, 0.5)),
    "each": (lambda law, x: law.saturate(x, [-1, 0], np.inf), lambda x: np.maximum(x, [-1, 0])),
    "scalar": (lambda law, x: 3 * law.saturate(x[0], -1, 1), lambda x: 3 * np.clip(x[0], -1, 1)),
    "nested": (lambda law, x: sp.Max(-1, sp.Min(1, x[0], x[1])), lambda x: max(-1, min(1, *x))),
    "size": (lambda law, x: sp.Abs(x[0] + 1) * x, lambda x: abs(x[0] + 1) * x),
    "pieces": (
        lambda law, x: sp.Piecewise((1 / x[0], (x[0] > 0) & (x[1] <= 1)), (2, sp.Eq(x[0], 0)), (x[1], True)),
        lambda x: 1 / x[0] if x[0] > 0 and x[1] <= 1 else 2 if x[0] == 0 else x[1],
    ),
    "either": (
        lambda law, x: sp.Piecewise((1, (x[0] < -1) | (x[1] >= 1)), (0, True)),
        lambda x: float(x[0] < -1 or x[1] >= 1),
    ),
}
LIBRARY = {
    "sin": (lambda law, x: sp.sin(x[0]) + sp.cos(x[1]), lambda x: np.sin(x[0]) + np.cos(x[1])),
    "ratio": (lambda law, x: sp.sin(2 * x[0]) / x[0], lambda x: 2 * np.sinc(2 * x[0] / np.pi)),
    "bell": (lambda law, x: sp.exp(-(x[0] ** 2)), lambda x: np.exp(-(x[0] ** 2))),
    "root": (lambda law, x: sp.sqrt(x[0]), lambda x: max(x[0], 0) ** 0.5),
    "unit": (lambda law, x: x / sp.sqrt(1 + x[1] ** 2), lambda x: x / np.hypot(1, x[1])),
}
POINTS = [np.zeros(2), *np.random.default_rng(0).normal(0, 1.5, (60, 2))]


def deployed(formulas, precision):
    m = Model("curves")
    m.positive(m.scalar("t"))
    law = m.law()
    x = law.input("x", 2)
    for name, (formula, _) in formulas.items():
        law.output(name, formula(law, x))
    return lmigen.deploy(m.solve(), precision)


@pytest.mark.parametrize("runner", RUNNERS)
def test_each_function_is_numpys(runner):
    law = runner(deployed(EXACT | LIBRARY, "double").law)
    for x in POINTS:
        step = law.step({"x": x})
        assert not step.conditions
        for name, (_, expected) in (EXACT | LIBRARY).items():
            assert step.outputs[name] == pytest.approx(np.ravel(expected(x)), rel=1e-12), name


@needs_compiler
@pytest.mark.parametrize("precision", ["double", "float32"])
def test_the_c_and_the_interpreter_agree_to_the_last_bit(precision):
    law = deployed(EXACT, precision).law
    compiled, interpreted = (each(law).run({"x": x} for x in POINTS) for each in (CompiledLaw, NumpyLaw))
    np.testing.assert_equal(compiled.outputs, interpreted.outputs)


@pytest.mark.parametrize("precision", ["double", "float32"])
@pytest.mark.parametrize(("formulas", "linked"), [(EXACT, []), (LIBRARY, ["-lm"])])
def test_the_maths_library_is_needed_only_where_the_header_says(tmp_path, precision, formulas, linked):
    need("cc")
    write(tmp_path, files := deployed(formulas, precision).files())
    run("cc", "-std=c99", *WARNINGS, "curves.c", "curves_selftest.c", "-o", "test", *linked, folder=tmp_path)
    assert "agree" in run(tmp_path / "test")
    assert ("-lm" in files["curves.h"]) == ("PUBLIC m" in files["CMakeLists.txt"]) == bool(linked)


@pytest.mark.parametrize("runner", RUNNERS)
def test_anti_windup_brings_the_certified_region_to_rest(runner):
    """Gomes da Silva and Tarbouriech, IEEE TAC 50, 2005."""
    m = Model("antiwindup")
    A, K = m.data("A", [[0.2, 1], [-0.05, 1]]), m.data("K", [[-1, 1]])
    B, R = m.data("B", [1, 0]), m.data("R", [0, 1])
    W, Y, Z = m.symmetric("W", 2), m.matrix("Y", 1, 2), m.matrix("Z", 1, 1)
    S, mu = m.diagonal("S", 1), m.scalar("mu")
    m.positive(block([[W, -Y.T, -W * A.T], [STAR, 2 * S, S * B.T + Z.T * R.T], [STAR, STAR, W]]))
    m.positive(block([[W, W * K.T - Y.T], [STAR, 1]]), strict=False)
    for corner in (sp.Matrix([1, 1]), sp.Matrix([1, -1])):
        m.positive(block([[mu, corner.T], [corner, W]]), strict=False)
    m.minimize(mu)
    law = m.law()
    xc, y = law.state("xc"), law.input("y")
    v = law.let("v", xc - y)
    u = law.let("u", law.saturate(v, -1, 1))
    law.set(xc, xc - 0.05 * y + law.constant("Ec", Z * S**-1) * (u - v))
    law.output("u", u)
    result = m.solve()
    beta, controller = result.objective**-0.5, runner(lmigen.deploy(result).law)
    assert beta == pytest.approx(1.916548, rel=1e-3)
    controls = []
    for sign in (1, -1):
        x, controller.state["xc"][0] = beta, sign * beta
        for _ in range(1000):
            controls.append(controller.step({"y": x}).outputs["u"][0])
            x = 1.2 * x + controls[-1]
        assert abs(x) < 1e-9
    assert max(map(abs, controls)) == 1


def pendulum(reach=None):
    m = Model("pendulum")
    z = m.parameter("z", (0.2, 1), rate=np.inf)
    A, B = m.data("A", sp.Matrix([[0, 1], [9.8 * z, -0.1]])), m.data("B", [0, 1])
    X, M = m.symmetric("X", 2), m.matrix("M", 1, 2, degree=1)
    m.positive(X)
    m.negative(he(A * X - B * M) + 2 * X)
    law = m.law()
    x = law.input("x", 2)
    angle = law.parameter("angle", (-reach, reach)) if reach else x[0]
    law.output("u", -(M * X**-1).subs(z, law.let("ratio", sp.sin(angle) / angle)) * x)
    return m


@pytest.mark.parametrize("runner", RUNNERS)
@pytest.mark.parametrize("precision", ["double", "float32"])
def test_a_law_computes_its_own_parameter(runner, precision):
    deployment = lmigen.deploy(pendulum().solve(), precision)
    assert "NOT CHECKED" not in deployment.guarantee
    law, P = runner(deployment.law), np.linalg.inv(deployment.unknowns["X"])
    for x in [np.array([0, 1.0]), *np.random.default_rng(1).uniform(-2.59, 2.59, (200, 2))]:
        step = law.step({"x": x})
        flow = [x[1], 9.8 * np.sin(x[0]) - 0.1 * x[1] + step.outputs["u"][0]]
        assert not step.conditions and 2 * x @ P @ flow < -2 * x @ P @ x
    assert law.step({"x": [3, 0]}).conditions.name == "CLAMPED"


def test_an_input_range_that_the_design_does_not_cover_is_refused():
    assert pendulum(2.59).solve().solved
    with pytest.raises(LmigenError, match=r"computes z = 0.198\d* at angle = -2.6, .* only \[0.2, 1\]"):
        pendulum(2.6)


def test_a_filter_whose_gain_rounding_changes_is_refused():
    def lowpass(cutoff):
        m = Model("lowpass")
        matrices = signal.tf2ss(*signal.butter(4, cutoff))
        A, B, C, D = (m.data(name, value) for name, value in zip("ABCD", matrices, strict=True))
        m.positive(m.scalar("t"))
        law = m.law()
        x, u = law.state("x", 4), law.input("u")
        law.output("y", C * x + D * u)
        law.set(x, A * x + B * u)
        return m.solve()

    assert lmigen.deploy(lowpass(0.2), "float32").law.precision == "float32"
    with pytest.raises(LmigenError, match=r"response changes by 3\d% .* Build in double"):
        lmigen.deploy(lowpass(0.01), "float32")
