"""Time `lmigen simulate --replay` on a long log, and measure its memory.

    python benchmarks/replay.py [--rows N] [--precision float32]

The log has the columns time, u and y, with y in every fifth row. The law is that of models/predictor.py.
The figures are the whole command's: start-up, solving, compiling, the CSV file and the plot.
"""

import argparse
import random
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from lmigen.resources import shipped_folder

LMIGEN = [sys.executable, "-c", "import sys; from lmigen.cli.main import main; sys.exit(main())"]


def write_log(path: Path, rows: int) -> None:
    noise = random.Random(0).gauss
    with path.open("w") as log:
        print("time,u,y", file=log)
        for step in range(rows):
            y = f"{noise():.6f}" if step % 5 == 4 else ""
            print(f"{0.05 * step:.2f},{noise():.6f},{y}", file=log)


def main() -> None:
    parser = argparse.ArgumentParser(description="Time the replay of a long log, and measure its memory.")
    parser.add_argument("--rows", type=int, default=1_000_000)
    parser.add_argument("--precision", choices=["double", "float32"], default="double")
    arguments = parser.parse_args()
    model = shipped_folder("models") / "predictor.py"
    with tempfile.TemporaryDirectory() as folder:
        write_log(log := Path(folder, "log.csv"), arguments.rows)
        options = ["--replay", log, "--precision", arguments.precision, "-o", folder]
        start = time.perf_counter()
        subprocess.run([*LMIGEN, "simulate", model, *options], check=True)
        seconds = time.perf_counter() - start
    used = resource.getrusage(resource.RUSAGE_CHILDREN)
    peak_bytes = used.ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    print(f"\nwall time  {seconds:.1f} s\nCPU time   {used.ru_utime + used.ru_stime:.1f} s")
    print(f"memory     {peak_bytes / 1e6:.0f} MB")


if __name__ == "__main__":
    main()
