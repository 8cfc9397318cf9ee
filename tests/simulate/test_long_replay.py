"""A replay works on whole arrays, in chunks. It must give what one step after another gives."""

import re
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import lmigen
from lmigen.emit.c import CompiledLaw, compiled
from lmigen.files import progress
from lmigen.files.tables import read_table
from lmigen.simulation import thinning
from lmigen.simulation.replay import read_log, replay


@pytest.fixture(scope="module")
def law():
    m = lmigen.Model("lag")
    m.positive(m.scalar("p"))
    law = m.law()
    x, u, seen, y = law.state("x", 2), law.input("u"), law.flag("seen"), law.input("y", 2)
    law.set(x, x / 2 + m.data("B", [[1], [-0.3]]) * u)
    with law.when(seen):
        law.set(x, x / 2 + y / 3)
    law.output("estimate", x)
    law.output("total", m.data("C", [[1, 1]]) * x)
    return lmigen.deploy(m.solve()).law


def random_log(path, steps):
    """With inputs that are missing, infinite or too large for float32, also where a chunk starts."""
    random = np.random.default_rng(0)
    values = random.normal(size=(steps, 3))
    values[random.random(steps) < 0.5, 1:] = np.nan
    for bad in (np.nan, np.inf, 1e300):
        values[random.random(values.shape) < 0.02] = bad
    values[:: progress.CHUNK, 0] = np.nan
    np.savetxt(path, values, delimiter=",", header="u,y_1,y_2", comments="")
    return [{"u": row[0], "y": row[1:], "seen": not np.isnan(row[1:]).all()} for row in values]


@pytest.mark.parametrize(
    ("precision", "has_compiler", "chunk", "steps"),
    [
        ("double", True, 7, 100),
        ("float32", True, 7, 100),
        ("double", False, 7, 100),
        pytest.param("double", True, progress.CHUNK, 50_001, marks=pytest.mark.slow),
    ],
)
def test_a_replay_equals_single_steps(law, tmp_path, monkeypatch, precision, has_compiler, chunk, steps):
    law = replace(law, precision=precision)
    monkeypatch.setattr(progress, "CHUNK", chunk)
    rows = random_log(tmp_path / "log.csv", steps)
    expected = CompiledLaw(law).run(rows)
    if not has_compiler:
        monkeypatch.setattr(compiled, "find_compiler", lambda: None)
    replayed = replay(law, read_log(tmp_path / "log.csv"))
    assert ("compiled C" in replayed.engine) == has_compiler

    (tmp_path / "replay.csv").write_bytes(replayed.record.table())
    table = read_table(tmp_path / "replay.csv")
    assert expected.conditions.any()
    assert_array_equal(table.numbers("status"), expected.conditions)
    assert_array_equal(table.numbers("total"), expected.outputs["total"][:, 0])
    assert_array_equal(table.numbers("estimate_2"), expected.outputs["estimate"][:, 1])
    assert_array_equal(table.numbers("u", blank=np.nan), [row["u"] for row in rows])


@pytest.mark.parametrize("is_terminal", [True, False])
def test_only_a_terminal_shows_progress(law, tmp_path, monkeypatch, capsys, is_terminal):
    monkeypatch.setattr(progress, "QUIET_SECONDS", 0)
    monkeypatch.setattr(sys.stderr, "isatty", lambda: is_terminal)
    random_log(tmp_path / "log.csv", 10)
    replay(law, read_log(tmp_path / "log.csv")).record.table()
    out, err = capsys.readouterr()
    assert not out
    assert (
        all(stage in err for stage in ("reading log.csv", "replaying", "writing")) if is_terminal else not err
    )


@pytest.mark.parametrize("thinned", [thinning.thinned_line, thinning.thinned_dots])
def test_a_thinned_signal_keeps_its_peaks(thinned):
    values = np.random.default_rng(0).normal(size=500_000)
    values[::7] = np.nan
    values[[1000, 1001, 333_332]] = 9, -8, 7
    kept = thinned(values)
    assert len(kept) < 40_000 and (np.diff(kept) > 0).all()
    assert {1, 1000, 1001, 333_332, 499_999} <= set(kept.tolist())


def test_a_lone_mark_survives_thinning():
    is_set = np.arange(500_000) < 200_000
    is_set[400_001] = True
    kept = thinning.thinned_marks(is_set)
    assert len(kept) < 2000 and kept[[0, -1]].tolist() == [0, 400_001]


@pytest.mark.slow
@pytest.mark.skipif(sys.platform == "win32", reason="measures memory with the resource module")
def test_a_million_rows_fit_in_500_megabytes():
    benchmark = Path(__file__).parents[2] / "benchmarks" / "replay.py"
    out = subprocess.run([sys.executable, benchmark], capture_output=True, text=True, check=True).stdout
    assert "1,000,000 steps" in out and "measured in 200,000 steps" in out
    assert int(re.search(r"memory +(\d+) MB", out)[1]) < 500
