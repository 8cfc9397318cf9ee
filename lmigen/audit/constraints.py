"""Prove each vertex LMI of a constraint at a point, or say by how much it misses."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from fractions import Fraction
from functools import partial

import numpy as np

from lmigen.audit.cells import Cells, on_cells
from lmigen.audit.definite import is_definite
from lmigen.expansion.exact import ExactMatrix
from lmigen.expansion.quantities import Quantity
from lmigen.expansion.record import Expanded, Expansion

# What an equality or a non-strict LMI may miss by, of the size of its terms or of `size_floor`.
TOLERANCE = Fraction(1, 10**6)
_FINER = 100  # bits
_LARGEST = 1000  # bits of a term, so that a miss is a float


@dataclass(frozen=True)
class Finding:
    constraint: Expanded
    count: int  # of its vertex LMIs, on all its cells
    failed: list[int]  # the vertex LMIs that are not proved, not even to the tolerance
    inexact: list[int]  # those that hold to the tolerance only
    miss: float  # a proved bound on how far these miss: in any entry, or in the smallest eigenvalue


Vertices = Callable[[bool], Iterator[tuple[np.ndarray, int]]]  # the matrices, or if true their terms' sizes


def findings_at(expansion: Expansion, point: Mapping[Quantity, np.ndarray], cells: Cells) -> list[Finding]:
    floor, assumptions = (
        size_floor(expansion.constraints, point),
        [a.polynomial for a in expansion.assumptions],
    )

    def vertices(constraint: Expanded, absolute: bool) -> Iterator[tuple[np.ndarray, int]]:
        matrix = ExactMatrix(constraint, point, absolute)
        if constraint.name not in cells:
            return matrix.vertices()
        return on_cells(constraint, matrix.fractions(), cells[constraint.name], assumptions)

    return [finding(constraint, partial(vertices, constraint), floor) for constraint in expansion.constraints]


def size_floor(constraints: Iterable[Expanded], point: Mapping[Quantity, np.ndarray]) -> Fraction:
    """The least size that an entry counts as having: that of the problem's largest, up to 1."""
    largest = Fraction(0)
    for constraint in constraints:
        for sizes, scale in ExactMatrix(constraint, point, absolute=True).vertices():
            largest = max(largest, Fraction(int(sizes.max()), scale))
            if largest >= 1:
                return Fraction(1)
    return largest


def finding(constraint: Expanded, vertices: Vertices, floor: Fraction) -> Finding:
    relation, count = constraint.relation, 0
    is_entrywise, doubtful = relation in ("==", ".>="), {}
    for index, (matrix, denominator) in enumerate(vertices(False)):
        count += 1
        if relation == ".>=":
            matrix = np.minimum(matrix, 0)  # what is left must vanish
        elif relation != "==":
            matrix, denominator = (matrix + matrix.T) * (-1 if "<" in relation else 1), 2 * denominator
        if not _holds(matrix, relation):
            # In finer units, so that a whole number can state the miss.
            doubtful[index] = matrix << _FINER, denominator << _FINER
    if not doubtful or relation in ("<", ">"):
        return Finding(constraint, count, list(doubtful), [], 0.0)
    misses = {}
    for index, (sizes, scale) in enumerate(vertices(True)):
        if index in doubtful:
            matrix, denominator = doubtful[index]
            bounded = np.clip(sizes, math.ceil(floor * scale), scale << _LARGEST)
            allowed = bounded * (TOLERANCE * denominator / scale)
            miss = _residual(matrix, allowed) if is_entrywise else _shortfall(matrix, allowed.diagonal())
            if miss is not None:
                misses[index] = miss / denominator
    failed = [index for index in doubtful if index not in misses]
    return Finding(constraint, count, failed, list(misses), max(misses.values(), default=0.0))


def _holds(matrix: np.ndarray, relation: str) -> bool:
    if relation in ("==", ".>="):
        return not matrix.any()
    if relation.endswith("="):
        rows = np.flatnonzero((matrix != 0).any(axis=1))
        return not rows.size or is_definite(matrix[np.ix_(rows, rows)])
    return is_definite(matrix)


def _residual(matrix: np.ndarray, allowed: np.ndarray) -> int | None:
    return abs(matrix).max() if (abs(matrix) <= allowed).all() else None


def _shortfall(matrix: np.ndarray, allowed: np.ndarray) -> int | None:
    """A multiple of I that makes the matrix definite, within a factor 2 of the least, if `allowed` does."""
    diagonal = np.array([math.floor(entry) for entry in allowed], dtype=object)
    if not is_definite(matrix + np.diag(diagonal)):
        return None
    identity, most = np.eye(len(matrix), dtype=int).astype(object), diagonal.max()
    enough, too_many = 0, 64  # halvings of `most`
    while too_many - enough > 1:
        middle = (enough + too_many) // 2
        if is_definite(matrix + identity * (most >> middle)):
            enough = middle
        else:
            too_many = middle
    return most >> enough
