"""Progress on standard error: one line that changes in a terminal or a notebook, and few lines in a log."""

from __future__ import annotations

import sys
import time
from contextlib import suppress
from datetime import timedelta

_LOG_SECONDS = 5.0
_LIVE_SECONDS = 0.2


class Progress:
    def __init__(self, shown: bool) -> None:
        self._shown = shown
        self._live = sys.stderr.isatty() or "ipykernel" in sys.modules
        self._width = 0
        self.start(0, 0)

    def start(self, total: int, kept: int) -> None:
        self._total, self._kept, self._new, self._failed = total, kept, 0, 0
        self._started = self._drawn = time.monotonic()
        self._drawn_count = -1

    def say(self, text: str) -> None:
        self._write(text, "\n")

    def advance(self, new: int, failed: int) -> None:
        self._new += new
        self._failed += failed
        now, left = time.monotonic(), self._total - self._kept - self._new
        due = now - self._drawn > (_LIVE_SECONDS if self._live else _LOG_SECONDS)
        if left and not (due and (self._live or self._new != self._drawn_count)):
            return
        self._drawn, self._drawn_count = now, self._new
        parts = [f"{self._total - left}/{self._total} cells", _clock(now - self._started)]
        if self._failed:
            parts.append(f"{self._failed} failed")
        if left and self._new:
            parts.append(f"about {_clock((now - self._started) * left / self._new)} left")
        self._write(", ".join(parts), "" if self._live and left else "\n")

    def close(self) -> None:
        if self._width:
            self._write("", "\r")

    def _write(self, text: str, end: str) -> None:
        if self._shown:
            with suppress(OSError):  # a closed terminal is no reason to stop
                line = "\r" + text.ljust(self._width) if self._width else text
                print(line, end=end, file=sys.stderr, flush=True)
            self._width = 0 if end else len(text)


def _clock(seconds: float) -> str:
    return str(timedelta(seconds=round(seconds))).removeprefix("0:")
