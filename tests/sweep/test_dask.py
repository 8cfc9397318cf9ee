"""A real scheduler and two worker processes, on loopback."""

import os
import signal
import socket
import sys

import pytest
from sweeping import Project, bounds, column, is_running, linux_only, wait_until

import lmigen
from lmigen import LmigenError
from lmigen.sweeps.table import read_sweep

distributed = pytest.importorskip("distributed")
pytestmark = [pytest.mark.slow, linux_only]


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    loopback = "127.0.0.1:0"
    with distributed.LocalCluster(
        n_workers=2,
        threads_per_worker=1,
        host="127.0.0.1",
        scheduler_port=0,
        dashboard_address=None,
        scheduler_kwargs={"dashboard": False, "dashboard_address": loopback},
        local_directory=str(tmp_path_factory.mktemp("dask")),
    ) as cluster:
        yield cluster


def away(project, a=None):
    return [call for call in project.calls() if call[4] == "away" and a in (None, call[0])]


def test_a_worker_is_killed_midway(cluster, tmp_path):
    project = Project(tmp_path)
    project.write("hold-3-away", "")
    with project.start("--grid", "a=1:6", "--jobs", "1", "--scheduler", cluster.scheduler_address) as process:
        try:
            [(_, _, solving, dask_worker, _)] = wait_until(lambda: away(project, 3))
            assert dask_worker in [nanny.pid for nanny in cluster.workers.values()]
            os.kill(dask_worker, signal.SIGKILL)
            wait_until(lambda: not is_running(solving), 10)
            (project.folder / "hold-3-away").unlink()
            errors = process.communicate(timeout=120)[1]
        finally:
            process.kill()
    assert process.returncode == 0, errors
    assert column(read_sweep(project.output), "x") == bounds(2.5, 4.5, 6.5, 8.5, 10.5, 12.5)
    assert len(away(project, 3)) == 2
    assert len({call[3] for call in away(project)}) >= 2

    project.take_solved()
    lmigen.sweep(project.model, {"a": "1:7"}, output=project.output, jobs=1)
    assert project.take_solved() == [7]


def test_each_cells_files_travel(cluster, tmp_path):
    project = Project(tmp_path)
    project.write("data/other.json", '{"factor": 10}')
    project.write("library/far.py", "VALUE = 1\n")
    # Away from home, any use of the original files is an error, as if they were not there.
    project.write(
        "models/helper.py",
        f"""import glob, os, sys
import far
OFFSET = far.VALUE + len(glob.glob("../data/*.json"))

def refuse(event, arguments, home={str(project.folder)!r}):
    if event == "open" and str(arguments[0]).startswith(home) and "calls.log" not in str(arguments[0]):
        raise PermissionError(arguments[0])

if not os.getcwd().startswith({str(project.folder)!r}):
    sys.addaudithook(refuse)
""",
    )
    cells = [{}, {"trouble": "exit-away"}, {"data": str(project.folder / "data/other.json")}]
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(sys, "path", [*sys.path, str(project.folder / "library")])
        table = lmigen.sweep(
            project.model, cells=cells, output=project.output, jobs=1, scheduler=cluster.scheduler_address
        )
    assert column(table, "status") == ["certified", "crashed", "certified"], table.rows
    assert column(table, "x")[::2] == bounds(5, 13)


def test_a_killed_sweep_leaves_nothing_running_on_the_cluster(cluster, tmp_path):
    project = Project(tmp_path)
    with project.start("--grid", "trouble=hang-away", "--scheduler", cluster.scheduler_address) as process:
        try:
            child = project.child()
        finally:
            process.kill()
    wait_until(lambda: not any(map(is_running, [child, *(call[2] for call in project.calls())])), 60)


def test_no_scheduler_at_the_address(tmp_path, monkeypatch):
    monkeypatch.setattr("lmigen.sweeps.cluster._CONNECT_SECONDS", 1)
    with socket.socket() as ours:
        ours.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{ours.getsockname()[1]}"
        with pytest.raises(LmigenError, match=f"Cannot use the Dask scheduler at {address}"):
            lmigen.sweep(Project(tmp_path).model, {"a": [1]}, output=tmp_path / "out", scheduler=address)
