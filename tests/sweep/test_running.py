import os
import signal
import subprocess
import sys

import numpy as np
import pytest
from sweeping import Project, bounds, column, is_running, linux_only, wait_until

import lmigen
from lmigen import LmigenError
from lmigen.sweeps.pool import usable_cores
from lmigen.sweeps.table import read_sweep


@pytest.fixture
def project(tmp_path):
    return Project(tmp_path)


def sweep(project, grid, **options):
    return lmigen.sweep(project.model, grid, **{"output": project.output, "jobs": 1} | options)


@pytest.mark.slow
def test_a_rerun_solves_only_what_is_new_or_failed(project, capfd):
    first = sweep(
        project, {}, cells=[{"a": 1}, {"a": 2, "trouble": "raise"}, {"a": 3, "trouble": "infeasible"}]
    )
    assert column(first, "status") == ["certified", "error", "infeasible"]
    assert "least.py:18: ValueError: no such plant" in first.rows[1]["message"]
    assert project.take_solved() == [1, 2, 3]

    cells = [
        {"a": "1.0"},
        {"a": 2, "trouble": "raise"},
        {"a": 3, "trouble": "infeasible"},
        {"a": np.int64(4)},
    ]
    second = sweep(project, {}, cells=cells)
    assert project.take_solved() == [2, 4]
    assert second.rows[:3] == first.rows
    assert [second.rows[0]["x"], second.rows[3]["x"]] == bounds(2.5, 8.5)
    assert read_sweep(project.output).rows == second.rows
    printed = capfd.readouterr()
    assert printed.out == ""
    assert "4 cells: 2 finished earlier, 2 to solve" in printed.err
    last_line = printed.err.splitlines()[-1]
    assert last_line.startswith("4/4 cells") and last_line.endswith("1 failed") and "\r" not in printed.err


@linux_only
def test_the_cores_are_those_that_the_process_may_use():
    allowed = os.sched_getaffinity(0)
    os.sched_setaffinity(0, [min(allowed)])
    try:
        assert usable_cores() == 1
    finally:
        os.sched_setaffinity(0, allowed)


@pytest.mark.slow
def test_no_cell_outlives_a_change_of_what_it_came_from(project):
    def results(**options):
        return column(sweep(project, {"a": [1, 2]}, **options), "x")

    assert results() == bounds(2.5, 4.5)
    project.write("data/factor.json", '{"factor": 3}')
    assert results() == bounds(3.5, 6.5)
    project.write("models/helper.py", "OFFSET = 0.7\n")
    assert results() == bounds(3.7, 6.7)
    project.model.write_text(project.model.read_text().replace("- OFFSET", "- 2 * OFFSET"))
    assert results() == bounds(4.4, 7.4)
    assert results(settings={"b": 2}) == bounds(7.4, 13.4)
    assert column(sweep(project, {"a": [1, 2]}, solver="scs"), "solver") == ["SCS", "SCS"]
    assert column(read_sweep(project.output / "sweep.1.csv"), "x") == bounds(2.5, 4.5)

    project.take_solved()
    assert results() == bounds(4.4, 7.4)
    assert project.take_solved() == []


@pytest.mark.slow
def test_listed_folders_far_modules_and_declared_files_count_too(project):
    project.write("library/far.py", "VALUE = 0\n")
    project.write("data/unseen.bin", "1")
    project.write(
        "models/helper.py",
        "import glob, sys\nsys.path.append('../library')\nimport far\n"
        "OFFSET = far.VALUE + len(glob.glob('../data/*.json'))\n",
    )

    def results():
        return column(sweep(project, {"a": [1, 2]}, depends=[project.folder / "data/unseen.bin"]), "x")

    assert results() == bounds(3, 5)
    project.write("data/more.json", "")
    assert results() == bounds(4, 6)
    project.write("library/far.py", "VALUE = 5\n")
    assert results() == bounds(9, 11)
    project.take_solved()
    project.write("data/unseen.bin", "2")
    results()
    assert project.take_solved() == [1, 2]


@pytest.mark.slow
@linux_only
def test_cells_that_hang_or_kill_their_worker_are_recorded(project):
    table = sweep(project, {"trouble": ["exit", "kill", "hang", ""]}, timeout=5)
    assert column(table, "status") == ["crashed", "crashed", "timeout", "certified"]
    assert "exit code 3" in table.rows[0]["message"]
    assert "signal 9" in table.rows[1]["message"]
    wait_until(
        lambda: not any(map(is_running, [project.child(), *(call[2] for call in project.calls())])), 10
    )


@pytest.mark.slow
@linux_only
@pytest.mark.parametrize("how", [signal.SIGINT, signal.SIGKILL])
def test_a_stopped_sweep_resumes_and_leaves_no_process(project, how):
    project.write("cells.csv", "a,trouble\n1,\n2,hang\n3,\n4,\n5,\n")
    project.write("hold-4", "")
    with project.start("--cells", str(project.folder / "cells.csv"), "--jobs", "2") as process:
        try:
            child = project.child()
            wait_until(lambda: any(call[0] == 4 for call in project.calls()))
            wait_until(lambda: column(read_sweep(project.output), "status").count("certified") == 2)
            process.send_signal(how)
            errors = process.communicate(timeout=60)[1]
        finally:
            process.kill()
    if how == signal.SIGINT:
        assert process.returncode == 130
        assert "2 of 5 cells are kept" in errors
        assert "Traceback" not in errors
    wait_until(lambda: not any(map(is_running, [child, *(call[2] for call in project.calls())])), 10)

    project.take_solved()
    (project.folder / "hold-4").unlink()
    assert column(sweep(project, {"a": "1:5"}), "x") == bounds(2.5, 4.5, 6.5, 8.5, 10.5)
    assert project.take_solved() == [2, 4, 5]


@pytest.mark.slow
def test_an_edit_during_the_sweep_stops_it(project):
    project.write("hold-2", "")
    with project.start("--grid", "a=1:3", "--jobs", "1") as process:
        try:
            wait_until(lambda: len(project.calls()) == 2)
            project.write("data/factor.json", '{"factor": 3}')
        finally:
            (project.folder / "hold-2").unlink()
        assert "factor.json changed during the sweep" in process.communicate(timeout=60)[1]
    assert process.returncode == 2
    assert column(read_sweep(project.output), "status") == ["certified", "pending", "pending"]


@pytest.mark.slow
def test_a_script_with_no_guard_runs_once_and_its_workers_have_one_thread(project):
    project.write("models/helper.py", "import os\nOFFSET = int(os.environ['OPENBLAS_NUM_THREADS'])\n")
    project.write(
        "script.py", "import lmigen\nprint('once')\nprint(lmigen.sweep('models/least.py', {'a': [1, 2]}))\n"
    )
    environment = os.environ | {"OPENBLAS_NUM_THREADS": "2"}
    done = subprocess.run(
        [sys.executable, "script.py"], cwd=project.folder, env=environment, capture_output=True, text=True
    )
    assert done.stdout.split()[:3] == ["once", "a", "x"], done.stderr
    assert column(read_sweep(project.folder / "generated" / "bound"), "x") == bounds(3, 5)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("grid", "ending", "message"),
    [
        ({"a": [1, "many"]}, "", "a must be a number"),
        ({"a": [1]}, "import lmigen\nlmigen.sweep(__file__, {'a': [1]})", "starts a sweep when it is loaded"),
    ],
)
def test_a_mistake_is_refused_before_any_cell(project, grid, ending, message):
    project.model.write_text(project.model.read_text() + ending)
    with pytest.raises(LmigenError, match=message):
        sweep(project, grid)
    assert not project.calls()
    assert not project.output.exists()
