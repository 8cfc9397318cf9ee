import numpy as np
import pytest
import scipy.io

from lmigen.designs.predictor.gaps import gaps_from_log
from lmigen.errors import LmigenError


def test_recovers_the_gaps_behind_jittered_clock_times():
    random = np.random.default_rng(0)
    gaps = random.permutation([3] * 50 + [4] * 30 + [30] * 20)
    times = 1.7e9 + 0.05 * (np.cumsum([0, *gaps]) + random.uniform(-0.1, 0.1, 101))
    assert gaps_from_log(times, 0.05) == ([3, 4, 30], [0.5, 0.3, 0.2])


def test_log_files(tmp_path):
    for name, text in {
        "bare.csv": "0\n0.15\n0.2\n",
        "row.csv": "0,0.15,0.2\n",
        "named.csv": "Run 3\ny;Time [s]\n7;0\n8;0,15\n9;0,2\n",
        "list.json": "[0, 0.15, 0.2]",
        "records.json": '[{"t": 0}, {"t": 0.15}, {"t": 0.2}]',
    }.items():
        (tmp_path / name).write_text(text)
    scipy.io.savemat(tmp_path / "log.mat", {"t": [0, 0.15, 0.2], "y": [7, 8, 9]})
    for path in tmp_path.iterdir():
        assert gaps_from_log(path, 0.05) == ([1, 3], [0.5, 0.5])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("t\n0\n0.2\n0.1\n", "csv:4: .* must increase"),
        ("t\n0\n0.01\n", "at most one"),
        ("t\n0\n0.12\n", "2.4 periods"),
        ("t\n0\n150\n200\n", "same unit"),
        ("t\n0\n", "two or more"),
        ("t\n", "two or more"),
        ("t\n0\nnan\n", "finite"),
        ("0,1.5\n0.1,2\n", "header"),
        ("a,b\n0,1.5\n0.1,2\n", "column="),
        ("t,y\n0,1\n0.05,\n0.1,2\n", "a row for every period"),
    ],
)
def test_doubtful_logs_are_refused(tmp_path, text, message):
    (tmp_path / "log.csv").write_text(text)
    with pytest.raises(LmigenError, match=message):
        gaps_from_log(tmp_path / "log.csv", 0.05)
