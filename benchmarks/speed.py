"""Measure lmigen beside its baselines, and print the tables of docs/performance.md.

    python benchmarks/speed.py [SECTION ...]

With no section named, all run but `all-cells`. Times are CPU seconds in one thread, with imports left out.
"""

import os

# Before numpy and Clarabel load.
os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1", RAYON_NUM_THREADS="1")

import argparse
import csv
import statistics
import subprocess
import sys
import tempfile
from functools import cache, partial
from pathlib import Path

import cvxpy as cp
from measure import against, peak_megabytes, print_table, seconds, timed
from problems import assembled, bare_solve, example, family, family_by_hand

from lmigen import designs

HEADER = ["What", "lmigen", "Baseline", "Result", "Target"]
FILTER_TABLES = Path(__file__).parent.parent / "tests" / "reference" / "lpv_filter_tables.csv"


def certified(make_model):
    result = make_model().solve()
    if result.status != "certified":
        sys.exit(f"A benchmark problem was not certified:\n{result}")
    return result


def faster(what, ours, baseline, target):
    ratio = baseline / ours
    return (
        what,
        seconds(ours),
        seconds(baseline),
        f"{ratio:.0f}× faster",
        against(f"{target}×", ratio >= target),
    )


def under(what, value, limit):
    return what, seconds(value), "", "", against(f"under {limit} s", value < limit)


def scaling():
    _, assembly = timed(lambda: assembled(family(6, 3, 3)), 5)
    _, whole = timed(lambda: certified(lambda: family(6, 3, 3)))
    _, by_hand = timed(lambda: family_by_hand(6, 3, 3).solve("CLARABEL"))
    yield faster("(6, 3, 3): model to numeric LMIs", assembly.total, by_hand.total - by_hand.solver, 100)
    yield faster("(6, 3, 3): model to certified answer", whole.total, by_hand.total, 6)


def subset():
    model = partial(family, 6, 1, 10, least_trace=True)
    result, ours = timed(partial(certified, model))
    _, bare = timed(partial(bare_solve, assembled(model())))
    yield faster(f"(6, 1, 10), {result.sizes['lmis']:,} LMIs: growing subset", ours.total, bare.solver, 3)


@cache
def filter_cell(xi, phi, b, optimum):
    """The timings of a certified answer and of a bare solve."""
    model = partial(example, "lpv_filter", xi=xi, phi=phi, b=b)
    result, ours = timed(partial(certified, model))
    if not 0.999 < result.outputs["gamma"] / optimum < 1.002:
        sys.exit(f"The filter for xi={xi}, phi={phi}, b={b} should reach {optimum}:\n{result}")
    return ours, timed(partial(bare_solve, assembled(model())))[1]


def filter_cells(name, tables, pick, target):
    cells = [row for row in csv.DictReader(FILTER_TABLES.read_text().splitlines()) if row["table"] in tables]
    timings = [filter_cell(*(float(row[key]) for key in ("xi", "phi", "b", "optimum"))) for row in cells]
    ours, bare = pick(sorted(timings, key=lambda pair: pair[0].solver / pair[1].solver))
    ratio = ours.solver / bare.solver
    yield (
        f"LPV filter, solver time: {name}",
        seconds(ours.solver),
        seconds(bare.solver),
        f"{ratio:.2f} bare solves",
        against(f"at most {target}", ratio <= target),
    )
    total, solver = (sum(getattr(ours, part) for ours, _ in timings) for part in ("total", "solver"))
    share = 1 - solver / total
    yield (
        f"LPV filter, time outside the solver: {len(cells)} cells",
        f"{seconds(total - solver)} of {seconds(total)}",
        "",
        f"{share:.0%}",
        against("under 15%", share < 0.15),
    )


def bisection():
    for method in ("constant", "average", "scheduled"):
        _, timing = timed(partial(certified, partial(example, "predictor", method=method)), 5)
        yield under(f"Predictor, `{method}`: model to best decay", timing.total, 1)


def growth():
    def predictor(gaps):
        return designs.output_predictor(
            ([10], [1, 6, 11, 6]), 0.05, range(1, gaps + 1), "scheduled", decay=0.6
        )

    def costs(make_model):
        program, timing = timed(lambda: assembled(make_model()), 3)
        nonzeros = sum(each.matrix.nnz for each in program.families)
        lmis = sum(each.count for each in program.families)
        return lmis, nonzeros, timing.total, peak_megabytes(lambda: assembled(make_model()))

    for what, small, large in [
        ("LMIs", partial(family, 6, 0, 11), partial(family, 6, 0, 20)),
        ("gaps", partial(predictor, 30), partial(predictor, 300)),
    ]:
        before, after = costs(small), costs(large)
        _, nonzeros, time, memory = (b / a for a, b in zip(before, after, strict=True))
        yield (
            f"Assembly, from {before[0]:,} to {after[0]:,} {what}",
            f"{seconds(after[2])}, {after[3]:.0f} MB",
            f"{seconds(before[2])}, {before[3]:.1f} MB",
            f"time {time:.1f}×, memory {memory:.1f}×",
            against(f"as the nonzeros, {nonzeros:.1f}× ± 10%", max(time, memory) <= 1.1 * nonzeros),
        )
    yield under(
        "Assembly, 30 states: (2, 1, 0)", timed(lambda: assembled(family(2, 1, 0, 30)), 3)[1].total, 1
    )
    lmis, _, time, memory = costs(partial(family, 6, 0, 23))
    yield (
        f"Assembly, {lmis:,} LMIs",
        f"{seconds(time)}, {memory:.0f} MB",
        "",
        "",
        against("2 GB", memory < 2000),
    )


def startup():
    def run(folder, *arguments):
        """The command's CPU time, and whether it imported cvxpy."""
        script = "import sys, atexit, time; from lmigen.cli.main import main\n"
        script += (
            "atexit.register(lambda: print(time.process_time(), 'cvxpy' in sys.modules)); sys.exit(main())"
        )
        command = [sys.executable, "-c", script, *arguments]
        time, imported = subprocess.check_output(command, cwd=folder, text=True).split()[-2:]
        return float(time), imported == "True"

    with tempfile.TemporaryDirectory() as folder:
        yield under(
            "`lmigen --help`, with imports",
            statistics.median(run(folder, "--help")[0] for _ in range(5)),
            0.2,
        )
        run(folder, "new", "mass_spring")
        for command in ("inspect", "generate"):
            time, imported = run(folder, command, "mass_spring.py")
            result = "cvxpy imported" if imported else "no cvxpy"
            yield (
                f"`lmigen {command}`, with imports",
                seconds(time),
                "",
                result,
                against("no cvxpy", not imported),
            )


def solvers():
    names = [name for name in ("CLARABEL", "CVXOPT", "SCS") if name in cp.installed_solvers()]
    problems = {
        "Scaling family (4, 2, 2)": (partial(family, 4, 2, 2), None),
        "Predictor, `scheduled`: decay": (partial(example, "predictor"), "decay"),
        "Mass and spring: γ": (partial(example, "mass_spring"), "gamma"),
        "LPV filter (1, 0, 1): γ": (partial(example, "lpv_filter", xi=1.0, b=1.0), "gamma"),
    }

    def cell(make_model, output, solver):
        result, timing = timed(lambda: make_model().solve(solver))
        value = f"{result.outputs[output]:.5g}" if result.solved and output else result.status
        return f"{value} in {seconds(timing.total)}"

    rows = ([what, *(cell(*problem, name) for name in names)] for what, problem in problems.items())
    print_table(["Problem", *names], rows)


TARGETS = {
    "scaling": scaling,
    "subset": subset,
    "filter": partial(
        filter_cells, "median cell of Table I", ["1"], lambda cells: cells[len(cells) // 2], 1.3
    ),
    "bisection": bisection,
    "growth": growth,
    "startup": startup,
    "all-cells": partial(filter_cells, "worst of the 71 cells", ["1", "2"], lambda cells: cells[-1], 3),
}


def main():
    known = [*TARGETS, "solvers"]
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("sections", nargs="*", metavar="SECTION", help=", ".join(known))
    sections = parser.parse_args().sections or [name for name in known if name != "all-cells"]
    if unknown := [name for name in sections if name not in known]:
        parser.error(f"there is no section {unknown[0]!r}. Choose from: {', '.join(known)}")
    example("predictor_unstable").solve()  # so that late imports are not timed
    if chosen := [TARGETS[name] for name in sections if name in TARGETS]:
        print_table(HEADER, (row for section in chosen for row in section()))
    if "solvers" in sections:
        solvers()


if __name__ == "__main__":
    main()
