"""The matrix polynomials that the constraint functions compute with.

The same function runs twice: on `Affine` unknowns, to assemble the program, and on `Numeric` ones, to check a
point. Sums stay lists of terms until the whole constraint is homogenized.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse

from .bernstein import Degrees, coefficient_count, product_rule

STAR = "the transpose of the block across the diagonal"
ROUNDING = 2.0**-52  # twice the unit roundoff, which also covers the second-order terms of each bound
UNDERFLOW = 1e-140  # far above what an underflow can lose, and its square is still a normal number


class Terms(list):
    """A sum of polynomials, which may differ in degree."""

    def __add__(self, other: Any) -> Terms:
        return Terms([*self, *terms_of(other)])

    def __sub__(self, other: Any) -> Terms:
        return self + Terms(-term for term in terms_of(other))

    @property
    def T(self) -> Terms:
        return Terms(term.T for term in self)


class Polynomial:
    """The operators that `Numeric` and `Affine` share."""

    degrees: Degrees
    shape: tuple[int, int]

    def __add__(self, other: Any) -> Terms:
        return Terms([self]) + other

    def __sub__(self, other: Any) -> Terms:
        return Terms([self]) - other

    def __neg__(self) -> Any:
        return -1.0 * self

    def __rmul__(self, number: float) -> Any:
        raise NotImplementedError

    def __mul__(self: Any, other: Any) -> Any:
        """A 1x1 polynomial times a matrix."""
        return (self @ other.reshaped((1, other.shape[0] * other.shape[1]))).reshaped(other.shape)


@dataclass(frozen=True, eq=False)
class Numeric(Polynomial):
    """Known coefficients, of shape (coefficients, rows, columns). The exact ones lie within `radius`."""

    degrees: Degrees
    middle: np.ndarray
    radius: np.ndarray

    @property
    def shape(self) -> tuple[int, int]:  # type: ignore[override]
        return self.middle.shape[1], self.middle.shape[2]

    @property
    def T(self) -> Numeric:
        return Numeric(self.degrees, self.middle.mT, self.radius.mT)

    def __getitem__(self, key: tuple[slice, slice]) -> Numeric:
        return Numeric(self.degrees, self.middle[:, *key], self.radius[:, *key])

    def reshaped(self, shape: tuple[int, int]) -> Numeric:
        return Numeric(self.degrees, self.middle.reshape(-1, *shape), self.radius.reshape(-1, *shape))

    def __rmul__(self, number: float) -> Numeric:
        middle = number * self.middle
        return rounded(self.degrees, middle, abs(middle), abs(number) * self.radius, 2)

    def __matmul__(self, other: Any) -> Any:
        if not isinstance(other, Numeric):
            return (other.T @ self.T).T
        left, right = self.middle[:, None], other.middle[None]
        left_size, right_size = abs(left), abs(right)
        radius = left_size @ other.radius[None] + self.radius[:, None] @ (right_size + other.radius[None])
        shape = (-1, self.shape[0], other.shape[1])
        pieces = (array.reshape(shape) for array in (left @ right, left_size @ right_size, radius))
        pairs = rounded(self.degrees or other.degrees, *pieces, self.shape[1] + 1)  # type: ignore[call-arg,arg-type]
        if not (self.degrees and other.degrees):
            return pairs
        degrees, targets, weights = product_rule(self.degrees, other.degrees)
        return pairs.mapped(degrees, weight_matrix(degrees, targets.reshape(-1, 1), weights.reshape(-1, 1)))

    def mapped(self, degrees: Degrees, weights: sparse.csc_array) -> Numeric:
        """The polynomial whose coefficients are `weights` times these."""
        middle, radius = (array.reshape(len(array), -1) for array in (self.middle, self.radius))
        sizes = abs(weights)
        # Each weight is itself rounded, a few times for each simplex.
        operations = np.bincount(weights.indices, minlength=1).max() + 4 * (len(degrees) + len(self.degrees))
        flat = rounded(degrees, weights @ middle, sizes @ abs(middle), sizes @ radius, int(operations))
        return flat.reshaped(self.shape)

    def trace(self) -> Numeric:
        return self.reshaped((1, self.shape[0] ** 2)) @ eye(self.shape[0]).reshaped((self.shape[0] ** 2, 1))


@dataclass(frozen=True, eq=False)
class Affine(Polynomial):
    """Coefficients linear in the scalar unknowns x, as a list of nonzeros.

    Entry (row, column) of coefficient number `coefficient` gains weight * x[scalar].
    """

    degrees: Degrees
    shape: tuple[int, int]
    coefficient: np.ndarray
    row: np.ndarray
    column: np.ndarray
    scalar: np.ndarray
    weight: np.ndarray

    @property
    def T(self) -> Affine:
        return replace(self, shape=self.shape[::-1], row=self.column, column=self.row)

    def picked(self, index: np.ndarray) -> Affine:
        arrays = self.coefficient, self.row, self.column, self.scalar, self.weight
        return Affine(self.degrees, self.shape, *(array[index] for array in arrays))

    def __getitem__(self, key: tuple[slice, slice]) -> Affine:
        rows, columns = (range(size)[part] for size, part in zip(self.shape, key, strict=True))
        row, column = self.row - rows.start, self.column - columns.start
        inside = (row >= 0) & (row < len(rows)) & (column >= 0) & (column < len(columns))
        return replace(self, shape=(len(rows), len(columns)), row=row, column=column).picked(inside)

    def reshaped(self, shape: tuple[int, int]) -> Affine:
        row, column = np.divmod(self.row * self.shape[1] + self.column, shape[1])
        return replace(self, shape=shape, row=row, column=column)

    def __rmul__(self, number: float) -> Affine:
        return replace(self, weight=number * self.weight)

    def __matmul__(self, other: Numeric) -> Affine:
        degrees, targets, weights = product_rule(self.degrees, other.degrees)
        inner, coefficient, column = np.nonzero(other.middle.transpose(1, 0, 2))
        starts = np.searchsorted(inner, np.arange(other.shape[0] + 1))
        mine, theirs = joined(self.column, starts)
        pair = self.coefficient[mine], coefficient[theirs]
        weight = self.weight[mine] * other.middle[coefficient, inner, column][theirs] * weights[pair]
        shape = self.shape[0], other.shape[1]
        return Affine(
            degrees, shape, targets[pair], self.row[mine], column[theirs], self.scalar[mine], weight
        )

    def mapped(self, degrees: Degrees, weights: sparse.csc_array) -> Affine:
        """The polynomial whose coefficients are `weights` times these."""
        mine, theirs = joined(self.coefficient, weights.indptr)
        part = self.picked(mine)
        coefficient, weight = weights.indices[theirs].astype(np.int64), part.weight * weights.data[theirs]
        return replace(part, degrees=degrees, coefficient=coefficient, weight=weight)

    def trace(self) -> Affine:
        diagonal = self.picked(self.row == self.column)
        return replace(diagonal, shape=(1, 1), row=0 * diagonal.row, column=0 * diagonal.row)


def joined(keys: np.ndarray, starts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """All pairs (i, j) with starts[keys[i]] <= j < starts[keys[i] + 1]."""
    counts = np.diff(starts)[keys]
    first = np.repeat(np.arange(len(keys)), counts)
    return first, np.arange(len(first)) + (starts[keys] - np.cumsum(counts) + counts)[first]


def weight_matrix(degrees: Degrees, targets: np.ndarray, weights: np.ndarray) -> sparse.csc_array:
    """The map that sends coefficient i to each of targets[i], with weights[i]."""
    starts = np.arange(len(targets) + 1) * targets.shape[1]
    shape = coefficient_count(degrees), len(targets)
    return sparse.csc_array((weights.flatten(), targets.flatten(), starts), shape=shape)


def rounded(
    degrees: Degrees, middle: np.ndarray, size: np.ndarray, radius: np.ndarray, steps: int
) -> Numeric:
    """A result of at most `steps` roundings, on terms whose absolute values add up to `size`."""
    error = (steps + 2) * ROUNDING
    return Numeric(degrees, middle, (radius + error * size) * (1 + error) + UNDERFLOW)


def exactly(value: Any, degrees: Degrees = ()) -> Numeric:
    middle = np.array(value, dtype=float, ndmin=3)
    return Numeric(degrees, middle, np.zeros_like(middle))


def eye(size: int) -> Numeric:
    return exactly(np.eye(size))


def terms_of(value: Any) -> Terms:
    return value if isinstance(value, Terms) else Terms([value])


def he(value: Any) -> Terms:
    """X + X'."""
    return terms_of(value) + value.T


def trace(value: Any) -> Any:
    return value.trace()


def block(rows: Sequence[Sequence[Any]] | dict[tuple[int, int], Any]) -> dict[tuple[int, int], Terms]:
    """The nonzero blocks by position. A large, mostly empty matrix comes as a dict already."""
    if not isinstance(rows, dict):
        rows = {(i, j): entry for i, row in enumerate(rows) for j, entry in enumerate(row) if entry != 0}
    blocks = {place: terms_of(entry) for place, entry in rows.items() if entry is not STAR}
    return blocks | {(j, i): terms.T for (i, j), terms in blocks.items() if rows.get((j, i)) is STAR}
