"""A progress bar on a terminal, and working through a long table a chunk of rows at a time."""

from __future__ import annotations

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager

CHUNK = 2000  # rows: enough to hide the cost of a call, and few enough to take no memory to speak of
QUIET_SECONDS = 0.5  # quicker work shows no bar


@contextmanager
def progress_bar(
    label: str, total: int | None, shown: bool = True, unit: str = "rows"
) -> Iterator[Callable[[int], object]]:
    """Gives a function to call with each number of units done. The bar is wiped at the end."""
    if not (shown and sys.stderr.isatty()):
        yield lambda done: None
        return
    from tqdm import tqdm  # late, so that the command starts fast

    is_large = total is not None and total >= 1000  # tqdm would print a small count as 32.0
    with tqdm(
        desc=label, total=total, unit=f" {unit}", unit_scale=is_large, leave=False, delay=QUIET_SECONDS
    ) as bar:
        yield bar.update


def chunks(label: str, rows: int) -> Iterator[slice]:
    with progress_bar(label, rows) as advance:
        for start in range(0, rows, CHUNK):
            stop = min(start + CHUNK, rows)
            yield slice(start, stop)
            advance(stop - start)
