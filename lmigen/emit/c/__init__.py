"""C99 for an update law, and two ways to run a law from Python."""

from lmigen.emit.c.compiled import CompiledLaw, best_runner
from lmigen.emit.c.files import c_files
from lmigen.emit.c.runner import NumpyLaw, Runner
from lmigen.language.law.record import BoundLaw, Condition

__all__ = ["BoundLaw", "CompiledLaw", "Condition", "NumpyLaw", "Runner", "best_runner", "c_files"]
