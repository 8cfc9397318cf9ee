"""A model with a known answer that can be told to misbehave, and ways to watch a sweep from outside."""

import subprocess
import sys
import time
from pathlib import Path

import pytest

# Tests that a shell runs in the background inherit an ignored Ctrl-C.
_CTRL_C = "import signal; signal.signal(signal.SIGINT, signal.default_int_handler)"
LMIGEN = [sys.executable, "-c", f"{_CTRL_C}; from lmigen.cli.main import main; raise SystemExit(main())"]

# The least x above a * b * factor + offset. It logs each call, and waits while the file hold-A exists.
MODEL = """
import ctypes, os, signal, subprocess, sys, time
from pathlib import Path

from lmigen import Model, load
from helper import OFFSET

CONTROL = Path({control!r})


def model(a: float = 1.0, b: float = 1.0, trouble: str = "", data: str = "../data/factor.json"):
    where = "here" if Path.cwd().parent == CONTROL else "away"
    with open(CONTROL / "calls.log", "a") as log:
        print(a, b, os.getpid(), os.getppid(), where, file=log)
    while (CONTROL / f"hold-{{a:g}}").exists() or (CONTROL / f"hold-{{a:g}}-{{where}}").exists():
        time.sleep(0.02)
    if trouble == "raise":
        raise ValueError("no such plant")
    if trouble == "exit" or trouble == f"exit-{{where}}":
        os._exit(3)
    if trouble == "kill":
        os.kill(os.getpid(), signal.SIGKILL)
    if trouble == "hang" or trouble == f"hang-{{where}}":
        child = subprocess.Popen([sys.executable, "-c", "import time; time.sleep(600)"])
        (CONTROL / "child.pid").write_text(str(child.pid))
        ctypes.PyDLL(None).sleep(600)  # in C, holding the GIL
    print("chatter")
    m = Model("bound")
    x = m.scalar("x")
    m.positive(x - a * b * float(load(data)["factor"]) - OFFSET)
    if trouble == "infeasible":
        m.negative(x)
    m.minimize(x)
    m.output("x", x)
    return m
"""


class Project:
    def __init__(self, folder):
        self.folder = folder = folder.resolve()
        self.model, self.output = folder / "models" / "least.py", folder / "out"
        self.write("models/least.py", MODEL.format(control=str(folder)))
        self.write("models/helper.py", "OFFSET = 0.5\n")
        self.write("data/factor.json", '{"factor": 2}')
        self.write("calls.log", "")

    def write(self, name, text):
        (self.folder / name).parent.mkdir(exist_ok=True)
        (self.folder / name).write_text(text)

    def calls(self):
        """The calls of model() since the log was last emptied: a, b, process, its parent, where."""
        lines = (line.split() for line in (self.folder / "calls.log").read_text().splitlines())
        return [(float(a), float(b), int(pid), int(parent), where) for a, b, pid, parent, where in lines]

    def take_solved(self):
        solved = sorted(call[0] for call in self.calls())
        self.write("calls.log", "")
        return solved

    def start(self, *arguments):
        command = [*LMIGEN, "sweep", str(self.model), "-o", str(self.output), *arguments]
        return subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True)

    def child(self):
        """The process that a hanging cell started, once it has."""
        file = self.folder / "child.pid"
        return int(wait_until(lambda: file.exists() and file.read_text()))


def bounds(*values):
    return pytest.approx(list(values), rel=1e-4)


def column(sweep, name):
    return [row[name] for row in sweep.rows]


def wait_until(condition, seconds=120):
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        assert time.monotonic() < deadline, "it never happened"
        time.sleep(0.05)
    return value


def is_running(pid):
    try:
        return Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()[0] != "Z"
    except OSError:
        return False


linux_only = pytest.mark.skipif(sys.platform != "linux", reason="watches processes through /proc")
