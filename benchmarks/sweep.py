"""Time the one command that reproduces Table I of the LPV filter paper, on one core and on two.

    python benchmarks/sweep.py [--repeats N]

The time is the whole command's, start-up included. Run it on an idle machine.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time

from lmigen.resources import shipped_folder
from lmigen.sweeps.pool import usable_cores
from lmigen.sweeps.table import read_sweep

GRID = ["--grid", "xi=0,0.01,0.1,0.2,0.4,0.5,1", "--grid", "b=0,0.2,0.5,0.8,1", "--set", "phi=0"]
LMIGEN = [sys.executable, "-c", "import sys; from lmigen.cli.main import main; sys.exit(main())"]
# Lacerda, Tognetti, Oliveira and Peres, Table I: a row for each xi, a column for each b.
PUBLISHED = [
    [1.104, 1.138, 1.168, 1.213, 1.214],
    [1.106, 1.139, 1.171, 1.222, 1.244],
    [1.121, 1.163, 1.252, 1.519, 3.267],
    [1.160, 1.282, 1.582, 2.281, 4.681],
    [1.964, 2.038, 2.404, 3.350, 6.225],
    [2.233, 2.328, 2.681, 3.701, 6.750],
    [2.423, 2.875, 3.420, 4.835, 8.166],
]
TOLERANCE = 1e-3  # one unit in the table's last digit


def timed_sweep(cores: int) -> float:
    def confine() -> None:
        os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:cores])

    model = shipped_folder("models") / "lpv_filter.py"
    with tempfile.TemporaryDirectory() as folder:
        command = [*LMIGEN, "sweep", str(model), *GRID, "--jobs", str(cores), "-o", folder]
        start = time.perf_counter()
        done = subprocess.run(
            command,
            capture_output=True,
            text=True,
            preexec_fn=confine if hasattr(os, "sched_setaffinity") else None,
        )
        seconds = time.perf_counter() - start
        if done.returncode:
            sys.exit(done.stderr)
        rows = read_sweep(folder).rows
    for row, published in zip(rows, (value for line in PUBLISHED for value in line), strict=True):
        if row["status"] != "certified" or abs(row["gamma"] - published) > TOLERANCE:
            sys.exit(f"xi={row['xi']}, b={row['b']}: {row['status']} {row['gamma']}, published {published}")
    return seconds


def main() -> None:
    parser = argparse.ArgumentParser(description="Time the sweep of Table I on one core and on two.")
    parser.add_argument("--repeats", type=int, default=1, help="take the best of this many runs")
    repeats = parser.parse_args().repeats
    if usable_cores() < 2:
        sys.exit("This benchmark needs two cores.")
    print("lmigen sweep models/lpv_filter.py", *GRID, flush=True)
    runs = [(timed_sweep(1), timed_sweep(2)) for _ in range(repeats)]
    one, two = map(min, zip(*runs, strict=True))
    print(f"all 35 cells are certified and within {TOLERANCE} of Table I")
    print(f"one core   {one:.1f} s\ntwo cores  {two:.1f} s\nratio      {one / two:.2f}")


if __name__ == "__main__":
    main()
