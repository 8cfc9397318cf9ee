import csv
import math
import sqlite3
from contextlib import closing
from pathlib import Path

import pytest
from sweeping import column

from lmigen import LmigenError
from lmigen.emit.figures import FORMATS, figure_bytes
from lmigen.files.writer import write_files
from lmigen.sweeps.inputs import digest
from lmigen.sweeps.store import DATABASE, Store
from lmigen.sweeps.table import read_sweep, sweep_text, tabulate

VERSION_1 = Path(__file__).with_name("sweep_v1.csv")  # never change it: every release must open it


def solved(x, **outputs):
    return {"status": "certified", "objective": x, "outputs": outputs, "lmis": 1, "solver": "SCS"}


def table_of(*values):
    return tabulate([({"a": a}, solved(2.0 * a)) for a in values], Path())


def test_version_1_opens():
    sweep = read_sweep(VERSION_1)
    assert (sweep.settings, sweep.outputs) == (("method", "rate"), ("gamma", "gain[0,0]"))
    assert column(sweep, "gamma") == [1.5, 2.0, None, None, None, None]
    assert column(sweep, "rate") == [0, 0.5, math.inf] * 2
    assert sweep.rows[3]["method"] == "=scheduled"
    assert sweep.rows[3]["message"] == 'model.py:3: ValueError: "no"'
    assert sweep_text(sweep) == VERSION_1.read_text()


def test_a_later_version_is_recognised(tmp_path):
    (tmp_path / "sweep.csv").write_text(VERSION_1.read_text().replace(",1\n", ",2\n"))
    with pytest.raises(LmigenError, match=r"format version 2.*Upgrade"):
        read_sweep(tmp_path)


def test_names_that_clash_stay_apart_in_a_plain_csv():
    sweep = tabulate([({"decay": 1, "status": "a,b"}, solved(1.0, decay=0.5, solver=3.0))], Path())
    [row] = csv.DictReader(sweep_text(sweep).splitlines())
    assert (row["decay"], row["output.decay"]) == ("1", "0.5")
    assert (row["setting.status"], row["status"]) == ("a,b", "certified")
    assert (row["output.solver"], row["solver"]) == ("3.0", "SCS")
    assert "0.500000" in sweep.pivot("decay")


def test_the_pivot_says_what_is_not_proved():
    assert read_sweep(VERSION_1).pivot().splitlines() == [
        "gamma",
        "    method   rate=0  rate=0.5    rate=inf",
        "  constant  1.50000  ~2.00000  infeasible",
        "=scheduled    error   timeout     pending",
        "~ holds only to a tolerance, so it is not proved",
    ]
    with pytest.raises(LmigenError, match="Did you mean 'gamma'"):
        read_sweep(VERSION_1).pivot("gama")


def test_the_pivot_points_to_a_note():
    sweep = tabulate([({"a": 1}, solved(1.0)), ({"a": 2}, solved(2.0) | {"message": "No optimum."})], Path())
    assert sweep.pivot().split()[2:7] == ["1", "1.00000", "2", "*2.00000", "*"]


def test_a_long_pivot_is_cut_short():
    assert table_of(*range(1000)).pivot().endswith("and 940 more rows")


def test_the_plot_shows_the_values_in_order_and_repeats_its_bytes():
    pytest.importorskip("matplotlib")
    line = table_of(3, 1, 2).plot().axes[0].lines[0]
    assert line.get_xydata().tolist() == [[1, 2], [2, 4], [3, 6]]
    sweep = read_sweep(VERSION_1)
    for each in FORMATS:
        assert figure_bytes(sweep.plot(), each) == figure_bytes(sweep.plot(), each)


def test_a_table_is_kept_unless_the_next_has_its_rows(tmp_path):
    with closing(Store(tmp_path, {})) as store:
        assert store.begin(table_of(1, 2)) is None
        assert store.begin(table_of(1, 2, 3)) is None
        store.write_plot("png", b"of the old table")
        kept = store.begin(table_of(3, 4))
    assert column(read_sweep(kept), "a") == [1, 2, 3]
    assert not (tmp_path / "sweep.png").exists()


def test_a_build_leaves_the_table(tmp_path):
    with closing(Store(tmp_path, {})) as store:
        store.begin(table_of(1))
    write_files(tmp_path, {"solve.py": ""}, remove=["*"])
    assert column(read_sweep(tmp_path), "objective") == [2]


@pytest.mark.parametrize("name", ["sweep.csv", DATABASE])
def test_a_foreign_file_is_left_alone(name, tmp_path):
    (tmp_path / name).write_text("my,own\n1,2\n")
    with pytest.raises(LmigenError, match=name), closing(Store(tmp_path, {})) as store:
        store.begin(table_of(1))
    assert (tmp_path / name).read_text() == "my,own\n1,2\n"


def test_one_sweep_at_a_time_and_no_newer_database(tmp_path):
    Store(tmp_path, {}).close()
    with closing(Store(tmp_path, {})), pytest.raises(LmigenError, match="Another sweep is running"):
        Store(tmp_path, {})
    with closing(sqlite3.connect(tmp_path / DATABASE)) as database:
        database.execute("PRAGMA user_version = 2")
    with pytest.raises(LmigenError, match="newer lmigen"):
        Store(tmp_path, {})


def test_a_cell_is_refused_once_a_declared_file_has_changed(tmp_path):
    file = tmp_path / "plant.h5"
    file.write_text("old")
    with closing(Store(tmp_path, {str(file): digest(str(file))})) as store:
        store.add("first", {}, solved(1.0))
        file.write_text("newer")
        with pytest.raises(LmigenError, match="changed during the sweep"):
            store.add("second", {}, solved(2.0))
        assert store.find("second") is None
