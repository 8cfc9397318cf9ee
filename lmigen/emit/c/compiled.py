"""Compile a law's C and call it from Python."""

from __future__ import annotations

import ctypes
import os
import shlex
import shutil
import subprocess
import tempfile
from collections.abc import Mapping, Sequence
from functools import cache
from pathlib import Path

import numpy as np

from lmigen.emit.c.files import c_files, state_bytes, state_dtype
from lmigen.errors import LmigenError, warned
from lmigen.law.interpreter import NumpyLaw, Runner, Step
from lmigen.law.record import BoundLaw, Condition, Variable


def find_compiler() -> list[str] | None:
    """The command in $CC, or else the first of cc, gcc and clang that is installed."""
    named = os.environ.get("CC", "")
    # A Windows path has backslashes that escape nothing, and often spaces with no quotes.
    commands = [[named], _words(named), _words(named.replace("\\", "\\\\")), ["cc"], ["gcc"], ["clang"]]
    return next((command for command in commands if command and shutil.which(command[0])), None)


def _words(command: str) -> list[str]:
    try:
        return shlex.split(command)
    except ValueError:
        return []


def best_runner(law: BoundLaw) -> Runner:
    """The compiled C, or numpy where no compiler builds for this machine."""
    compiler = find_compiler()
    if not compiler:
        return NumpyLaw(law)
    try:
        return CompiledLaw(law, compiler)
    except LmigenError:
        if _builds_for_this_machine(compiler):  # then the law's C is at fault, which must not be hidden
            raise
    _warn_once(f"{why_not_compiled()}, so the law runs in numpy. The C files are the same.")
    return NumpyLaw(law)


@cache
def _warn_once(message: str) -> None:
    warned(message)


def why_not_compiled() -> str:
    compiler = find_compiler()
    return f"{compiler[0]} cannot build a library for this machine" if compiler else "there is no C compiler"


def _builds_for_this_machine(compiler: Sequence[str]) -> bool:
    try:
        _load({"law.c": "int law_step(void) { return 0; }\n", "law.h": ""}, compiler)
    except LmigenError:
        return False
    return True


class CompiledLaw(Runner):
    """Runs the C that `c_files` prints. `compiler` is a command, with any flags of its own."""

    def __init__(self, law: BoundLaw, compiler: Sequence[str] | None = None) -> None:
        super().__init__(law)
        compiler = compiler or find_compiler()
        if not compiler:
            raise LmigenError("No C compiler was found. Install gcc or clang, or name one in CC.")
        self._library = _load(c_files(law, "law"), compiler, ["-lm"] if law.library_calls else [])
        self._struct = np.zeros(state_bytes(law), np.uint8)
        self._outputs = {output.name: np.zeros(output.size, self._real) for output in law.having("output")}
        self.reset()

    @property
    def state(self) -> dict[str, np.ndarray]:
        layout = state_dtype(self.law)
        return {name: self._struct.view(layout)[name][0] for name in layout.names or ()}

    def reset(self) -> None:
        self._library.law_init(self._struct.ctypes)
        for output in self._outputs.values():
            output.fill(0)

    def _step(self, arguments: dict[Variable, np.ndarray]) -> Step:
        inputs = [
            value.ctypes if value.size > 1 else np.ctypeslib.as_ctypes_type(value.dtype)(value.item())
            for value in arguments.values()
        ]
        outputs = [output.ctypes for output in self._outputs.values()]
        status = self._library.law_step(self._struct.ctypes, *inputs, *outputs)
        return Step({name: output.copy() for name, output in self._outputs.items()}, Condition(status))


def _load(files: Mapping[str, str], compiler: Sequence[str], linked: Sequence[str] = ()) -> ctypes.CDLL:
    with tempfile.TemporaryDirectory(prefix="lmigen-", ignore_cleanup_errors=True) as folder:
        for name in ("law.c", "law.h"):
            Path(folder, name).write_text(files[name], encoding="utf-8")
        library = str(Path(folder, "law.so"))
        flags = ["-std=c99", "-O2", "-ffp-contract=off", "-shared", "-fPIC"]
        command = [*compiler, *flags, str(Path(folder, "law.c")), "-o", library, *linked]
        try:
            done = subprocess.run(command, capture_output=True, text=True, errors="replace", check=False)
            if done.returncode != 0:
                raise LmigenError(f"{compiler[0]} could not compile the law:\n{done.stderr.strip()}")
            loaded = ctypes.CDLL(library)
            loaded.law_step.restype = ctypes.c_uint
            return loaded
        except (OSError, AttributeError) as error:
            raise LmigenError(f"The law could not be built with {compiler[0]} and loaded: {error}") from error
