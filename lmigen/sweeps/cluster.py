"""Run cells on a Dask cluster whose workers share no file system with this machine.

Each cell's model is first built here, which shows the files that it reads. They travel with the cell, and are
laid out in a temporary folder as they lie here. A Dask worker solves in a process of its own, as a local
sweep does, so a cell that hangs or crashes costs the cluster no worker.
"""

from __future__ import annotations

import tempfile
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

from lmigen.errors import LmigenError
from lmigen.extras import require
from lmigen.files.text import read_bytes
from lmigen.sweeps.inputs import ABSENT, Inputs, changed_error, digest, is_listing, listed_names
from lmigen.sweeps.pool import MOST_AT_ONCE, Pool
from lmigen.sweeps.tasks import Job, model_name, solve_cell
from lmigen.sweeps.worker import Reply, Worker
from lmigen.version import __version__

MAX_PARCEL_BYTES = 100_000_000
_CONNECT_SECONDS = 10
_COUNT_SECONDS = 2
_IDLE_SECONDS = 5


@dataclass(frozen=True)
class Parcel:
    """A cell and its files, as plain text and bytes. Each path is relative to one folder."""

    model: str
    settings: dict[str, Any]
    path_settings: dict[str, str]  # those that named one of the files or folders by its absolute path
    solver: str | None
    time_limit: float | None
    tighten: float | None
    search_path: tuple[str, ...]
    files: dict[str, bytes | None]  # None is a folder
    version: str


class Cluster:
    callers = MOST_AT_ONCE

    def __init__(self, address: str, pool: Pool, depends: Inputs, say: Callable[[str], None]) -> None:
        self._distributed = require("distributed", "A sweep on a Dask cluster")
        self._address, self._pool, self._depends, self._say = address, pool, depends, say
        self._threads, self._counted_at = -1, -float("inf")
        self._closed = False
        with self._reaching_the_scheduler():
            self._client = self._distributed.Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)

    def capacity(self) -> int:
        if time.monotonic() > self._counted_at + _COUNT_SECONDS:
            with self._reaching_the_scheduler():
                threads = sum(self._client.nthreads().values())
            if not threads and self._threads:
                self._say(f"The scheduler at {self._address} has no worker. Waiting for one.")
            self._threads, self._counted_at = threads, time.monotonic()
        return 2 * self._threads + 1

    def solve(self, job: Job) -> Reply:
        built = self._pool.run(partial(model_name, job), self._pool.timeout)
        if built.failure:
            return built
        inputs = self._depends | built.inputs
        parcel = _packed(job, inputs, built.search_path)
        with self._reaching_the_scheduler():
            future = self._client.submit(partial(solve_parcel, parcel), self._pool.timeout, pure=False)
            finished = threading.Event()
            future.add_done_callback(lambda _: finished.set())
            while not finished.wait(1):
                if self._closed:
                    raise LmigenError("The sweep has stopped.")
            try:
                reply = future.result()
            except self._distributed.KilledWorker:
                return Reply(failure="crashed", message="Each Dask worker that took this cell died.")
        for path, found in reply.inputs.items():
            if inputs.get(path, found) != found:
                message = f"The Dask worker has another {path}. Name it relative to the model file."
                return Reply(failure="error", message=message)
        return replace(reply, inputs=inputs)

    def close(self) -> None:
        self._closed = True
        self._client.close()

    @contextmanager
    def _reaching_the_scheduler(self) -> Iterator[None]:
        try:
            yield
        except LmigenError:
            raise
        except Exception as error:  # Dask raises many kinds
            raise LmigenError(
                f"Cannot use the Dask scheduler at {self._address}: {str(error) or type(error).__name__}\n"
                "Check the address, and that the scheduler and its workers have this version of lmigen."
            ) from error


def _packed(job: Job, inputs: Inputs, search_path: tuple[str, ...]) -> Parcel:
    model = job.model.resolve()
    present = [path for path, found in inputs.items() if found != ABSENT]
    read = [Path(path) for path in present if not is_listing(path)]
    if sum(path.stat().st_size for path in read if path.exists()) > MAX_PARCEL_BYTES:
        raise LmigenError(
            f"The files that {job.model} reads exceed the {MAX_PARCEL_BYTES // 10**6} MB that travel with a "
            "cell. Save what the model needs in a smaller file."
        )
    contents: dict[Path, bytes | None] = {}
    for folder in filter(is_listing, present):
        # Of a file that was listed and not read, only the name matters.
        entries = [Path(folder), *(Path(folder, name) for name in listed_names(folder))]
        contents |= {entry: None if entry.is_dir() else b"" for entry in entries}
    contents |= {path: read_bytes(path) for path in [*read, model]}
    for path in read:
        if digest(str(path)) != inputs[str(path)]:
            raise changed_error(str(path))

    folders = {folder for path in contents for folder in path.parents}
    named = {
        name: Path(value)
        for name, value in job.settings.items()
        if isinstance(value, str | Path) and (Path(value) in contents or Path(value) in folders)
    }
    modules = {folder for path in read if path.suffix == ".py" for folder in path.parents}
    return Parcel(
        _rootless(model),
        job.settings,
        {name: _rootless(path) for name, path in named.items()},
        job.solver,
        job.time_limit,
        job.tighten,
        tuple(_rootless(folder) for folder in map(Path, search_path) if folder in modules),
        {_rootless(path): content for path, content in contents.items()},
        __version__,
    )


def _rootless(path: Path) -> str:
    return path.relative_to(path.anchor).as_posix()


def solve_parcel(parcel: Parcel, timeout: float) -> Reply:
    """Runs on a Dask worker."""
    if parcel.version != __version__:
        raise LmigenError(
            f"A Dask worker has lmigen {__version__}, and this machine {parcel.version}. Install the same."
        )
    with tempfile.TemporaryDirectory(prefix="lmigen-") as temporary, _borrowed_worker() as worker:
        root = Path(temporary).resolve()
        for name, content in parcel.files.items():
            (root / name if content is None else (root / name).parent).mkdir(parents=True, exist_ok=True)
            if content is not None:
                (root / name).write_bytes(content)
        moved = {
            name: type(parcel.settings[name])(root / path) for name, path in parcel.path_settings.items()
        }
        search_path = tuple(str(root / folder) for folder in parcel.search_path)
        job = Job(
            root / parcel.model,
            parcel.settings | moved,
            parcel.solver,
            parcel.time_limit,
            parcel.tighten,
            search_path,
        )
        reply = worker.run(partial(solve_cell, job), timeout, _abandoned())
    message = reply.message.replace(str(root), "")
    if reply.failure == "error":
        message += " (On a Dask worker only. See --depends, and name files relative to the model file.)"
    return replace(reply, message=message)


def _abandoned() -> Callable[[], bool]:
    """Dask cannot interrupt a task, so the task has to notice that its sweep is gone."""
    dask_worker = require("distributed", "A sweep on a Dask cluster").get_worker()
    key = dask_worker.get_current_task()
    return lambda: getattr(dask_worker.state.tasks.get(key), "state", "cancelled") == "cancelled"


_idle: dict[Worker, threading.Timer] = {}
_idle_lock = threading.Lock()


@contextmanager
def _borrowed_worker() -> Iterator[Worker]:
    """A process takes seconds to start, so it waits a little for the next cell."""
    with _idle_lock:
        worker, timer = _idle.popitem() if _idle else (Worker(), None)
    if timer:
        timer.cancel()
    try:
        yield worker
    finally:
        with _idle_lock:
            _idle[worker] = timer = threading.Timer(_IDLE_SECONDS, _retire, [worker])
            timer.daemon = True
            timer.start()


def _retire(worker: Worker) -> None:
    with _idle_lock:
        if _idle.pop(worker, None):
            worker.close()
