"""Each design's plant: the simulation comes near the bound, and notices a law that is wrong."""

from dataclasses import replace

import pytest
import sympy as sp
from compiled import shipped_designs, shipped_law

from lmigen import designs
from lmigen.deployment.rounding import rounded_law
from lmigen.simulation.driver import simulate

k = sp.Symbol("k")
LAG, UNSTABLE = ([10], [1, 6, 11, 6]), ([10, -2], [1, -5, 0])


def feedback(time, goal, **options):
    A = [[0, 1], [-k, 0.3]] if time == "continuous" else [[1, 0.1], [-0.1 * k, 1.02]]
    matrices = [[0, 0], [1, 1]], [[1, 0], [0, 0]], [[0, 0], [0, 0.5]]
    plant = designs.uncertain_plant(A, *matrices, time=time, parameters={k: (1, 3)}, rate=0.2)
    return designs.state_feedback(plant, goal, controls=1, **options)


def observer(goal, **options):
    matrices = [[0, 0, 0], [0.1, 0, 0.1]], [[0, 1], [1, 0]], [[0, 0, 0], [0, 0.1, 0]]
    A = [[1, 0.1], [-0.1 * k, 1.05]]
    plant = designs.uncertain_plant(A, *matrices, time="discrete", parameters={k: (1, 3)}, rate=0.3)
    return designs.observer(plant, goal, controls=1, measurements=1, scheduled=True, **options)


def lpv_filter():
    scheduling = designs.Scheduling(
        k, (-1, 1), 0.5, additive=0.1, multiplicative=0.1, degree=0, slack_degree=0
    )
    return designs.lpv_filter([[0.3 + 0.4 * k]], [[1, 0]], [[1]], 0, [[1]], [[0, 1]], scheduling)


QUICK = {
    "predictor": lambda: designs.output_predictor(UNSTABLE, 0.02, [1, 2, 3], decay=0.6),
    "feedback": lambda: feedback("discrete", "stability", decay=0.8),
}
SLOW = {
    "average": lambda: designs.output_predictor(UNSTABLE, 0.02, range(1, 18), "average", decay=0.6),
    "noise": lambda: designs.output_predictor(LAG, 0.05, [3, 5, 8], noise=(1e-6, 1e-2)),
    "state space": lambda: designs.output_predictor(([[0, 1], [0, 0]], [[0], [1]], [[1, 0]]), 0.1, [1, 2, 4]),
    "first order": lambda: designs.output_predictor(([1], [1, 1]), 0.1, [1, 2], gain=0.5),
    "lpv": lpv_filter,
    "sampled": lambda: designs.sampled_filter([[-1]], [1], [1], 0.1, [1], (0.1, 0.3), cells=1),
    "hinf": lambda: feedback("discrete", "hinf"),
    "h2": lambda: feedback("discrete", "h2", scheduled=True),
    "continuous decay": lambda: feedback("continuous", "decay", scheduled=True, pole_radius=5),
    "continuous hinf": lambda: feedback("continuous", "hinf", scheduled=True, pole_radius=50),
    "continuous h2": lambda: feedback("continuous", "h2"),
    "observer decay": lambda: observer("stability", decay=0.9),
    "observer hinf": lambda: observer("hinf"),
    "observer h2": lambda: observer("h2"),
}


@pytest.mark.parametrize("name", [*QUICK, *(pytest.param(name, marks=pytest.mark.slow) for name in SLOW)])
def test_a_design_nears_its_bound_and_a_wrong_law_passes_it(name):
    m = (QUICK | SLOW)[name]()
    result = m.solve()
    law = rounded_law(result)
    simulation = simulate(result, law, runs=12, steps=120)
    assert simulation.passed
    assert simulation.verdict.observed == pytest.approx(simulation.verdict.bound, rel=0.3)
    gains = [c for c in law.values if c.name.startswith(("gain", "K", "Z", "Cf", "Df"))]
    wrong = replace(law, values={**law.values, **{c: -0.1 * law.values[c] for c in gains}})
    assert simulate(result, wrong, runs=24, steps=120).verdict.exceeded


@pytest.mark.slow
@pytest.mark.parametrize("precision", ["double", "float32"])
def test_every_shipped_law_passes(precision):
    for name, (_, result) in shipped_designs().items():
        simulation = simulate(result, shipped_law(name, precision), runs=8, steps=120)
        assert simulation.verdict and simulation.passed, name
        assert (simulation.drift > 0) == (precision == "float32"), name
