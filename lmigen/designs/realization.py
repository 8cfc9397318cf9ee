"""`realization="balanced"`: a design's copy of the plant, in coordinates that float32 can hold."""

from __future__ import annotations

from collections.abc import Sequence
from fractions import Fraction
from typing import Any

import numpy as np
import sympy as sp

from lmigen.errors import ModelError
from lmigen.expansion.exact import inverse_of
from lmigen.language.coordinates import System, balancing


def is_balanced(realization: str) -> bool:
    if realization not in ("given", "balanced"):
        raise ModelError(f"The realization is {realization!r}. Choose 'given' or 'balanced'.")
    return realization == "balanced"


class Balanced:
    """The plant's state is T times the balanced one. Each matrix is transformed exactly, and then rounded."""

    def __init__(self, samples: Sequence[System], continuous: bool = False) -> None:
        T = balancing(samples, continuous, worth_mixing=1)
        Q = _exact(_staircase(samples[0].changed(T)))
        self._to_state, self._from_state = _exact(T) @ Q, Q.T @ inverse_of(T, "the balancing T")
        self.T = self._to_state.astype(float)

    def A(self, A: Any) -> Any:
        return _rounded(self._from_state @ _exact(A) @ self._to_state)

    def B(self, B: Any) -> Any:
        return _rounded(self._from_state @ _exact(B))

    def C(self, C: Any) -> Any:
        return _rounded(_exact(C) @ self._to_state)


def _staircase(system: System) -> np.ndarray:
    """The rotation after which the first states are the outputs, the next their rates of change, and so on.

    A fast estimator makes the later ones far larger. If an output mixed them in, it would lose its digits.
    """
    n = len(system.A)
    change = system.A - np.trace(system.A) / n * np.eye(n)
    rows = [system.C[::-1]]  # the measurements come last in a plant
    for _ in range(n - 1):
        rows.append(rows[-1] @ change / (np.linalg.norm(change) or 1))
    return np.linalg.qr(np.vstack([*rows, np.eye(n)]).T).Q


def _exact(matrix: Any) -> np.ndarray:
    def exact(entry: Any) -> Any:
        if not isinstance(entry, sp.Basic):
            return Fraction(entry)
        return entry.xreplace({number: sp.Rational(number) for number in entry.atoms(sp.Float)})

    return np.frompyfunc(exact, 1, 1)(np.array(matrix))


def _rounded(matrix: np.ndarray) -> np.ndarray:
    """A formula stays exact here. The model rounds its coefficients."""
    is_formula = any(isinstance(entry, sp.Basic) and entry.free_symbols for entry in matrix.flat)
    return np.frompyfunc(sp.expand, 1, 1)(matrix) if is_formula else matrix.astype(float)
