"""Clocks, and the rows of the benchmark's tables."""

import gc
import time
import tracemalloc
from contextlib import contextmanager
from dataclasses import dataclass
from unittest import mock

import clarabel
from sympy.core.cache import clear_cache


@dataclass
class Timing:
    """CPU seconds: all of them, and those inside Clarabel."""

    total: float = 0.0
    solver: float = 0.0


@contextmanager
def clock():
    timing, make = Timing(), clarabel.DefaultSolver

    def timed(function, *arguments):
        start = time.process_time()
        result = function(*arguments)
        timing.solver += time.process_time() - start
        return result

    class TimedSolver:
        def __init__(self, *arguments):
            self.solver = timed(make, *arguments)

        def solve(self):
            return timed(self.solver.solve)

    clear_cache()
    gc.collect()
    with mock.patch.object(clarabel, "DefaultSolver", TimedSolver):
        start = time.process_time()
        yield timing
        timing.total = time.process_time() - start


def timed(function, repeats=1):
    """The function's result, and its median timing."""
    timings = []
    for _ in range(repeats):
        with clock() as timing:
            result = function()
        timings.append(timing)
    return result, sorted(timings, key=lambda timing: timing.total)[repeats // 2]


def peak_megabytes(function):
    """The most memory that Python and numpy hold for the function at one time."""
    tracemalloc.start()
    function()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 1e6


def seconds(value):
    return f"{value:.2g} s" if value < 1 else f"{value:.1f} s"


def against(target, met):
    return target if met else f"{target}: **missed**"


def print_table(header, rows):
    print("| " + " | ".join(header) + " |\n" + "|---" * len(header) + "|", flush=True)
    for row in rows:
        print("| " + " | ".join(map(str, row)) + " |", flush=True)
    print()
