"""The proved bound of each shipped law, against a search with hard inputs."""

import pytest
from compiled import ROOT, needs_compiler
from hard_inputs import largest_deviation

import lmigen
from lmigen.files.model_file import load_model

STABLE = [
    ("predictor", {"method": "constant"}),
    ("predictor", {"method": "average"}),
    ("predictor", {"method": "scheduled"}),
    ("predictor_unstable", {}),
    ("lpv_filter", {}),
    ("sampled_filter_motor", {}),
    ("sampled_filter_oscillator", {}),
    ("scheduled_feedback", {}),
]


def deployed(name, settings):
    result = load_model(ROOT / "models" / f"{name}.py", settings).model.solve()
    peaks = {variable.name: 1.0 for variable in result.specification.law.signals}
    return lmigen.deploy(result, "float32", peaks), peaks


@pytest.mark.slow
@needs_compiler
@pytest.mark.parametrize(("name", "settings"), STABLE, ids=str)
def test_the_bound_is_above_what_hard_inputs_reach_and_within_100_times(name, settings):
    deployment, peaks = deployed(name, settings)
    seen = largest_deviation(deployment.law, peaks, stretches=300)
    print(f"\n{name} {settings}: proved {deployment.roundoff}, found {max(seen.values()):.1e}")
    assert seen.keys() == deployment.roundoff.keys()
    for output, bound in deployment.roundoff.items():
        assert seen[output] < bound < 100 * seen[output]


@pytest.mark.slow
def test_the_missile_controller_is_unstable_on_its_own_and_its_header_says_so():
    deployment, _ = deployed("missile", {})
    header = " ".join(deployment.files()["missile.h"].replace("*", "").split())
    assert deployment.roundoff == {}
    assert "not stable on its own" in header
    assert "measured, not certified" in header
