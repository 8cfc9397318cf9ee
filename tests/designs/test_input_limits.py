"""State feedback under input limits, against closed forms and the saturated loop."""

import numpy as np
import pytest
import sympy as sp
from scipy import linalg

import lmigen
from lmigen import LmigenError, designs
from lmigen.simulation.driver import simulate

k = sp.Symbol("k")


@pytest.mark.parametrize(("time", "a", "reach"), [("discrete", 1.2, 3 / 0.2), ("continuous", 2, 3 / 2)])
def test_one_state_is_held_as_far_as_the_input_can_hold_it(time, a, reach):
    result = designs.state_feedback(designs.uncertain_plant([[a]], [1], time=time), input_limits=3).solve()
    assert 0.998 * reach < np.sqrt(result.outputs["Q"]).item() < reach


@pytest.mark.parametrize("precision", ["double", "float32"])
@pytest.mark.parametrize("time", ["discrete", "continuous"])
@pytest.mark.parametrize("scheduled", [False, True])
@pytest.mark.slow
def test_the_edge_of_the_region_returns_under_the_saturated_law(precision, time, scheduled):
    A, B = sp.Matrix([[0, 1], [k, -0.2]]), np.array([[0, 0.1], [1, 0]])
    if time == "discrete":
        A, B = sp.eye(2) + 0.1 * A, 0.1 * B
    plant = designs.uncertain_plant(A, B, time=time, parameters={k: (1, 2)}, rate=np.inf)
    options = {"input_limits": [0.7, 0.3], "state_limits": [np.inf, 2], "within": 0.01}
    result = designs.state_feedback(plant, scheduled=scheduled, **options).solve()
    deployment = lmigen.deploy(result, precision)
    assert "NOT CHECKED" not in deployment.guarantee and "Here Q =" in deployment.guarantee
    Q, law = deployment.unknowns["Q"], deployment.runner()
    assert Q[1, 1] < 4
    P, largest = np.linalg.inv(Q), 0
    for value in (1, 2):
        frozen, reading = np.array(A.subs(k, value), float), {"k": value} if scheduled else {}
        for angle in np.linspace(0, np.pi, 40):
            x = linalg.sqrtm(Q).real @ [np.cos(angle), np.sin(angle)]
            u = law.step({"x": x} | reading).outputs["u"]
            moved, largest = frozen @ x + B @ u, max(largest, abs(u[0]))
            assert moved @ P @ moved < 1 if time == "discrete" else x @ P @ moved < 0
        far = law.step({"x": [1e4, 0]} | reading).outputs["u"]
        assert far == pytest.approx([-0.7, -0.3])
    assert 0.65 < largest < 0.7
    assert simulate(result, deployment.law, runs=2, steps=50).passed


def test_the_report_draws_the_region():
    pytest.importorskip("matplotlib")
    plant = designs.uncertain_plant([[1, 0.1], [0, 1]], [0, 0.1], time="discrete")
    result = designs.state_feedback(plant, input_limits=1, decay=0.9).solve()
    ((_, draw),) = result.specification.figures
    reach = abs(draw(result).axes[0].lines[0].get_xydata()).max(axis=0)
    assert reach == pytest.approx(np.sqrt(np.diag(result.outputs["Q"])), rel=1e-3)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"input_limits": 1}, "state_limits="),
        ({"state_limits": 1}, "Give both"),
        ({"input_limits": (-1, 1)}, "one positive number"),
        ({"input_limits": 1, "goal": "decay"}, "Leave out the goal"),
    ],
)
def test_mistakes(options, message):
    with pytest.raises(LmigenError, match=message):
        designs.state_feedback(designs.uncertain_plant([[0.5]], [1], time="discrete"), **options)
