"""A process that runs one task at a time, and that may hang or die without harm to the sweep.

It is a fresh interpreter, since no library's pool does all that a sweep needs. multiprocessing, and pebble
on top of it, either run the user's script again or fork its threads. The pools of concurrent.futures and
loky cannot stop one task, and fail every running task when one process dies. loky's workers also outlive a
sweep that is killed.
"""

from __future__ import annotations

import importlib
import os
import pickle
import signal
import subprocess
import sys
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from queue import Empty, SimpleQueue
from typing import IO, Any, cast

from lmigen.errors import LmigenError
from lmigen.sweeps.inputs import Inputs, Watcher

_THREAD_POOLS = ("OMP", "OPENBLAS", "MKL", "BLIS", "NUMEXPR", "RAYON")
_ONE_THREAD = {f"{pool}_NUM_THREADS": "1" for pool in _THREAD_POOLS} | {"VECLIB_MAXIMUM_THREADS": "1"}
_START = f"import sys; sys.path[:] = sys.argv[2:]; from {__name__} import serve; serve(int(sys.argv[1]))"
_POLL_SECONDS = 0.2
_serving = False


@dataclass(frozen=True)
class Reply:
    value: Any = None
    inputs: Inputs = field(default_factory=dict)
    search_path: tuple[str, ...] = ()
    failure: str = ""  # error, timeout or crashed
    message: str = ""


def inside_worker() -> bool:
    return _serving


class Worker:
    """The sweep's end. A process that had to be killed is replaced at the next task."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._closed = False
        self._process: _Process | None = _Process()

    def run(
        self, task: Callable[[], Any], timeout: float, abandoned: Callable[[], bool] = lambda: False
    ) -> Reply:
        """Call `task` in the process. The time that the process takes to start does not count."""
        try:
            request = pickle.dumps(task)
        except Exception as error:
            raise LmigenError(f"A setting cannot be sent to a worker process: {error}") from None
        with self._lock:
            if self._closed:
                raise LmigenError("The sweep has stopped.")
            if self._process and self._process.ready and self._process.popen.poll() is not None:
                self._stop()  # it died while idle, which is no fault of this task
            process = self._process = self._process or _Process()
        try:
            if not process.ready:
                process.ready = process.receive(float("inf"), abandoned)
            process.send(request)
            return process.receive(timeout, abandoned)
        except TimeoutError:
            failure = Reply(failure="timeout", message=f"Stopped after {timeout:g} s. Raise --timeout.")
        except (EOFError, OSError):
            failure = Reply(failure="crashed", message=process.cause_of_death())
        with self._lock:
            self._stop()
        return failure

    def close(self) -> None:
        with self._lock:
            self._closed = True
            self._stop()

    def _stop(self) -> None:
        if self._process:
            self._process.kill()
        self._process = None


class _Process:
    def __init__(self) -> None:
        self.ready = False
        watched, self._lifeline = os.pipe()
        try:
            self.popen: Any = subprocess.Popen(
                [sys.executable, "-c", _START, str(watched), *map(os.path.abspath, sys.path)],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                env=os.environ | _ONE_THREAD,
                pass_fds=[watched] if sys.platform == "linux" else [],
                start_new_session=True,  # Ctrl-C is for the sweep to handle
            )
        except OSError as error:
            os.close(self._lifeline)
            raise LmigenError(f"Cannot start a worker process: {error}. Try fewer --jobs.") from error
        finally:
            os.close(watched)
        self._replies = _inbox(cast(IO[bytes], self.popen.stdout), lambda: None)

    def send(self, request: bytes) -> None:
        _send(self.popen.stdin, request)

    def receive(self, timeout: float, abandoned: Callable[[], bool]) -> Any:
        deadline = time.monotonic() + timeout
        while True:
            try:
                reply = self._replies.get(timeout=min(timeout, _POLL_SECONDS))
            except Empty:
                if time.monotonic() > deadline or abandoned():
                    raise TimeoutError from None
                if self.popen.poll() is None:
                    continue
                reply = None  # a process that it forked keeps the pipe open
            if reply is None:
                raise EOFError
            return pickle.loads(reply)

    def cause_of_death(self) -> str:
        with suppress(subprocess.TimeoutExpired):
            self.popen.wait(1)
        code = self.popen.returncode
        if code is None or code >= 0:
            return f"The worker process ended with exit code {code}."
        hint = " It may have run out of memory: try fewer --jobs." if code == -9 else ""
        return f"The worker process was ended by signal {-code} ({signal.strsignal(-code)}).{hint}"

    def kill(self) -> None:
        _kill_group(self.popen.pid)
        self.popen.wait()
        os.close(self._lifeline)
        with suppress(OSError):
            self.popen.stdin.close()


def _kill_group(leader: int) -> None:
    """End a worker and whatever its model started."""
    with suppress(OSError):
        if sys.platform == "win32":
            os.kill(leader, signal.SIGTERM)
        else:
            os.killpg(leader, signal.SIGKILL)


def _send(stream: IO[bytes], message: bytes) -> None:
    pickle.dump(message, stream)
    stream.flush()


def _inbox(stream: IO[bytes], at_the_end: Callable[[], None]) -> SimpleQueue[bytes | None]:
    """The messages that arrive on `stream`, and then None."""
    messages: SimpleQueue[bytes | None] = SimpleQueue()

    def read() -> None:
        with stream, suppress(EOFError, OSError, pickle.UnpicklingError):
            while True:
                messages.put(pickle.load(stream))
        at_the_end()
        messages.put(None)

    threading.Thread(target=read, daemon=True).start()
    return messages


def serve(lifeline: int) -> None:
    """The worker's end."""
    global _serving
    _serving = True
    requests = _inbox(os.fdopen(os.dup(0), "rb"), lambda: _kill_group(os.getpid()))
    replies = os.fdopen(os.dup(1), "wb")
    # What a model reads or prints must not touch the messages.
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    os.dup2(2, 1)
    _die_with_the_sweep(lifeline)
    for module in ("lmigen.model", "lmigen.designs"):
        importlib.import_module(module)
    watcher = Watcher()
    _send(replies, pickle.dumps(True))
    while request := requests.get():
        _send(replies, pickle.dumps(_answer(request, watcher)))


def _die_with_the_sweep(lifeline: int) -> None:
    """Have the kernel signal us when the pipe closes: a thread cannot act while C code holds the GIL."""
    if sys.platform == "linux":
        import fcntl

        fcntl.fcntl(lifeline, fcntl.F_SETOWN, -os.getpid())
        fcntl.fcntl(lifeline, fcntl.F_SETSIG, signal.SIGKILL)
        fcntl.fcntl(lifeline, fcntl.F_SETFL, os.O_ASYNC)


def _answer(request: bytes, watcher: Watcher) -> Reply:
    try:
        with watcher.watching() as inputs:
            value = pickle.loads(request)()
            search_path = tuple(map(os.path.abspath, sys.path))
        return Reply(value, inputs, search_path)
    except BaseException as error:  # a panic in a Rust solver is no Exception
        message = str(error) if isinstance(error, LmigenError) else f"{type(error).__name__}: {error}"
        return Reply(failure="error", message=message.removeprefix(os.path.join(os.getcwd(), "")))
