"""`published` in lpv_filter_tables.csv is from Tables I and II of Lacerda, Tognetti, Oliveira and Peres,
"H∞ LPV filtering for discrete-time linear systems subject to additive and multiplicative uncertainties in the
measurement". `optimum`, and the variations below, were computed from their Theorem 1 without lmigen."""

import csv
import math
from dataclasses import replace
from functools import cache

import numpy as np
import pytest
import sympy as sp
from compiled import ROOT, RUNNERS
from error_gains import error_system, plant_response, worst_disturbance

from lmigen import ModelError
from lmigen.deployment.rounding import rounded_law
from lmigen.designs import Scheduling, lpv_filter
from lmigen.emit.c import best_runner
from lmigen.files.model_file import load_model

with (ROOT / "tests/reference/lpv_filter_tables.csv").open() as file:
    TABLES = {
        (float(row["xi"]), float(row["phi"]), float(row["b"])): (
            float(row["published"]),
            float(row["optimum"]),
        )
        for row in csv.DictReader(file)
    }
QUICK = [(0, 0, 0), (0, 0, 1), (0.1, 0, 1), (0.4, 0, 0)]
slow = pytest.mark.slow

PAPER = {
    "A": [[[0.265, 0.45], [0.5, 0.265]], [[-0.165, 0.45], [-0.5, -0.215]]],
    "B1": [[[1.5], [0.1]], [[-0.5], [0]]],
    "C1": [np.eye(2), np.zeros((2, 2))],
    "D11": np.zeros((2, 2, 1)),
    "C2": [[[1, 0]], [[0, 0]]],
    "D21": [[[1]], [[0]]],
}
TWO_PARAMETERS = {
    "A": [[[0.4, 0.3], [-0.3, 0.5]], [[0.2, 0], [0.1, 0]], [[0, 0.1], [0, -0.2]]],
    "B1": [[[1, 0], [0.5, 0]], [[0, 0], [0.3, 0]], [[0.2, 0], [0, 0]]],
    "C1": [[[0, 1]], [[0, 0]], [[0.1, 0]]],
    "D11": [[[0.1, 0]], [[0, 0]], [[0, 0]]],
    "C2": [[[1, 0]], [[0, 0.2]], [[0, 0]]],
    "D21": [[[0, 0.3]], [[0, 0]], [[0, 0]]],
}


def paper_parameter(xi=0.2, phi=0.0, b=0.5, **options):
    errors = {"additive_rate": 2 * xi * b, "multiplicative_rate": 2 * phi * b}
    return Scheduling("theta", (-1, 1), 2 * b, additive=xi, multiplicative=phi, **errors, **options)


def solved(plant, parameters, **options):
    result = lpv_filter(**plant, parameters=parameters, **options).solve()
    assert result.status == "certified", result.message
    return result


@cache
def paper_result(*cell):
    settings = dict(zip(("xi", "phi", "b"), cell, strict=True))
    result = load_model(ROOT / "models/lpv_filter.py", settings).model.solve()
    assert result.status == "certified", result.message
    return result


def assert_near(result, optimum):
    assert 0.999 * optimum <= result.outputs["gamma"] <= 1.002 * optimum


def test_the_recomputed_optima_are_the_published_ones():
    assert len(TABLES) == 71
    assert max(abs(published - optimum) for published, optimum in TABLES.values()) < 0.0021


@pytest.mark.parametrize(
    "cell", [pytest.param(c, marks=() if c in QUICK else slow, id=str(c)) for c in TABLES]
)
def test_published_tables(cell):
    assert_near(paper_result(*cell), TABLES[cell][1])


@slow
def test_slack_in_the_parameters_alone():
    result = solved(PAPER, paper_parameter(), slack="parameters")
    assert result.outputs["gamma"] == pytest.approx(1.58273, rel=2e-4)
    assert (len(result.margins["bounded_real"]), result.sizes["scalars"]) == (126, 157)


@slow
@pytest.mark.parametrize(
    ("degree", "lambdas", "optimum", "sizes"),
    [
        (2, (0, 0), 1.50054, (441, 911)),
        (1, (0.2, 0.2), 1.58280, (126, 861)),
        (1, (0.2, 0), 1.72103, (126, 861)),
        (1, (0, -0.1), 1.61916, (126, 861)),
    ],
)
def test_variations(degree, lambdas, optimum, sizes):
    result = solved(PAPER, paper_parameter(degree=degree), lambdas=lambdas)
    assert result.outputs["gamma"] == pytest.approx(optimum, rel=2e-4)
    assert (len(result.margins["bounded_real"]), result.sizes["scalars"]) == sizes


@pytest.mark.parametrize(("b", "optimum"), [(0, 2.42268), (0.5, 3.90839), (1, 8.16610)])
def test_robust_filter(b, optimum):
    result = solved(PAPER, paper_parameter(b=b, measured=False))
    assert_near(result, optimum)
    assert result.outputs["Af"].shape == (1, 2, 2)
    assert [argument.name for argument in rounded_law(result).arguments] == ["y"]


def test_a_constant_lyapunov_matrix_is_not_certified():
    result = lpv_filter(**PAPER, parameters=paper_parameter(0, 0, 1, degree=0)).solve()
    assert result.status in ("infeasible", "inconclusive")
    assert not result.outputs


@slow
def test_a_searched_lambda_beats_the_ends_of_its_interval():
    parameter = paper_parameter(0, 0, 0)
    found = solved(PAPER, parameter, lambdas=((-0.5, 0.5), 0)).outputs
    at = {x: solved(PAPER, parameter, lambdas=(x, 0)).outputs["gamma"] for x in (-0.5, found["lambda1"], 0.5)}
    assert found["gamma"] == pytest.approx(at[found["lambda1"]], rel=1e-4)
    assert found["gamma"] < min(at[-0.5], at[0.5])


def test_each_degree_goes_to_its_own_error():
    m = lpv_filter(**PAPER, parameters=paper_parameter(0.2, 0.1, degree=(2, 0, 1), slack_degree=0))
    degrees = {axis.simplex.name: degree for axis, degree in m["W"].owner.degrees}
    assert degrees == {"theta": 2, "theta_multiplicative": 1}
    assert not m["K11"].owner.degrees


def walk(rng, ends, rate, steps, extreme):
    """An admissible trajectory. An extreme one moves at full speed, or rests at an end."""
    low, high = ends if np.ndim(ends) else (-ends, ends)
    down, up = np.clip(rate if np.ndim(rate) else (-rate, rate), low - high, high - low)
    values, direction, turning = [rng.choice([low, high])], 0, rng.choice([0.2, 0.5, 1])
    for _ in range(steps - 1):
        direction ^= rng.random() < turning
        step = (down, up)[direction] if extreme else rng.uniform(down, up)
        values.append(np.clip(values[-1] + step, low, high))
    return np.array(values)


def affine(stacks, values):
    return [np.tensordot([1, *values], np.array(stack, float), 1) for stack in stacks]


def largest_gain(plant, parameters, result, runner, trials, steps=50):
    """Of the running law, under the worst disturbance for each of some admissible trajectories."""
    rng, gains = np.random.default_rng(3), []
    stacks = [result.outputs[name] for name in ("Af", "Bf", "Cf", "Df")]
    for trial in range(trials):
        thetas, readings = [], {}
        for p in parameters:
            bounds = (
                (p.interval, p.rate),
                (p.additive, p.additive_rate),
                (p.multiplicative, p.multiplicative_rate),
            )
            theta, delta, rho = (walk(rng, *bound, steps, extreme=trial % 4) for bound in bounds)
            thetas.append(theta)
            readings |= {f"{p.name}_reading": (1 + rho) * (theta + delta)} if p.measured else {}
        rows = [{name: values[k] for name, values in readings.items()} for k in range(steps)]
        plants = [affine(plant.values(), values) for values in np.transpose(thetas)]
        loops = [
            error_system(now, affine(stacks, row.values())) for now, row in zip(plants, rows, strict=True)
        ]
        expected, w = worst_disturbance(loops)
        z, y = plant_response(plants, w)
        runner.reset()
        trace = runner.run(row | {"y": now} for row, now in zip(rows, y, strict=True))
        assert not trace.conditions.any()
        gains.append(np.linalg.norm(z - trace.outputs["zf"]))
        assert gains[-1] == pytest.approx(expected, rel=1e-4)
    return max(gains)


@pytest.mark.parametrize("runner", RUNNERS)
@pytest.mark.parametrize("precision", ["double", pytest.param("float32", marks=slow)])
def test_the_law_keeps_the_bound(runner, precision):
    result = paper_result(0.1, 0, 1)
    law = rounded_law(result, precision)
    assert "NOT CHECKED" not in law.guarantee
    gain = largest_gain(PAPER, [paper_parameter(0.1, 0, 1)], result, runner(law), trials=12)
    assert 0.5 * law.bounds["gamma"] < gain <= law.bounds["gamma"]


@slow
@pytest.mark.parametrize("cell", [(0.2, 0, 0.5), (0.2, 0.1, 1)])
def test_the_law_keeps_the_bound_on_many_trajectories(cell):
    result = paper_result(*cell)
    runner = best_runner(rounded_law(result))
    gain = largest_gain(PAPER, [paper_parameter(*cell)], result, runner, trials=200)
    assert 0.5 * result.outputs["gamma"] < gain <= result.outputs["gamma"]


@slow
def test_two_parameters():
    speed = Scheduling("speed", (-1, 1), (-0.2, 0.4), additive=(-0.05, 0.1), degree=(1, 0, 0), slack_degree=0)
    load = Scheduling("load", (0, 2), math.inf, multiplicative=0.05, degree=0, slack_degree=0)
    gammas = []
    for parameters in ([speed, load], [speed, replace(load, measured=False)]):
        result = solved(TWO_PARAMETERS, parameters)
        gammas.append(result.outputs["gamma"])
        runner = best_runner(rounded_law(result))
        assert 0.6 * gammas[-1] < largest_gain(TWO_PARAMETERS, parameters, result, runner, 12) <= gammas[-1]
    assert gammas[0] < gammas[1]


def test_the_guarantee_states_readings_ranges_and_rates():
    text = paper_result(0.1, 0, 1).guarantee
    assert "theta_reading = (theta + theta_additive)" in text
    assert "theta_additive in [-0.1, 0.1], with steps in [-0.2, 0.2]" in text


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"A": sp.Matrix([[sp.Symbol("k"), 0], [0, 0]])}, "A depends on k, which no Scheduling"),
        ({"A": [np.eye(2)] * 3}, "A lists 3 coefficient matrices, and needs 2"),
        ({"A": [np.eye(2), np.eye(3)]}, r"A\[1\] is 3×3"),
        ({"A": [[1, 2, 3], [4, 5, 6]]}, "A must be square"),
        ({"B1": [1, 2, 3]}, "B1 is 1×3, but it needs 2 rows"),
        ({"D21": [[1, 2]]}, "D21 is 1×2"),
        ({"parameters": (-1, 1)}, "Describe each parameter by Scheduling"),
        ({"parameters": [paper_parameter()] * 2}, "'theta' is declared twice"),
        ({"parameters": paper_parameter(xi=-0.1)}, "The additive error of 'theta'"),
        ({"parameters": paper_parameter(degree=(1, 1))}, "one number, or three"),
        ({"lambdas": 0.1}, "Give two"),
        ({"slack": "rates"}, "Choose 'steps' or 'parameters'"),
    ],
)
def test_mistakes(change, message):
    with pytest.raises(ModelError, match=message):
        lpv_filter(**PAPER | {"parameters": paper_parameter()} | change)
