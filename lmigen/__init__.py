"""From a parameter-dependent LMI in sympy to a certified design, a standalone solver script and C.

Write your own LMIs in a `Model`, or take a standard problem from `lmigen.designs`. `Model.solve` gives a
`Result`, and `deploy` turns that into C.

Examples
--------
Prove that an oscillator is stable for every stiffness k from 1 to 4:

>>> import sympy as sp
>>> from lmigen import Model, he
>>> m = Model("oscillator")
>>> k = m.parameter("k", (1, 4))
>>> A = m.data("A", sp.Matrix([[0, 1], [-k, -1]]))
>>> P = m.symmetric("P", 2, degree=1)
>>> m.positive(P)
>>> m.negative(he(P * A))
>>> m.solve().status
'certified'
"""

import importlib
from typing import TYPE_CHECKING, Any

from lmigen.errors import LmigenError, ModelError
from lmigen.version import __version__

if TYPE_CHECKING:
    from lmigen import designs
    from lmigen.deployment.record import deploy
    from lmigen.files.data import load
    from lmigen.language.blocks import STAR, block, he
    from lmigen.language.derive import congruence, schur
    from lmigen.model import Model
    from lmigen.results.result import Result
    from lmigen.sweeps.driver import sweep

# Imported at first use, since sympy and numpy take far longer to load than `lmigen --help` may.
_HOMES = {
    "Model": "model",
    "Result": "results.result",
    "STAR": "language.blocks",
    "block": "language.blocks",
    "he": "language.blocks",
    "schur": "language.derive",
    "congruence": "language.derive",
    "deploy": "deployment.record",
    "load": "files.data",
    "sweep": "sweeps.driver",
}

__all__ = [
    "STAR",
    "LmigenError",
    "Model",
    "ModelError",
    "Result",
    "__version__",
    "block",
    "congruence",
    "deploy",
    "designs",
    "he",
    "load",
    "schur",
    "sweep",
]


def __getattr__(name: str) -> Any:
    if name == "designs":
        return importlib.import_module("lmigen.designs")
    if name not in _HOMES:
        raise AttributeError(f"module 'lmigen' has no attribute {name!r}")
    return getattr(importlib.import_module(f"lmigen.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
