"""Prove each vertex LMI of a constraint at a point, or say by how much it misses."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from fractions import Fraction

import numpy as np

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
    failed: list[int]  # the vertex LMIs that are not proved, not even to the tolerance
    inexact: list[int]  # those that hold to the tolerance only
    miss: float  # a proved bound on how far these miss: in any entry, or in the smallest eigenvalue


def findings_at(expansion: Expansion, point: Mapping[Quantity, np.ndarray]) -> list[Finding]:
    floor = size_floor(expansion.constraints, point)
    return [finding(constraint, point, floor) for constraint in expansion.constraints]


def size_floor(constraints: Iterable[Expanded], point: Mapping[Quantity, np.ndarray]) -> Fraction:
    """The least size that an entry counts as having: that of the problem's largest, up to 1."""
    largest = Fraction(0)
    for constraint in constraints:
        for sizes, scale in ExactMatrix(constraint, point, absolute=True).vertices():
            largest = max(largest, Fraction(int(sizes.max()), scale))
            if largest >= 1:
                return Fraction(1)
    return largest


def finding(constraint: Expanded, point: Mapping[Quantity, np.ndarray], floor: Fraction) -> Finding:
    relation = constraint.relation
    is_entrywise, doubtful = relation in ("==", ".>="), {}
    for index, (matrix, denominator) in enumerate(ExactMatrix(constraint, point).vertices()):
        if relation == ".>=":
            matrix = np.minimum(matrix, 0)  # what is left must vanish
        elif relation != "==":
            matrix, denominator = (matrix + matrix.T) * (-1 if "<" in relation else 1), 2 * denominator
        if not _holds(matrix, relation):
            # In finer units, so that a whole number can state the miss.
            doubtful[index] = matrix << _FINER, denominator << _FINER
    if not doubtful or relation in ("<", ">"):
        return Finding(constraint, list(doubtful), [], 0.0)
    misses = {}
    for index, (sizes, scale) in enumerate(ExactMatrix(constraint, point, absolute=True).vertices()):
        if index in doubtful:
            matrix, denominator = doubtful[index]
            bounded = np.clip(sizes, math.ceil(floor * scale), scale << _LARGEST)
            allowed = bounded * (TOLERANCE * denominator / scale)
            miss = _residual(matrix, allowed) if is_entrywise else _shortfall(matrix, allowed.diagonal())
            if miss is not None:
                misses[index] = miss / denominator
    failed = [index for index in doubtful if index not in misses]
    return Finding(constraint, failed, list(misses), max(misses.values(), default=0.0))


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
