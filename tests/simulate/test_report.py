import re
from functools import partial

import pytest
from simulated import command

from lmigen.simulation.driver import simulate


@pytest.fixture(autouse=True)
def short_runs(monkeypatch):
    monkeypatch.setattr("lmigen.deployment.report.simulate", partial(simulate, runs=8, steps=40))


def built(capsys, folder, **settings):
    code, out, _ = command(capsys, folder, "build", "--report", **settings)
    return code, out, (folder / "out" / "report.html").read_text(encoding="utf-8")


def test_the_page_is_whole_and_the_same_each_time(capsys, tmp_path):
    pytest.importorskip("matplotlib")
    code, _, page = built(capsys, tmp_path, name="<script>é")
    assert code == 0 and page.count('src="data:image/png;base64,') == 2
    for part in ("The state halves.", "a in [0.25, 0.75]", "u = -K*x", "<mn>0.25</mn>", "Smallest margin"):
        assert part in page
    assert "decay 0.5," in page and 'class="alarm"' not in page
    assert not re.search(rf'<script|href=|src="(?!data:)|{re.escape(str(tmp_path))}', page)
    (tmp_path / "again").mkdir()
    assert built(capsys, tmp_path / "again", name="<script>é")[2] == page


def test_an_exceeded_bound_heads_the_page(capsys, tmp_path, no_plots):
    code, out, page = built(capsys, tmp_path, offset=0.1)
    assert code == 1 and "EXCEEDED" in out and (tmp_path / "out" / "lag.c").exists()
    assert '<p class="alarm">THE CERTIFIED BOUND IS EXCEEDED' in page
    assert "<img" not in page and "pip install matplotlib" in page and "matplotlib" in out


@pytest.mark.parametrize(
    ("settings", "code", "present", "absent"),
    [
        ({"law": False}, 0, "The state halves.", "The update law"),
        ({"plant": False}, 0, "does not state its plant", "observed"),
        ({"top": 2}, 1, "In conflict", "The state halves."),
    ],
)
def test_the_page_has_what_the_model_has(capsys, tmp_path, no_plots, settings, code, present, absent):
    found, _, page = built(capsys, tmp_path, **settings)
    assert found == code and present in page and absent not in page


def test_a_build_without_the_option_removes_the_old_page(capsys, tmp_path, no_plots):
    built(capsys, tmp_path, law=False)
    command(capsys, tmp_path, "build")
    assert not (tmp_path / "out" / "report.html").exists()
