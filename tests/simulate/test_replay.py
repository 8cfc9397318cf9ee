import json
import sys

import numpy as np
import pytest
from simulated import command

from lmigen.files.tables import read_table

# An estimate that halves, takes the input, and moves halfway to the mean of two measurements.
MODEL = """
from lmigen import Model

def model():
    m = Model("halving")
    m.positive(m.scalar("p"))
    law = m.law()
    x, u, seen, y = law.state("x"), law.input("u"), law.flag("seen"), law.input("y", 2)
    law.set(x, x / 2 + u)
    with law.when(seen):
        law.set(x, x / 2 + m.data("mean", [[0.25, 0.25]]) * y)
    law.output("status", x)
    return m
"""


def replayed(capsys, folder, log, *options):
    (folder / "log.csv").write_text(log, encoding="utf-8")
    return command(capsys, folder, "simulate", "--replay", folder / "log.csv", *options, source=MODEL)


@pytest.mark.parametrize(
    "log",
    [
        "u,y_1,y_2\n1,,\n0.5,2,4\n0,,\n",
        "t;Y_2;U;Y_1\n09:00;;1;\n09:01;4;0,5;2\n09:02;;0;\n",
        "seen,u,y_1,y_2\nFALSE,1,9,9\nTRUE,0.5,2,4\n,0,,\n",
        "seen,u,y_1,y_2\n0.0,1,nan,nan\n1.0,0.5,2,4\n0.0,0,nan,nan\n",
    ],
)
def test_a_log_gives_the_outputs_worked_by_hand(capsys, tmp_path, no_plots, log):
    code, out, _ = replayed(capsys, tmp_path, log)
    table = read_table(tmp_path / "out" / "replay.csv")
    assert code == 0 and "reported   nothing" in out
    assert table.numbers("status").tolist() == [1, 2, 1]
    assert not table.numbers("status_").any()


def test_a_missing_value_is_reported_with_its_line(capsys, tmp_path):
    code, out, _ = replayed(
        capsys, tmp_path, "u,y_1,y_2\n1,,\n1,2,\n,1,1\n", "--json", "--precision", "float32"
    )
    [report] = json.loads(out)["replay"]["reported"]
    assert code == 0 and report.startswith("NOT_FINITE in 2 steps") and report.endswith("line 3")


@pytest.mark.parametrize(
    ("log", "message"),
    [
        ("u,y\n1,2\n", "needs a header with: u, y_1, y_2"),
        ("u,y\n1,2\n", 'pass --column y_1="NAME"'),
        ("1,2,3\n", "It has no header"),
        ("u,y_1,y_2\n", "no rows"),
        ("u,y_1,y_2\n1,2,3\n1,2 V,3\n", "log.csv:3"),
        ("u,y_1,y_2,seen\n1,2,3,2\n", "the flag 'seen' is '2'"),
    ],
)
def test_a_bad_log_is_refused(capsys, tmp_path, log, message):
    code, _, err = replayed(capsys, tmp_path, log)
    assert code == 2 and message in err


@pytest.mark.parametrize(("log", "mark"), [("u;y_1;y_2\n1.250;;\n", "."), ('u,y_1,y_2\n"1,250",,\n', ",")])
def test_the_decimal_flag_settles_a_log_that_reads_two_ways(capsys, tmp_path, no_plots, log, mark):
    code, _, err = replayed(capsys, tmp_path, log)
    assert code == 2 and "log.csv:2" in err and "--decimal" in err
    code, _, err = replayed(capsys, tmp_path, log, "--decimal", "," if mark == "." else ".")
    assert code == 2 and "thousands separators" in err
    assert replayed(capsys, tmp_path, log, "--decimal", mark)[0] == 0
    assert read_table(tmp_path / "out" / "replay.csv").numbers("status").tolist() == [1.25]


@pytest.mark.skipif(sys.platform == "win32", reason="the compiler is a shell script")
def test_a_compiler_for_another_machine_is_tried_once(capsys, tmp_path, no_plots, monkeypatch):
    (compiler := tmp_path / "cross-cc").write_text('#!/bin/sh\necho call >> "$0.log"\nexit 1\n')
    compiler.chmod(0o755)
    monkeypatch.setenv("CC", str(compiler))
    with pytest.warns(UserWarning, match="cannot build a library for this machine"):
        code, out, _ = replayed(capsys, tmp_path, "u,y_1,y_2\n1,,\n", "--precision", "float32")
    assert code == 0 and "replayed   numpy" in out
    assert (tmp_path / "cross-cc.log").read_text() == "call\n"


def test_empty_rows_that_may_be_steps_are_refused(capsys, tmp_path):
    (tmp_path / "log.csv").write_text("y_1,y_2\n1,1\n,\n1,1\n")
    source = MODEL.replace('law.input("u")', 'm.data("u", [[1]])')
    code, _, err = command(capsys, tmp_path, "simulate", "--replay", tmp_path / "log.csv", source=source)
    assert code == 2 and "empty rows" in err


def test_a_simulation_replays_to_the_same_outputs(capsys, tmp_path, no_plots):
    command(capsys, tmp_path, "simulate", "--runs", 2, "--steps", 30, claim="rms")
    log = tmp_path / "out" / "simulation.csv"
    assert command(capsys, tmp_path, "simulate", "--replay", log, plant=False)[0] == 0
    before, after = (read_table(path).numbers("u") for path in (log, log.with_name("replay.csv")))
    assert before.any() and np.array_equal(before, after)


def test_columns_of_other_names(capsys, tmp_path, no_plots):
    log = tmp_path / "log.csv"
    log.write_bytes("millis;u;Heater;A [°C];b=2;new\n0;9;1;7;7;0\n50;9;0,5;2;4;1\n".encode("cp1252"))
    pairs = ["u=heater", "y_1=A [°C]", "y_2=b=2", "seen=new", "time=millis"]
    options = [f"--column={pair}" for pair in pairs]
    code, out, _ = command(capsys, tmp_path, "simulate", "--replay", log, *options, source=MODEL)
    table = read_table(tmp_path / "out" / "replay.csv")
    assert code == 0 and "u from 'Heater'" in out
    assert table.names == ("time", "u", "seen", "y_1", "y_2", "status", "status_")
    assert table.numbers("status").tolist() == [1, 2] and table.numbers("time").tolist() == [0, 50]


@pytest.mark.parametrize(
    ("pairs", "message"),
    [
        (["u"], "takes INPUT=NAME"),
        (["y=u"], "reads no 'y'. Its names are: u, seen, y_1, y_2, time."),
        (["seen=new"], "no column 'new'"),
        (["u=y_1", "u=y_2"], "twice"),
        (["time=day"], "ISO 8601"),
    ],
)
def test_a_bad_choice_of_columns_is_refused(capsys, tmp_path, pairs, message):
    options = [f"--column={pair}" for pair in pairs]
    code, _, err = replayed(capsys, tmp_path, "day,u,y_1,y_2\n01/02/2026,1,2,3\n", *options)
    assert code == 2 and message in err


def test_a_column_needs_a_log(capsys, tmp_path):
    code, _, err = command(capsys, tmp_path, "simulate", "--column", "x=a")
    assert code == 2 and "--replay" in err
