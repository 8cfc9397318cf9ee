"""Progress on standard error: one line that changes in a terminal or a notebook, and few lines in a log."""

from __future__ import annotations

import sys
from contextlib import suppress
from typing import Any

_LOG = {
    "bar_format": "{n}/{total} cells, {elapsed} gone, {remaining} left{postfix}",
    "mininterval": 5.0,
    "miniters": 1,  # no line while no cell finishes
}
_LIVE = {"bar_format": "{bar:20} " + str(_LOG["bar_format"]), "mininterval": 0.2, "miniters": 0}


class Progress:
    def __init__(self, shown: bool) -> None:
        self._shown = shown
        self._bar: Any = None

    def start(self, total: int, kept: int) -> None:
        if self._shown and kept < total:
            from tqdm import tqdm  # late, so that the command starts fast

            is_live = sys.stderr.isatty() or "ipykernel" in sys.modules
            style = {"file": sys.stderr, **_LIVE} if is_live else {"file": _Log(), **_LOG}
            # Cells finish in bursts, so the time left comes from the mean of them all.
            self._bar = tqdm(total=total, initial=kept, smoothing=0, **style)

    def say(self, text: str) -> None:
        if self._bar is not None:
            self._bar.clear()
        if self._shown:
            _print(text)

    def advance(self, new: int, failed: int) -> None:
        """`failed` counts all cells that have failed so far."""
        if self._bar is not None:
            self._bar.set_postfix_str(f"{failed} failed" if failed else "", refresh=False)
            self._bar.update(new)

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()


class _Log:
    """A file for tqdm, in which each state of the bar gets a line of its own."""

    def write(self, text: str) -> None:
        if text.strip():
            _print(text.strip())


def _print(text: str) -> None:
    with suppress(OSError):  # a closed terminal is no reason to stop
        print(text, file=sys.stderr, flush=True)
