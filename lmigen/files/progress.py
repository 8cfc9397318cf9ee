"""Work through a long table a chunk of rows at a time, with a progress bar on a terminal."""

from __future__ import annotations

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager

CHUNK = 2000  # rows: enough to hide the cost of a call, and few enough to take no memory to speak of
QUIET_SECONDS = 0.5  # quicker work shows no bar


@contextmanager
def progress_bar(label: str, rows: int, shown: bool = True) -> Iterator[Callable[[int], object]]:
    """Gives a function to call with each number of rows done. The bar is wiped at the end."""
    if not (shown and sys.stderr.isatty()):
        yield lambda done: None
        return
    from tqdm import tqdm  # late, so that the command starts fast

    with tqdm(desc=label, total=rows, unit=" rows", unit_scale=True, leave=False, delay=QUIET_SECONDS) as bar:
        yield bar.update


def chunks(label: str, rows: int) -> Iterator[slice]:
    with progress_bar(label, rows) as advance:
        for start in range(0, rows, CHUNK):
            stop = min(start + CHUNK, rows)
            yield slice(start, stop)
            advance(stop - start)
