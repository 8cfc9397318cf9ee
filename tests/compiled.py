"""Build and run generated C."""

import shutil
import subprocess
from functools import cache
from pathlib import Path

import pytest

from lmigen.deployment.rounding import rounded_law
from lmigen.emit.c import CompiledLaw, NumpyLaw
from lmigen.emit.c.compiled import find_compiler
from lmigen.files.model_file import load_model

ROOT = Path(__file__).parents[1]
WARNINGS = ["-pedantic", "-Wall", "-Wextra", "-Wconversion", "-Wdouble-promotion", "-Wshadow", "-Werror"]

needs_compiler = pytest.mark.skipif(find_compiler() is None, reason="no C compiler")
RUNNERS = [NumpyLaw, pytest.param(CompiledLaw, marks=needs_compiler)]


def need(*tools):
    for tool in tools:
        if shutil.which(tool) is None:
            pytest.skip(f"{tool} is not installed")


def run(*command, folder=None):
    """The output of a command that must succeed."""
    done = subprocess.run([*map(str, command)], cwd=folder, capture_output=True, text=True, timeout=300)
    assert done.returncode == 0, f"{command[0]} failed:\n{done.stdout}{done.stderr}"
    return done.stdout


def write(folder, files):
    folder.mkdir(parents=True, exist_ok=True)
    for name, text in files.items():
        (folder / name).write_text(text, encoding="utf-8")
    return folder


@cache
def shipped_designs():
    """Each model in models/ that has a law, with its result, by its file's stem."""
    models = {path.stem: load_model(path, {}).model for path in sorted((ROOT / "models").glob("*.py"))}
    return {name: (m, m.solve()) for name, m in models.items() if m._law}


@cache
def shipped_law(name, precision):
    return rounded_law(shipped_designs()[name][1], precision)
