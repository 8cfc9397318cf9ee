"""What a replay says about the log's times, and about an estimator's predictions."""

import json

import pytest
from simulated import command

from lmigen.emit.c import compiled
from lmigen.files.tables import read_table

# The estimate adds up u, and jumps to each measurement.
MODEL = """
from lmigen import Model

def model(periods="0.5", memory=True):
    m = Model("adder")
    m.positive(m.scalar("p"))
    law = m.law()
    u, y = law.input("u", 1, "the push of the step before"), law.input("y")
    if memory:
        x, seen = law.state("x"), law.flag("seen")
        law.set(x, x + u)
        with law.when(seen):
            law.set(x, x + law.let("innovation", y - x))
    law.output("estimate", x if memory else u + y)

    def loop(run):
        while True:
            run.period = run.choose([float(each) for each in periods.split()])
            run.step({"u": 0, "y": 0} | ({"seen": False} if memory else {}))
            yield {}

    m.simulation(loop)
    return m
"""

pytestmark = pytest.mark.usefixtures("no_plots")


@pytest.fixture
def replayed(capsys, tmp_path, monkeypatch):
    def replayed(log, *options, has_compiler=False, **settings):
        if not has_compiler:
            monkeypatch.setattr(compiled, "find_compiler", lambda: None)
        (path := tmp_path / "log.csv").write_text(log)
        code, out, _ = command(
            capsys, tmp_path, "simulate", "--replay", path, *options, source=MODEL, **settings
        )
        assert code == 0
        return " ".join(out.split())

    return replayed


def at(*times):
    return "time,u,y\n" + "".join(f"{time},1,\n" for time in times)


@pytest.mark.parametrize(
    ("times", "warning"),
    [
        ((0, 5, 10), "The rows are 5 apart, but the model's period is 0.5."),
        ((0, 0.5, 1, 2, 2.5), "in 1 place. The first is line 5, which comes 1 after"),
        ((0, 0.5, 0.5), "On line 4, 'time' is missing or does not rise"),
        ((0, "", 1), "On line 3, 'time' is missing"),
        (("01/03/2026 10:00", "01/03/2026 10:01"), "The times cannot be read."),
    ],
)
def test_times_that_do_not_fit_are_warned_of(replayed, times, warning):
    assert warning in replayed(at(*times)).partition(" warning ")[2]
    [found] = json.loads(replayed(at(*times), "--json"))["replay"]["warnings"]
    assert warning in found


@pytest.mark.parametrize(
    ("times", "settings", "said"),
    [
        ((7, 7.55, 7.98, 8.5), {}, "That is the model's period."),
        ((0, 5, 10), {"periods": "0.5 0.6"}, "no fixed period"),
        ((0, 5, 10), {"periods": "broken"}, "no fixed period"),
        ((0, 5, 10), {"memory": False}, "no fixed period"),
        ((0, 5, 10), {"periods": "1"}, "If it is 1, this log does not fit it."),
    ],
)
def test_other_times_are_only_described(replayed, tmp_path, times, settings, said):
    out = replayed(at(*times), **settings)
    assert said in out and "warning" not in out
    assert tuple(read_table(tmp_path / "out" / "replay.csv").numbers("time")) == times


def test_timestamps_become_seconds(replayed, tmp_path):
    assert "warning" not in replayed(at("2026-03-01T23:59:59.5", "2026-03-02T00:00:00"))
    assert read_table(tmp_path / "out" / "replay.csv").numbers("time").tolist() == [0, 0.5]


def test_the_summary_describes_the_inputs_and_its_own_limits(replayed):
    out = replayed("u,y\n1,\n")
    assert "u: the push of the step before" in out and "seen, set where y has a value" in out
    assert "--column time=NAME" in out and "does not test the guarantee" in out and "predicted" not in out


@pytest.mark.parametrize("has_compiler", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_the_prediction_error_is_taken_before_the_correction(replayed, tmp_path, has_compiler):
    # The predictions are 2, 10, 11 and 16. The row with no u is skipped by the law.
    log = "u,y\n1,\n1,9\n1,9\n,50\n1,\n1,16\n0,11\n"
    found = json.loads(replayed(log, "--json", has_compiler=has_compiler))["replay"]["innovation"]
    assert found["rms"] == pytest.approx([5])  # of 7, -1, 5 and -5
    assert found["later_rms"] == pytest.approx([5])
    assert found["held_rms"] == pytest.approx([37**0.5])  # of 7 and -5
    assert read_table(tmp_path / "out" / "replay.csv").names == (
        "time",
        "u",
        "y",
        "seen",
        "estimate",
        "status",
    )
    assert "4 measurements with a root mean square error of 5." in replayed(log)
