"""Published values are from Peñarrocha et al. (2005); the best rates were recomputed without lmigen."""

import control
import numpy as np
import pytest
import scipy.linalg
import scipy.signal
import sympy as sp

from lmigen import STAR, LmigenError, Model, block, deploy
from lmigen.deployment.rounding import rounded_law
from lmigen.designs import output_predictor
from lmigen.emit.c import Condition, NumpyLaw, best_runner
from lmigen.results.solving import problem_of

EXAMPLE_5 = ([10], [1, 6, 11, 6]), 0.05
EXAMPLE_6 = ([10, -2], [1, -5, 0]), 0.02
GAPS = range(3, 31)
NOISE = np.diag([1e-4, 0, 0]), 1e-2


def certified(*arguments, **options):
    result = output_predictor(*arguments, **options).solve()
    assert result.status == "certified"
    return result


@pytest.mark.parametrize(
    ("method", "best", "gain"),
    [
        ("constant", 0.5478, [1, 0.9249, 0.8378]),
        ("average", 0.2257, [1, 0.9891, 0.9715]),
        ("scheduled", 0.1403, None),
    ],
)
def test_example_5(method, best, gain):
    result = certified(*EXAMPLE_5, GAPS, method)
    assert result.objective == result.outputs["decay"] == pytest.approx(best, abs=1e-3)
    if gain:
        np.testing.assert_allclose(result.outputs["gain"].ravel(), gain, atol=5e-3)
    np.testing.assert_allclose(result.evaluate("A")[0], [2.71677, -2.45824, 0.74082], atol=1e-5)
    np.testing.assert_allclose(result.evaluate("B")[0], [1.9334e-4, 7.17705e-4, 1.6641e-4], atol=1e-8)


@pytest.mark.parametrize(
    ("example", "gaps", "method", "gain", "best"),
    [
        (EXAMPLE_5, GAPS, "constant", [1, 0.9254, 0.8397], 0.5494),
        (EXAMPLE_5, GAPS, "average", [1, 0.9868, 0.9676], 0.2367),
        (EXAMPLE_6, range(1, 4), "constant", [1.0022, 0.5341], 0.5898),
    ],
)
def test_the_published_gains(example, gaps, method, gain, best):
    assert certified(*example, gaps, method, gain=gain).objective == pytest.approx(best, abs=1e-3)


@pytest.mark.parametrize(
    ("method", "most", "best", "beyond"), [("constant", 3, 0.5377, 0.6477), ("average", 17, 0.59975, 0.6075)]
)
def test_example_6_has_a_longest_gap(method, most, best, beyond):
    gaps, more = range(1, most + 1), range(1, most + 2)
    assert certified(*EXAMPLE_6, gaps, method, decay=0.6).outputs["decay"] == 0.6
    assert output_predictor(*EXAMPLE_6, more, method, decay=0.6).solve().status == "infeasible"
    assert certified(*EXAMPLE_6, gaps, method).objective == pytest.approx(best, abs=1e-3)
    assert certified(*EXAMPLE_6, more, method).objective == pytest.approx(beyond, abs=1e-3)


def test_example_6_scheduled():
    assert certified(*EXAMPLE_6, range(1, 101), "scheduled", decay=0.6).outputs["gain"].shape == (100, 2, 1)
    assert certified(*EXAMPLE_6, range(1, 31), "scheduled").objective < 1e-3


@pytest.mark.parametrize(
    ("gaps", "method", "variance"),
    [(5, "constant", 0.022359), (GAPS, "constant", 0.053084), (GAPS, "scheduled", 0.043692)],
)
def test_noise(gaps, method, variance):
    result = certified(*EXAMPLE_5, gaps, method, noise=NOISE)
    assert result.outputs["variance"] == pytest.approx(variance, rel=1e-4)
    assert true_variance(result, np.ravel(gaps)) <= result.outputs["variance"]
    if gaps == 5:
        np.testing.assert_allclose(result.outputs["gain"].ravel(), [0.9087, 0.7345, 0.5656], atol=1e-3)


def true_variance(result, gaps):
    """From the fixed point of the covariance's recursion."""
    A, h = result.evaluate("A"), result.evaluate("h")
    transition, added = np.zeros((9, 9)), np.zeros((3, 3))
    for gap, gain in zip(gaps, np.broadcast_to(result.outputs["gain"], (len(gaps), 3, 1)), strict=True):
        M = error_map(result, gain, gap)
        steps = ((np.eye(3) - gain @ h) @ np.linalg.matrix_power(A, k) for k in range(gap))
        transition += np.kron(M, M) / len(gaps)
        added += (sum(step @ NOISE[0] @ step.T for step in steps) + NOISE[1] * gain @ gain.T) / len(gaps)
    return np.linalg.solve(np.eye(9) - transition, added.ravel()).reshape(3, 3).trace()


@pytest.mark.parametrize("scale", [1, 1e4, 1e6])
def test_the_variance_holds_for_states_in_any_units(scale):
    A, h = np.array([[0.6, 0.9, -0.3], [0, 0.6, -0.6], [-0.8, -0.5, -0.2]]), np.array([[-0.6, 0.6, 0.3]])
    Q, units = np.array([[7, -1, -3], [-1, 7, 1], [-3, 1, 6]]), np.array([1, 1 / scale, scale])
    plant, noise = (A * units[:, None] / units, np.ones(3), h / units), (Q * np.outer(units, units), 1)
    outputs = output_predictor(plant, 1, 1, noise=noise, discrete=True).solve().outputs
    gain = outputs["gain"] / units[:, None]
    F = np.eye(3) - gain @ h
    variance = scipy.linalg.solve_discrete_lyapunov(F @ A, F @ Q @ F.T + gain @ gain.T).diagonal() @ units**2
    assert variance <= outputs["variance"] < 1.001 * variance


def test_a_rounded_plant_is_not_confirmed_against_noise_that_was_computed_before_rounding():
    result = output_predictor(([1], [1, 1]), 0.1, 3, noise=(1, 1)).solve()
    assert deploy(result, "float32").guarantee.startswith("NOT CHECKED AS STORED: A.")
    assert "checked again" in deploy(result).guarantee


def test_noise_with_a_decay():
    result = certified(*EXAMPLE_5, 5, decay=0.4, noise=NOISE)
    assert result.outputs["variance"] > 0.0225
    assert abs(np.linalg.eigvals(error_map(result, result.outputs["gain"], 5))).max() < 0.4


def error_map(result, gain, gap):
    A, h = result.evaluate("A"), result.evaluate("h")
    return (np.eye(len(A)) - gain @ h) @ np.linalg.matrix_power(A, gap)


TWO_BY_TWO = (
    np.array([[0, 1, 0], [-2, -0.3, 1], [0, 0, 0.2]]),
    np.array([[0, 0], [1, 0], [0.5, 1]]),
    np.array([[1.0, 0, 0], [0, 0, 1]]),
)


@pytest.mark.parametrize(
    ("plant", "poles"),
    [(EXAMPLE_5[0], [0.3, 0.1 + 0.2j, 0.1 - 0.2j]), (EXAMPLE_5[0], [0.2] * 3), (TWO_BY_TWO, [0.1, 0.2, 0.3])],
)
def test_pole_placement(plant, poles):
    result = certified(plant, 0.05, 5, poles=poles, decay=0.4)
    np.testing.assert_allclose(
        np.poly(error_map(result, result.outputs["gain"], 5)), np.poly(poles), atol=1e-8
    )


def test_inequality_9_gives_lmi_8():
    derived = output_predictor(*EXAMPLE_5, [3, 30], decay=0.6)
    m = Model("written")
    A, h = m.data("A", derived["A"].owner.floats[0]), m.data("h", [[1, 0, 0]])
    P, X = m.symmetric("P", 3), m.matrix("X", 3, 1)
    for gap in (3, 30):
        m.positive(block([[0.6**2 * P, STAR], [(P - X * h) * A**gap, P]]))
    ours, theirs = (
        problem_of(model.specification().expansion).program({}).families for model in (derived, m)
    )
    for one, other in zip(ours, theirs, strict=True):
        np.testing.assert_allclose(one.matrix.toarray(), other.matrix.toarray(), rtol=1e-15)


def test_every_form_of_the_plant_gives_the_same_recursion():
    (num, den), period = EXAMPLE_5
    s, system = sp.Symbol("s"), control.tf(num, den)
    held = control.c2d(system, period)
    forms = [system, held, scipy.signal.lti(num, den), 10 / ((s + 1) * (s + 2) * (s + 3))]
    models = [output_predictor(form, period, 3) for form in forms]
    models.append(output_predictor((held.num[0][0], held.den[0][0]), period, 3, discrete=True))
    for m in models:
        np.testing.assert_allclose(m["A"].owner.floats[0, 0], -held.den[0][0][1:])
        np.testing.assert_allclose(m["B"].owner.floats[0, 0], held.num[0][0], rtol=1e-8)


@pytest.mark.parametrize(
    ("plant", "method"),
    [
        (EXAMPLE_5[0], "constant"),
        (EXAMPLE_5[0], "scheduled"),
        (TWO_BY_TWO, "constant"),
        (([1], [1, 1]), "constant"),
    ],
)
def test_the_c_follows_a_simulated_plant_at_the_certified_rate(plant, method):
    gaps, random = [3, 4, 9, 17, 30], np.random.default_rng(1)
    m = output_predictor(plant, 0.05, gaps, method)
    result = m.solve()
    law = rounded_law(result)
    compiled, interpreted = best_runner(law), NumpyLaw(law)
    continuous = scipy.signal.tf2ss(*plant) if len(plant) == 2 else (*plant, np.zeros((2, 2)))
    A, B, C, *_ = scipy.signal.cont2discrete(continuous, 0.05)
    x = random.normal(size=len(A))
    history = [C @ np.linalg.matrix_power(A, -k) @ x for k in range(len(A))]

    def error_norm():
        error = (
            x - compiled.state["x"] if len(plant) == 3 else np.ravel(history[: len(A)]) - compiled.state["Y"]
        )
        return np.sqrt(error @ result.unknowns["P"] @ error)

    norms = [error_norm()]
    for gap in random.choice(gaps, 8):
        for k in range(1, gap + 1):
            u = random.normal(size=B.shape[1])
            x = A @ x + B @ u
            history.insert(0, C @ x)
            inputs = {"u": u, "measured": k == gap, "y": C @ x if k == gap else np.full(len(C), np.nan)}
            (outputs, conditions), (expected, _) = compiled.step(inputs), interpreted.step(inputs)
            assert not conditions
            np.testing.assert_allclose(outputs["y_hat"], expected["y_hat"], rtol=1e-9, atol=1e-12)
        norms.append(error_norm())
    assert (np.array(norms[1:]) <= result.outputs["decay"] * np.array(norms[:-1]) + 1e-9 * norms[0]).all()


@pytest.mark.parametrize("method", ["constant", "scheduled"])
def test_the_c_reports_a_foreign_gap_and_a_bad_measurement(method):
    m = output_predictor(*EXAMPLE_5, [2, 3], method, decay=0.5)
    runner = best_runner(rounded_law(m.solve()))
    assert runner.step({"u": 0, "measured": True, "y": 1}).conditions == Condition.OUTSIDE_SET
    outputs, conditions = runner.step({"u": 0, "measured": True, "y": np.inf})
    assert conditions == Condition.NOT_FINITE
    assert np.isfinite(outputs["y_hat"]).all()
    assert not runner.step({"u": 0, "measured": True, "y": 1}).conditions  # the gap went on, to 2


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "best"}, "Choose from"),
        ({"gaps": []}, "each possible gap once"),
        ({"gaps": [0, 1]}, "at least 1"),
        ({"gaps": range(1, 10**12)}, "past the limit"),
        ({"probabilities": [0.5, 0.6]}, "add up to 1.1"),
        ({"decay": 1.5}, "at most 1"),
        ({"poles": [0, 0, 0]}, "single gap"),
        ({"gain": [1, 1]}, "3 rows"),
        ({"gain": [1, 1, 1], "method": "scheduled"}, "one for each gap"),
        ({"noise": (-1, 1)}, "semidefinite"),
        ({"plant": ([1, 0], [1, 1])}, "feedthrough"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises(LmigenError, match=message):
        output_predictor(**{"plant": EXAMPLE_5[0], "period": 0.05, "gaps": [2, 3]} | options)
