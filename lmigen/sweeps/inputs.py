"""Which files a model reads. They decide whether a stored cell still holds, and what a cluster needs."""

from __future__ import annotations

import hashlib
import importlib
import inspect
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from types import FrameType
from typing import Any

from lmigen.errors import LmigenError, is_installed, is_user_file

# From an absolute path to its digest. A folder that was listed ends in a separator.
Inputs = dict[str, str]

ABSENT = ""
_SYSTEM_FOLDERS = ("/proc/", "/sys/", "/dev/", "/etc/")
_FOLDER_WALKERS = ("glob", "os", "pathlib")


def is_listing(path: str) -> bool:
    return path.endswith(os.sep)


def listed_names(folder: str) -> list[str]:
    return sorted(name for name in os.listdir(folder) if not name.startswith((".", "__pycache__")))


def digest(path: str) -> str:
    try:
        if is_listing(path):
            return hashlib.sha256(ascii(listed_names(path)).encode()).hexdigest()
        if os.path.isfile(path):  # reading a pipe would empty it
            with open(path, "rb") as stream:
                return hashlib.file_digest(stream, "sha256").hexdigest()
    except OSError:
        pass
    return ABSENT


def changed_error(path: str) -> LmigenError:
    return LmigenError(f"{path} changed during the sweep, which would mix two models. Run the sweep again.")


@cache
def _is_users(path: str) -> bool:
    return not is_installed(path) and not path.startswith((*_SYSTEM_FOLDERS, "<")) and is_user_file(path)


class Watcher:
    """Sees each file that Python opens. An audit hook stays for good, so only worker processes make one."""

    def __init__(self) -> None:
        self._inputs: Inputs | None = None
        self._written: set[str] = set()
        self._hashing = False
        sys.dont_write_bytecode = True
        sys.addaudithook(self._on_event)

    @contextmanager
    def watching(self) -> Iterator[Inputs]:
        """Collect what the block reads. The user's modules are then forgotten, so the next reads them too."""
        inputs: Inputs = {}
        modules, search_path = set(sys.modules), list(sys.path)
        importlib.invalidate_caches()
        self._inputs, self._written = inputs, set()
        try:
            yield inputs
        finally:
            self._inputs = None
            for path in self._written:  # the model's own logs and scratch files
                inputs.pop(path, None)
            new = set(sys.modules) - modules
            own = {name for name in new if "." not in name and _is_users_module(sys.modules[name])}
            for name in new:
                if name.partition(".")[0] in own:
                    del sys.modules[name]
            sys.path[:] = search_path

    def _on_event(self, event: str, arguments: tuple[Any, ...]) -> None:
        if self._inputs is None or self._hashing or event not in ("open", "os.listdir", "os.scandir"):
            return
        if isinstance(arguments[0], int):
            return
        path = os.path.abspath(os.fsdecode(arguments[0] or "."))
        if event != "open":
            path = os.path.join(path, "")
        if not _is_users(path) or not _is_for_the_model(inspect.currentframe(), is_listing(path)):
            return
        if event == "open" and Path(path).parent.name == "__pycache__":
            # Python then reads the source. Bytecode can be stale: it is checked only to the second.
            raise FileNotFoundError(path)
        if event == "open" and arguments[2] & (os.O_WRONLY | os.O_CREAT):
            self._written.add(path)
        elif path not in self._inputs:
            self._hashing = True
            try:
                self._inputs[path] = digest(path)
            finally:
                self._hashing = False


def _is_users_module(module: Any) -> bool:
    spec = getattr(module, "__spec__", None)
    if spec is None:
        return False
    places = list(spec.submodule_search_locations or ([spec.origin] if spec.has_location else []))
    return bool(places) and all(map(_is_users, places))


def _is_for_the_model(hook: FrameType | None, listing: bool) -> bool:
    """False for what libraries do for themselves: read settings as they load, and look for modules."""
    frame = hook.f_back if hook else None
    while frame and not _is_users(frame.f_code.co_filename):
        package = str(frame.f_globals.get("__name__")).partition(".")[0]
        if listing and package not in _FOLDER_WALKERS:
            return False
        if frame.f_code.co_name == "<module>" and not package.startswith("__"):
            return False
        frame = frame.f_back
    return True
