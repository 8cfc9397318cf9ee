"""Results that release 0.1 stored. They must open and verify in every later release."""

from pathlib import Path

import pytest

from lmigen.audit.verify import verify
from lmigen.model import open_model
from lmigen.results.stored import read_result, recalling

SAMPLES = Path(__file__).parents[1] / "reference" / "release_0.1"
MODELS = Path(__file__).parents[2] / "models"
QUICK = ("mass_spring", "predictor_unstable", "scheduled_feedback", "scaled", "rotated")


@pytest.mark.parametrize(
    "path",
    [
        p if p.stem.startswith(QUICK) else pytest.param(p, marks=pytest.mark.slow)
        for p in sorted(SAMPLES.glob("*.json"))
    ],
    ids=lambda path: path.stem,
)
def test_it_opens_and_verifies(path):
    record = read_result(path)
    own = SAMPLES / f"{path.stem.split('_')[0]}.py"
    with recalling(lambda name: record):  # as `lmigen verify` does
        loaded = (
            open_model(own, record["settings"])
            if own.exists()
            else open_model(MODELS / f"{path.stem}.py", {})
        )
    verdict = verify(loaded.model.specification(), loaded.settings, record)
    assert (record["format_version"], verdict.status, verdict.reasons) == (1, "verified", [])
