import sys

import pytest
from compiled import needs_compiler
from simulated import MODEL, SHORT, command, simulated

from lmigen.files import progress
from lmigen.files.tables import read_table


@needs_compiler
def test_the_c_and_numpy_see_the_slowest_pole(capsys, tmp_path, monkeypatch, no_plots):
    code, found = simulated(capsys, tmp_path)
    table = (tmp_path / "out" / "simulation.csv").read_text()
    assert (code, found["engine"]) == (0, "the compiled C in double")
    assert found["observed"] == pytest.approx(0.5)
    monkeypatch.setenv("PATH", "")
    monkeypatch.delenv("CC", raising=False)
    assert simulated(capsys, tmp_path)[1] == found | {"engine": "numpy (there is no C compiler) in double"}
    assert (tmp_path / "out" / "simulation.csv").read_text() == table
    simulated(capsys, tmp_path, "--seed", 1)
    assert (tmp_path / "out" / "simulation.csv").read_text() != table


def test_the_table_obeys_the_plant_and_the_rate(capsys, tmp_path, no_plots):
    simulated(capsys, tmp_path)
    a, x, u = map(read_table(tmp_path / "out" / "simulation.csv").numbers, "axu")
    assert u == pytest.approx(-0.25 * x)
    assert x[1:] == pytest.approx(a[1:] * x[:-1] + u[:-1], rel=1e-12, abs=0)
    assert 0 < abs(a[1:] - a[:-1]).max() <= 0.1 + 1e-12


@pytest.mark.parametrize("precision", ["double", "float32"])
@pytest.mark.parametrize("claim", ["decay", "gain"])
def test_a_plant_outside_the_model_is_caught(capsys, tmp_path, no_plots, claim, precision):
    options = *SHORT, "--runs", 16, "--precision", precision
    code, out, _ = command(capsys, tmp_path, "simulate", *options, claim=claim)
    assert code == 0 and "Within the bound" in out
    assert ("measured, not" in " ".join(out.split())) == (precision == "float32")
    code, out, _ = command(capsys, tmp_path, "simulate", *options, claim=claim, offset=0.02)
    assert code == 1 and "THE CERTIFIED BOUND IS EXCEEDED" in out


def test_a_status_bit_fails_the_simulation(capsys, tmp_path, no_plots):
    code, found = simulated(capsys, tmp_path, body="run.step({'x': float('nan')})")
    assert code == 1 and found["reported"][0].startswith("NOT_FINITE in 320 steps")


def test_a_law_that_float32_ruins_fails(capsys, tmp_path, no_plots):
    law = 'x = m.law().input("x"); m.law().output("u", m.law().let("far", 1e6 * x - K * x) - 1e6 * x)'
    source = MODEL.replace('m.law().output("u", -K * m.law().input("x"))', law)
    code, _, err = command(capsys, tmp_path, "simulate", *SHORT, "--precision", "float32", source=source)
    assert code == 1 and "There is no C to run. Rounding to float32 breaks the design" in err


def test_a_plot_is_drawn_even_of_divergence_and_goes_when_it_is_stale(capsys, tmp_path, request):
    pytest.importorskip("matplotlib")
    code, _, err = command(capsys, tmp_path, "simulate", *SHORT, offset=1e30, name="$_a\\b$")
    assert (code, err) == (1, "")
    assert (tmp_path / "out" / "simulation.png").read_bytes().startswith(b"\x89PNG")
    request.getfixturevalue("no_plots")
    code, _, err = command(capsys, tmp_path, "simulate", *SHORT)
    assert code == 0 and "pip install matplotlib" in err
    assert [path.name for path in (tmp_path / "out").glob("simulation.*")] == ["simulation.csv"]


def test_no_design_is_no_simulation(capsys, tmp_path):
    code, out, _ = command(capsys, tmp_path, "simulate", top=2)
    assert code == 1 and "infeasible" in out and not (tmp_path / "out").exists()


@pytest.mark.parametrize(
    ("options", "settings", "message"),
    [
        ((), {"plant": False}, "--replay LOG.csv"),
        ((), {"law": False}, "no update law"),
        ((), {"claim": "gian"}, "Did you mean 'gain'?"),
        ((), {"body": "1 / 0"}, "In step 0 of the simulation: ZeroDivisionError"),
        ((), {"body": "run.step({'y': 1})"}, "no input 'y'"),
        ((), {"body": "run.value('B')"}, "nothing named 'B'"),
        ((), {"body": "run.period = 0"}, "run.period is 0"),
        (("--steps", 10**9), {}, "1,000,000 steps in all"),
        (("--seed", -1), {}, "seed from 0 up"),
        (("--replay", "log.csv", "--runs", 3), {}, "Leave out --runs"),
    ],
)
def test_mistakes_are_explained(capsys, tmp_path, options, settings, message):
    code, _, err = command(capsys, tmp_path, "simulate", *options, **settings)
    assert code == 2 and message in err


@pytest.mark.parametrize(
    ("right", "wrong", "message"),
    [
        ('yield {"error": x}', "return x", "yields a dict at each step"),
        ('yield {"error": x}', "yield x", "yields a dict of numbers"),
        ('run.step({"x": x})["u"][0]', "0", "never runs the law"),
        ('"decay": 0.501', '"decay": "gain"', "no scalar output 'gain'"),
        ("exec(body)", "run.value(m.law().state('s'))", "belongs to the update law"),
    ],
)
def test_a_mistake_in_the_loop_names_its_file(capsys, tmp_path, right, wrong, message):
    code, _, err = command(capsys, tmp_path, "simulate", *SHORT, source=MODEL.replace(right, wrong))
    assert code == 2 and message in err and "lag.py:" in err


@pytest.mark.parametrize("is_terminal", [True, False])
def test_a_terminal_shows_a_simulation_s_progress(capsys, tmp_path, no_plots, monkeypatch, is_terminal):
    monkeypatch.setattr(progress, "QUIET_SECONDS", 0)
    monkeypatch.setattr(sys.stderr, "isatty", lambda: is_terminal)
    _, out, err = command(capsys, tmp_path, "simulate", "--runs", 2, "--steps", 10, claim="gain")
    assert "simulating" in err and "searching" in err if is_terminal else "simulating" not in err
    assert "observed   energy gain" in out and "error's" not in out


def test_a_simulation_with_no_claim_says_what_it_did(capsys, tmp_path, no_plots):
    source = MODEL.replace("m.simulation(loop, **", "m.simulation(loop) or dict(**")
    code, out, _ = command(capsys, tmp_path, "simulate", *SHORT, source=source)
    assert code == 0 and "verdict    The runs were only recorded" in out
