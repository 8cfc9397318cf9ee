"""Whether a symmetric matrix of integers is positive definite. Floats only suggest; integers decide."""

from __future__ import annotations

import numpy as np

ROUNDS = 4  # each resolves about 15 more decades of the matrix's condition
_BITS = 60  # of the largest entry in each row of a congruence


def is_definite(matrix: np.ndarray) -> bool:
    """True is a proof. False means a disproof, or a matrix too near a singular one to tell.

    If T M T' has a positive diagonal that dominates its rows, it is definite by Gershgorin's theorem, and so
    is M. T is a rounded inverse square root of M, which is only a guess; the product is exact.
    """
    for attempt in range(ROUNDS + 1):
        diagonal = matrix.diagonal().tolist()
        if not all(entry > 0 for entry in diagonal):
            return False
        # Scaling by powers of two is a congruence too. It brings the diagonal within a factor 4 of 4**top.
        halves = [(entry.bit_length() + 1) // 2 for entry in diagonal]
        top = max(halves, default=0)
        shifts = np.array([top - half for half in halves], dtype=object)
        matrix = matrix << (shifts[:, None] + shifts[None, :])
        sizes = abs(matrix)
        if (sizes.sum(axis=1) < 2 * matrix.diagonal()).all():
            return True
        if attempt == ROUNDS or sizes.max() > 4**top:
            break
        # The rows are scaled by the next round, so the eigenvectors alone will do.
        _, vectors = np.linalg.eigh((matrix / 4**top).astype(float))
        congruence = np.ldexp(vectors.T, _BITS).astype(np.int64).astype(object)
        matrix = congruence @ matrix @ congruence.T
    return False
