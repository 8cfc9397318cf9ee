"""`realization="balanced"`, for a plant whose companion form float32 cannot hold."""

import numpy as np
import pytest
import sympy as sp
from scipy import signal

import lmigen
from lmigen import designs
from lmigen.simulation.driver import simulate

PLANT = [24], [1, 10, 35, 50, 24]


def companion(period):
    numerator, denominator, _ = signal.cont2discrete(PLANT, period)
    return signal.tf2ss(numerator[0, 1:], denominator)[:3]


def predictor(period, **options):
    return designs.output_predictor(PLANT, period, [3, 4], decay=0.8, **options)


def observer(period, *, with_z, **options):
    A, B, C = companion(period)
    C, D = (np.vstack([C, C]), [[0, 0, 0], [0, 0.1, 0]]) if with_z else (C, [[0, 0.1, 0]])
    plant = designs.uncertain_plant(A, np.hstack([B, 0 * B, B]), C, D, period=period)
    return designs.observer(plant, "h2", controls=1, measurements=1, **options)


def test_a_refused_predictor_names_the_option_and_then_follows_the_plant():
    with pytest.raises(lmigen.LmigenError, match="realization='balanced'"):
        lmigen.deploy(predictor(0.01).solve(), "float32")
    deployment = lmigen.deploy(predictor(0.01, realization="balanced").solve(), "float32", {"u": 1, "y": 1})
    assert deployment.roundoff["y_hat"] < 1e-3
    _, response = signal.step(PLANT, T=np.arange(301) * 0.01)
    rows = ({"u": 1, "measured": k % 3 == 0, "y": response[k]} for k in range(1, 301))
    predicted = deployment.runner().run(rows).outputs["y_hat"].ravel()
    assert predicted == pytest.approx(response[1:], abs=deployment.roundoff["y_hat"])


def test_a_poor_bound_names_the_option_and_the_default_keeps_its_members():
    poor, good = (
        lmigen.deploy(predictor(0.05, realization=name).solve(), "float32", {"u": 1, "y": 1})
        for name in ("given", "balanced")
    )
    assert good.roundoff["y_hat"] < poor.roundoff["y_hat"] / 100
    assert "realization='balanced'" in poor.files()["predictor.h"]
    assert "realization=" not in good.files()["predictor.h"]
    assert list(poor.runner().state) == ["Y", "U", "gap"]


@pytest.mark.parametrize("with_z", [True, False])
def test_a_balanced_observer_has_the_same_norm_and_outputs_the_plants_own_state(with_z):
    given, balanced = (
        observer(0.2, with_z=with_z, realization=name).solve() for name in ("given", "balanced")
    )
    assert balanced.outputs["gamma"] == pytest.approx(given.outputs["gamma"], rel=2e-3)
    assert balanced.outputs["T"] @ balanced.outputs["gain"] == pytest.approx(given.outputs["gain"], rel=0.05)
    deployment = lmigen.deploy(balanced)
    (A, B, C), x, runner = companion(0.2), np.ones(4), deployment.runner()
    for k in range(200):
        estimate = runner.step({"u": np.sin(k), "y": C @ x}).outputs["x"]
        x = A @ x + B[:, 0] * np.sin(k)
    assert estimate == pytest.approx(x, rel=1e-8)
    assert simulate(balanced, deployment.law, runs=2).passed


def test_a_balanced_observer_builds_where_the_given_one_is_refused():
    with pytest.raises(lmigen.LmigenError, match="realization='balanced'"):
        lmigen.deploy(observer(0.01, with_z=True).solve(), "float32")
    result = observer(0.01, with_z=True, realization="balanced").solve()
    assert lmigen.deploy(result, "float32", {"u": 1, "y": 1}).roundoff["z"] < 1e-4


def test_a_balanced_lpv_filter_has_the_same_bound():
    theta = sp.Symbol("theta")
    plant = {"A": [[1.6 + theta / 50, -0.68], [1, 0]], "B1": [[1, 0], [0, 0]], "C1": [0, 0.1], "D11": 0}
    plant |= {"C2": [0.1, 0.1], "D21": [0, 0.2], "parameters": designs.Scheduling(theta, (-1, 1), rate=0.1)}
    given, balanced = (
        designs.lpv_filter(**plant, realization=name).solve() for name in ("given", "balanced")
    )
    assert balanced.outputs["gamma"] == pytest.approx(given.outputs["gamma"], rel=2e-3)
    assert not np.allclose(balanced.outputs["Cf"], given.outputs["Cf"], rtol=0.1)


@pytest.mark.parametrize("plant", [([2], [1, 3, 2]), ([[0, 1], [-2, -3]], [0, 1], [2, 0])])
def test_noise_keeps_its_meaning_in_balanced_coordinates(plant):
    given, balanced = (
        designs.output_predictor(plant, 0.1, [2, 5], noise=([1e-3, 2e-4], 0.01), realization=name).solve()
        for name in ("given", "balanced")
    )
    assert balanced.outputs["variance"] == pytest.approx(given.outputs["variance"], rel=1e-3)
    assert simulate(balanced, lmigen.deploy(balanced).law, runs=2).passed


def test_mistakes_are_named():
    with pytest.raises(lmigen.ModelError, match="'given' or 'balanced'"):
        predictor(0.05, realization="modal")
    with pytest.raises(lmigen.ModelError, match="with a delay"):
        designs.output_predictor(
            ([1], [1, -0.5, 0]), 1, 2, noise=(1, 1), discrete=True, realization="balanced"
        )
