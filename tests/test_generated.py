"""generated/ is what the models give today. `make generated` refreshes it."""

import re
from pathlib import Path

import numpy as np
import pytest

from lmigen.deployment.build import build
from lmigen.model import open_model
from lmigen.results.stored import read_result

ROOT = Path(__file__).parents[1]
NUMBER = re.compile(r"-?(?<![\w.])\d+\.?\d*(?:e[-+]?\d+)?")
MODELS = sorted((ROOT / "models").glob("*.py"))


def words(text):
    """Solvers differ in their digits from one machine to the next, and line breaks follow the digits."""
    return re.findall(r"\w+", NUMBER.sub("0", text))


def test_each_model_has_its_folder():
    assert sorted(path.name for path in (ROOT / "generated").iterdir()) == [path.stem for path in MODELS]


@pytest.mark.slow
@pytest.mark.parametrize("path", MODELS, ids=lambda path: path.stem)
def test_the_committed_build_is_current(path):
    loaded, folder = open_model(path, {}), ROOT / "generated" / path.stem
    built = build(loaded.model.specification(), loaded.settings, None)
    assert set(built.files) == {file.name for file in folder.glob("[!._]*")}
    for name, text in built.files.items():
        if isinstance(text, str):
            assert words(text) == words((folder / name).read_text(encoding="utf-8")), name
    scripts = built.files["solve.py"], (folder / "solve.py").read_text(encoding="utf-8")
    new, old = (np.array(NUMBER.findall(text), dtype=float) for text in scripts)
    np.testing.assert_allclose(new, old, rtol=1e-6, atol=1e-9)
    stored = read_result(folder)
    assert (built.result.status, stored["status"]) == ("certified", "certified")
    assert (built.result.objective or 0) == pytest.approx(stored["objective"] or 0, rel=1e-3)
