"""The forms of an uncertain plant, and the mistakes in them."""

import math

import numpy as np
import pytest
import scipy.signal
import sympy as sp
from closed_loops import certified, peak_gain

from lmigen import Model, ModelError
from lmigen.designs import (
    h2_bound,
    hinf_bound,
    observer,
    stability,
    state_feedback,
    to_control,
    uncertain_plant,
)

k = sp.Symbol("k")
A0, A1, B, C = [[0.5, 0.2], [-0.1, 0.4]], [[0.5, 0.2], [-0.6, 0.4]], [[0], [1]], [[1, 0]]


def lag(time="continuous", **options):
    return uncertain_plant([[-k]], [[1, 1]], [[1]], [[1, 0]], time=time, parameters={k: (1, 2)}, **options)


def test_every_form_of_one_plant_gives_one_bound():
    systems = [scipy.signal.dlti(A, B, C, 0, dt=0.1) for A in (A0, A1)]
    formula = sp.Matrix([[0.5, 0.2], [-k, 0.4]])
    plants = [
        systems,
        uncertain_plant(systems, time="discrete"),
        uncertain_plant([A0, A1], B, C, period=0.1),
        uncertain_plant(np.array([A0, A1]), [B, B], [1, 0], 0, time="discrete"),
        uncertain_plant(formula, B, C, time="discrete", parameters={"k": (0.1, 0.6)}),
    ]
    bounds = [certified(hinf_bound(plant)).outputs["gamma"] for plant in plants]
    true = max(peak_gain(loop, "discrete") for loop in plants[1].samples())
    assert true <= min(bounds) <= max(bounds) <= 1.001 * true


def test_a_transfer_function_in_s_or_z_states_its_time_domain():
    s, z = sp.symbols("s z")
    assert certified(hinf_bound(1 / (s + 0.25))).outputs["gamma"] == pytest.approx(4, rel=1e-3)
    assert certified(hinf_bound(1 / (z + 0.25))).outputs["gamma"] == pytest.approx(4 / 3, rel=1e-3)


def test_a_transfer_function_may_have_uncertain_coefficients():
    s, damping, mass = sp.symbols("s damping mass")
    ranges = {damping: (0.5, 1), mass: (1, 1.2)}
    plant = uncertain_plant((s + 2) / (mass * s**2 + damping * s + 1), parameters=ranges)
    frequency = 1j * np.linspace(0, 3, 3001)
    worst = abs((frequency + 2) / (1.2 * frequency**2 + 0.5 * frequency + 1)).max()
    assert worst <= hinf_bound(plant, degree=2).solve().outputs["gamma"] < 1.01 * worst
    with pytest.raises(ModelError, match="while its coefficients move"):
        uncertain_plant(1 / (s + damping), parameters={damping: (1, 2)}, rate=1)


def test_a_transfer_functions_coefficients_are_multiplied_out_exactly():
    s, T = sp.symbols("s T")
    plant = uncertain_plant(1 / (s + 1 - (T - 1173.15) ** 4), parameters={T: (1172.2, 1174.1)})
    worst = 1 / (1 - 0.95**4)
    assert worst * (1 - 1e-9) <= hinf_bound(plant, degree=0).solve().outputs["gamma"] < 1.001 * worst


def test_a_result_is_evaluated_at_the_users_own_symbols():
    result = certified(state_feedback(lag(rate=1), scheduled=[k]))
    np.testing.assert_array_equal(result.evaluate("gain", {k: 1.5}), result.evaluate("gain", {"k": 1.5}))


def test_python_control_in_and_out():
    control = pytest.importorskip("control")
    assert certified(hinf_bound(control.tf(2, [1, 1]))).outputs["gamma"] == pytest.approx(2, rel=1e-3)
    system = control.ss([[1.1]], [[1, 1]], [[1], [0]], [[0, 0], [0, 1]], 0.1)
    result = certified(state_feedback(system, "h2", controls=1))
    K = result.outputs["gain"]
    np.testing.assert_allclose(K, control.dlqr(1.1, 1, 1, 1)[0], rtol=0.01)
    loop = to_control(1.1 - K, 1, system.C - system.D[:, 1:] @ K, period=0.1)
    assert control.norm(loop, 2) <= result.outputs["gamma"]
    with pytest.raises(ModelError, match="which time domain"):
        stability(control.ss(-1, 1, 1, 0, None))


@pytest.mark.parametrize("name", ["A", "G", "x", "K", "L", "T"])
def test_a_parameter_may_have_the_name_of_a_matrix(name):
    p = sp.Symbol(name)
    plant = uncertain_plant([[p, 1e6], [0, 1]], [0, 1], [1, 0], period=1, parameters={p: (1, 1.1)}, rate=0)
    assert certified(observer(plant, scheduled=True)).specification.law.statements
    assert certified(state_feedback(plant)).outputs["gain"].shape == (1, 2)


def test_a_design_can_be_extended():
    m = hinf_bound(lag())
    m.positive(m["gamma"] - 7)
    assert certified(m).outputs["gamma"] == pytest.approx(7, rel=1e-3)


def test_a_guarantee_says_that_it_covers_motion_only_if_the_model_does():
    def guarantee(**options):
        m = Model("follower")
        m.parameter("k", (1, 2), rate=math.inf)
        m.positive(m.scalar("z", degree=1))
        m.guarantee("It works", **options)
        return m.solve().guarantee

    assert "constant in time" in guarantee()
    assert "changing at any rate" in guarantee(time="continuous")
    with pytest.raises(ModelError, match="`time` must be"):
        guarantee(time="both")


@pytest.mark.parametrize(
    ("mistake", "words"),
    [
        (lambda: uncertain_plant(A0, B, C), "which time domain"),
        (lambda: uncertain_plant(A0, time="Discrete"), "which time domain"),
        (lambda: stability(A0), "uncertain_plant"),
        (lambda: stability((A0, B, C)), "uncertain_plant"),
        (lambda: uncertain_plant(A0, time="continuous", period=1), "both continuous and discrete"),
        (lambda: stability([scipy.signal.lti(1, [1, 1]), scipy.signal.dlti(1, [1, 1])]), "both continuous"),
        (lambda: uncertain_plant(scipy.signal.dlti(1, [1, 1], dt=1), period=2), "two periods"),
        (lambda: stability([scipy.signal.lti(1, [1, 1]), scipy.signal.lti(1, [1, 1, 1])]), "one shape"),
        (lambda: uncertain_plant(scipy.signal.lti(1, [1, 1]), B), "its own B"),
        (lambda: uncertain_plant([A0, A1], [B, B, B], period=1), "numbers of vertices"),
        (lambda: uncertain_plant([A0, A1], [0, k], period=1, parameters={k: (0, 1)}), "vertices and symbols"),
        (lambda: uncertain_plant([[1, 2]], period=1), "square"),
        (lambda: uncertain_plant([], period=1), "empty"),
        (lambda: uncertain_plant(A0, [1, 2, 3], period=1), "needs 2 rows"),
        (lambda: uncertain_plant([[math.nan]], period=1), "finite"),
        (lambda: uncertain_plant([[k]], period=1), "k, which has no interval"),
        (lambda: uncertain_plant(A0, period=1, parameters={k: (0, 1)}), "No matrix of the plant holds"),
        (lambda: lag(rate={"kk": 1}), "names 'kk'"),
        (lambda: stability(lag(rate=-1)), "The rate of 'k'"),
        (lambda: stability(lag(), degree={"c": 1}), "names 'c'"),
        (lambda: stability(lag(), degree=1.5), "whole number"),
        (lambda: stability(uncertain_plant([[sp.sin(k)]], period=1, parameters={k: (0, 1)})), "sin"),
        (lambda: stability(uncertain_plant([[1 / k]], period=1, parameters={k: (-1, 2)})), "may reach zero"),
        (lambda: stability(uncertain_plant([[1 / k]], period=1, parameters={k: (0, 2)})), "divides by zero"),
        (lambda: lag().at(), "Give its value"),
        (lambda: hinf_bound(uncertain_plant(A0, period=1)), "needs inputs and outputs"),
        (lambda: h2_bound(lag()), "H2 norm is infinite"),
        (lambda: state_feedback(lag(), "h2", controls=1), "H2 norm is infinite"),
        (lambda: state_feedback(lag(), "lqr"), "no goal 'lqr'"),
        (lambda: state_feedback(lag(), "hinf"), "needs a disturbance"),
        (lambda: state_feedback(lag(), controls=3), "`controls` is 3"),
        (lambda: state_feedback(uncertain_plant(A0, period=1)), "no inputs"),
        (lambda: state_feedback(lag(), "decay"), "pole_radius"),
        (lambda: state_feedback(lag(), "decay", decay=1), "leave the goal out"),
        (lambda: state_feedback(lag(), decay=2, pole_radius=1), "No pole within"),
        (lambda: state_feedback(lag("discrete"), decay=2), "between 0 and 1"),
        (lambda: state_feedback(lag("discrete"), pole_radius=0.5), "for continuous time"),
        (lambda: state_feedback(lag(), scheduled=True), "Say how fast"),
        (lambda: state_feedback(lag(rate=0), scheduled="speed"), "names 'speed'"),
        (lambda: observer(lag()), "unless it knows k"),
        (lambda: observer(uncertain_plant(A0, B, period=1)), "no outputs"),
    ],
)
def test_mistakes_are_named(mistake, words):
    with pytest.raises(ModelError, match=words):
        mistake()
