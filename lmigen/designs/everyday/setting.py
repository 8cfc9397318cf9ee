"""An uncertain plant declared in a model: its parameters, its matrices by channel, and its units."""

from __future__ import annotations

import math
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
import sympy as sp

from lmigen.designs.everyday.uncertain import WEIGHTS, UncertainPlant, substituted, symbols_in
from lmigen.designs.everyday.units import units_for
from lmigen.errors import ModelError
from lmigen.language.coordinates import System, balancing
from lmigen.language.values import whole_number
from lmigen.model import Model

NONE, ALL = slice(0), slice(None)


class Setting:
    """The data stay the user's own numbers. The LMIs see them through x = T x̂, and the other `Units`."""

    def __init__(self, name: str, description: str, plant: UncertainPlant) -> None:
        self.plant = plant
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

    def free(self, name: str) -> str:
        """A name that no parameter has: C and L are a capacitor and a coil as often as they are matrices."""
        return self.free(name + "_") if name in self.symbols else name

    def data(self, name: str, matrix: np.ndarray) -> Any:
        if matrix.ndim == 3 and (matrix != matrix[0]).any():
            return self.model.data(name, vertices=list(matrix), over=self.symbols[WEIGHTS])
        value = substituted(matrix, self.symbols) if matrix.dtype == object else matrix
        return self.model.data(self.free(name), value[0] if matrix.ndim == 3 else value)

    def parameters_in(self, matrix: np.ndarray) -> set[str]:
        return {WEIGHTS} if matrix.ndim == 3 and (matrix != matrix[0]).any() else symbols_in(matrix)

    def rescale(
        self, inputs: slice, outputs: slice | None, speeds: Collection[float] = (), *, may_mix: bool = True
    ) -> None:
        """Choose units and coordinates for these columns of B and rows of C. None stands for the state."""
        whole_state = np.eye(self.states), np.zeros((0, 0))
        samples = [
            (A, B[:, inputs], *(whole_state if outputs is None else (C[outputs], D[outputs, inputs])))
            for A, B, C, D in self.plant.samples()
        ]
        units = units_for(samples, self.continuous, list(speeds))
        self.time_unit, self.input_unit, self.output_unit = map(
            sp.Rational, (units.time, units.inputs, units.outputs)
        )
        self.small_steps = units.small_steps
        systems = [System(A, units.time * units.inputs * B, units.outputs * C) for A, B, C, _ in samples]
        T = balancing(systems, self.continuous, may_mix=may_mix)
        self.T = self.T_inv = sp.S.One
        if (units.state != 1).any() or (np.eye(self.states) != T).any():
            self.T = self.model._coordinates(self.free("T"), T)
            self.T_inv = self.model._coordinates(self.free("T_inv"), np.linalg.inv(T))

    def into_state(self, matrix: Any) -> Any:
        """A matrix whose rows add to dx/dt or x[k+1], in the new units."""
        return self.time_unit * self.T**-1 * matrix

    def in_plant_state(self, P: Any) -> Any:
        """The matrix of the quadratic form x̂'P x̂, in the user's state x."""
        return P if self.T is sp.S.One else (self.T**-1).T * P * self.T**-1

    def scaled_channel(self, B: Any, C: Any, D: Any) -> tuple[Any, Any, Any]:
        """The matrices from w and to z, in the new units."""
        w, z = self.input_unit, self.output_unit
        return w * self.into_state(B), z * C * self.T, w * z * D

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

    def promising(self, claim: str) -> Model:
        self.model.guarantee(claim, time=self.plant.time)
        return self.model

    @property
    def moves(self) -> bool:
        return any(any(self._rate_bounds(name)) for name in self.symbols)

    def _rate_bounds(self, name: str) -> list[float]:
        return [abs(float(bound)) for bound in sp.flatten([self.plant.rates.get(name, 0)])]


def is_zero(matrix: np.ndarray) -> bool:
    return all(sp.S(entry).is_zero for entry in matrix.flat)
