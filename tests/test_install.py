"""Installs into a clean environment outside the checkout, with no optional extra."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
SOURCES = ["lmigen", "templates", "models", "pyproject.toml", "README.md", "LICENSE"]
pytestmark = pytest.mark.slow


def run(*command, cwd, code=0):
    environment = {name: value for name, value in os.environ.items() if name != "PYTHONPATH"}
    done = subprocess.run(command, cwd=cwd, env=environment, capture_output=True, text=True)
    assert done.returncode == code, done.stdout + done.stderr
    return done.stdout + done.stderr


def wheel(source):
    run(sys.executable, "-m", "build", cwd=source)  # by way of the source archive
    return next((source / "dist").glob("*.whl"))


def git_url(source):
    identity = ["-c", "user.name=lmigen", "-c", "user.email=lmigen@localhost"]
    for arguments in (["init"], ["add", "."], [*identity, "commit", "-m", "Copy"]):
        run("git", *arguments, cwd=source)
    return f"git+{source.as_uri()}"


@pytest.mark.parametrize("package", [wheel, git_url])
def test_a_newcomer_gets_to_c(package, tmp_path):
    source, work, programs = tmp_path / "source", tmp_path / "work", tmp_path / "venv" / "bin"
    source.mkdir()
    work.mkdir()
    for name in SOURCES:
        if (ROOT / name).is_dir():
            shutil.copytree(ROOT / name, source / name, ignore=shutil.ignore_patterns("__pycache__"))
        else:
            shutil.copy(ROOT / name, source)
    run(sys.executable, "-m", "venv", programs.parent, cwd=work)
    run(programs / "python", "-m", "pip", "install", "--no-compile", package(source), cwd=work)
    shutil.rmtree(source)

    lmigen = programs / "lmigen"
    run(lmigen, "new", "predictor", cwd=work)
    assert "certified" in run(lmigen, "build", "predictor.py", cwd=work)
    built = {path.name for path in (work / "generated" / "predictor").iterdir()}
    assert built >= {"solve.py", "result.json", "predictor.c", "predictor.h"}
    assert list(programs.parent.glob("lib/*/site-packages/lmigen/py.typed"))

    sweep = [lmigen, "sweep", "predictor.py", "--grid", "method=constant,average"]
    assert "pip install matplotlib" in run(*sweep, "--plot", cwd=work, code=2)
    assert "pip install distributed" in run(*sweep, "--scheduler", "tcp://127.0.0.1:1", cwd=work, code=2)
    convert = "import lmigen; lmigen.designs.to_control(0, 1, 1)"
    assert "pip install control" in run(programs / "python", "-c", convert, cwd=work, code=1)
