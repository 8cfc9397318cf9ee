"""An uncertain plant declared in a model: its parameters and its matrices."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import sympy as sp

from lmigen.designs.everyday.uncertain import WEIGHTS, UncertainPlant, substituted, symbols_in
from lmigen.errors import ModelError
from lmigen.language.values import whole_number
from lmigen.model import Model

_DISTORTED = (
    "The guarantee is for the controller form of the transfer function, with its coefficients rounded. That "
    "rounding moves a pole noticeably, for its distance from the stability boundary. Give the plant in state "
    "space, such as a series of first- and second-order sections."
)


class DeclaredPlant:
    """The data stay the user's own numbers. The LMIs see them through a `Scaling`."""

    def __init__(self, name: str, description: str, plant: UncertainPlant, fixed: bool = False) -> None:
        self.plant, self._fixed = plant, fixed
        self.continuous = plant.time == "continuous"
        self.states = plant.A.shape[-1]
        self.model = m = Model(name, description)
        self.symbols: dict[str, Any] = {
            key: m.parameter(key, interval, plant.rates.get(key, 0))
            for key, interval in plant.intervals.items()
        }
        if plant.vertices > 1:
            self.symbols[WEIGHTS] = m.simplex(WEIGHTS, plant.vertices, plant.rates.get(WEIGHTS, 0))
        self.A = self.data("A", plant.A)
        for warning in plant.warnings:
            m.warn(warning)
        if plant.is_distorted:
            m.warn(_DISTORTED)

    def unused(self, name: str) -> str:
        """A name that no parameter has: C and L are a capacitor and a coil as often as they are matrices."""
        return self.unused(name + "_") if name in self.symbols else name

    def data(self, name: str, matrix: np.ndarray) -> Any:
        if matrix.ndim == 3 and (matrix != matrix[0]).any():
            return self.model.data(name, vertices=list(matrix), over=self.symbols[WEIGHTS], fixed=self._fixed)
        value = substituted(matrix, self.symbols) if matrix.dtype == object else matrix
        return self.model.data(self.unused(name), value[0] if matrix.ndim == 3 else value, fixed=self._fixed)

    def parameters_in(self, matrix: np.ndarray) -> set[str]:
        return {WEIGHTS} if matrix.ndim == 3 and (matrix != matrix[0]).any() else symbols_in(matrix)

    def degrees(self, degree: int | Mapping[Any, int]) -> dict[str, int]:
        """Of a Lyapunov matrix. It cannot follow a parameter whose derivative has no bound."""
        if not isinstance(degree, Mapping):
            degree = dict.fromkeys(self.symbols, whole_number(degree, "The degree", 0))
        given = self.plant.by_name(degree, "degree")
        return {
            name: d
            for name, d in given.items()
            if whole_number(d, f"The degree in {name!r}", 0)
            and not (self.continuous and math.inf in self._rate_bounds(name))
        }

    def check_feedthrough(self, norm: str, D: np.ndarray) -> None:
        if norm == "h2" and self.continuous and not is_zero(D):
            raise ModelError(
                "The H2 norm is infinite, since in continuous time D passes white noise to the output. "
                "Make that part of D zero, or filter the noise."
            )

    @property
    def moves(self) -> bool:
        return any(any(self._rate_bounds(name)) for name in self.symbols)

    @property
    def motion(self) -> str | None:
        """The `time` of the guarantee."""
        return self.plant.time if self.moves else None

    def _rate_bounds(self, name: str) -> list[float]:
        return [abs(float(bound)) for bound in sp.flatten([self.plant.rates.get(name, 0)])]


def is_zero(matrix: np.ndarray) -> bool:
    return all(sp.S(entry).is_zero for entry in matrix.flat)
