"""Run cells on this machine's cores."""

from __future__ import annotations

import os
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from functools import partial
from itertools import islice
from queue import SimpleQueue
from typing import Any, Protocol

from lmigen.sweeps.tasks import Job, solve_cell
from lmigen.sweeps.worker import Reply, Worker

MOST_AT_ONCE = 1024
_TICK_SECONDS = 0.5


class Runner(Protocol):
    callers: int  # the threads that may call `solve` at once. The other cells wait, in their order

    def capacity(self) -> int:
        """How many cells to have under way."""

    def solve(self, job: Job) -> Reply:
        """Called from many threads at once."""


def usable_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


class Pool:
    def __init__(self, size: int, timeout: float) -> None:
        self.timeout, self.callers = timeout, size
        self._workers: list[Worker] = []
        self._idle: SimpleQueue[Worker] = SimpleQueue()
        try:
            for _ in range(size):
                self._workers.append(Worker())
                self._idle.put(self._workers[-1])
        except BaseException:
            self.close()
            raise

    def capacity(self) -> int:
        return 2 * len(self._workers)  # so that no worker waits while a result is stored

    def solve(self, job: Job) -> Reply:
        return self.run(partial(solve_cell, job), self.timeout)

    def run(self, task: Callable[[], Any], timeout: float) -> Reply:
        worker = self._idle.get()
        try:
            return worker.run(task, timeout)
        finally:
            self._idle.put(worker)

    def close(self) -> None:
        for worker in self._workers:
            worker.close()


def as_they_finish(runner: Runner, jobs: Mapping[str, Job]) -> Iterator[list[tuple[str, Reply]]]:
    """Batches of keys with their replies. Even with none, a batch comes twice a second."""
    waiting = iter(jobs.items())
    running: dict[Future[Reply], str] = {}
    left = len(jobs)
    threads = ThreadPoolExecutor(runner.callers)
    try:
        while left:
            for key, job in islice(waiting, max(0, runner.capacity() - len(running))):
                running[threads.submit(runner.solve, job)] = key
            done, _ = wait(running, _TICK_SECONDS, FIRST_COMPLETED)
            left -= len(done)
            yield [(running.pop(future), future.result()) for future in done if not future.exception()]
            for future in done:
                future.result()  # raises only now that the others are stored
    finally:
        threads.shutdown(wait=False, cancel_futures=True)  # closing the runner ends them
