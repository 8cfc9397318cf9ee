"""What the leaves of a constraint stand for. Each is equal only to itself."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property, reduce
from itertools import count
from typing import Literal

import numpy as np

from lmigen.expansion.domain import Axis, Degrees, Simplex, coefficient_count
from lmigen.expansion.monomials import basis_at

Structure = Literal["full", "symmetric", "skew", "diagonal"]
_serials = count()


@dataclass(frozen=True, eq=False, kw_only=True)
class Quantity:
    name: str
    shape: tuple[int, int] = (1, 1)
    degrees: Degrees = ()
    is_scalar: bool = False  # as against a 1x1 matrix
    serial: int = field(default_factory=lambda: next(_serials), repr=False)

    @property
    def parts(self) -> list[Quantity]:
        """The polynomials that it is made of."""
        return [self]

    @property
    def is_symmetric(self) -> bool:
        """Whatever values it takes."""
        return self.shape == (1, 1)


@dataclass(frozen=True, eq=False, kw_only=True)
class Known(Quantity):
    """A known polynomial. A literal was written into an expression, and is named by lmigen."""

    coefficients: (
        np.ndarray
    )  # (coefficients, rows, columns) in the Bernstein basis: floats or exact Fractions
    is_literal: bool = False
    warning: str = ""  # about the way in which it was written

    @cached_property
    def floats(self) -> np.ndarray:
        return self.coefficients.astype(float)

    @property
    def given(self) -> np.ndarray:
        """The floats as a user gives them: with no axis for a single coefficient."""
        if self.degrees:
            return self.floats
        return self.floats[0, 0, 0, ...] if self.is_scalar else self.floats[0]


@dataclass(frozen=True, eq=False, kw_only=True)
class Parameter(Known):
    """The value of an interval, or one weight of a simplex."""

    simplex: Simplex


@dataclass(frozen=True, eq=False, kw_only=True)
class Coordinates(Known):
    """A change of coordinates that lmigen chose. A stored result brings its own."""

    @property
    def is_diagonal(self) -> bool:
        return np.count_nonzero(self.coefficients) == self.shape[0]


@dataclass(frozen=True, eq=False, kw_only=True)
class Delivered(Known):
    """Numbers that lmigen hands out, on their way back into the LMIs."""


@dataclass(frozen=True, eq=False, kw_only=True)
class Ratio(Quantity):
    """Data with denominators. A term holds its numerator and the negative powers of the others."""

    numerator: Known
    denominators: tuple[tuple[Known, int], ...]

    @property
    def parts(self) -> list[Quantity]:
        return [self.numerator, *(denominator for denominator, _ in self.denominators)]


@dataclass(frozen=True, eq=False, kw_only=True)
class Unknown(Quantity):
    structure: Structure = "full"
    pattern: np.ndarray | None = None  # True where an entry is free

    @property
    def is_symmetric(self) -> bool:
        return self.structure in ("symmetric", "diagonal") or self.shape == (1, 1)

    @property
    def scalars(self) -> int:
        rows, columns = self.shape
        if self.pattern is None:
            free, diagonal = rows * columns, rows
        else:
            free, diagonal = int(self.pattern.sum()), int(self.pattern.trace())
        each = {
            "full": free,
            "symmetric": (free + diagonal) // 2,
            "skew": (free - diagonal) // 2,
            "diagonal": diagonal,
        }
        return each[self.structure] * coefficient_count(self.degrees)


@dataclass(frozen=True, eq=False, kw_only=True)
class Searched(Quantity):
    """A scalar found outside the solver, which may therefore multiply unknowns."""

    method: Literal["bisection", "line_search"]
    low: float
    high: float
    tolerance: float
    is_scalar: bool = True


def value_at(coefficients: np.ndarray, degrees: Degrees, point: Mapping[Axis, np.ndarray]) -> np.ndarray:
    """A polynomial's value, given the weights on each of its axes."""
    bases = [np.ones(1), *(basis_at(point[axis], degree) for axis, degree in degrees)]
    return np.tensordot(reduce(np.kron, bases), coefficients, axes=1)
