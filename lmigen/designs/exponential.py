"""The matrix exponential in 60 digits, for data that a guarantee rests on.

In doubles, that of a stiff plant in mixed units can have entries with no correct digit.
"""

from decimal import Context, Decimal, localcontext
from typing import Any

import numpy as np

DIGITS = Context(prec=60, traps=[])
_TAYLOR_TERMS = 30  # at a norm of 1/8 or less, the rest is below 1e-61

decimals: Any = np.frompyfunc(Decimal, 1, 1)


def exponential(matrix: np.ndarray, time: Decimal | float) -> np.ndarray:
    """exp(matrix · time) as an array of Decimals, by scaling and squaring."""
    with localcontext(DIGITS):
        matrix = decimals(matrix) * Decimal(time)
        squarings = int(8 * abs(matrix).sum(axis=1).max()).bit_length()
        small = matrix / 2**squarings
        result = identity = decimals(np.eye(len(matrix)))
        for k in range(_TAYLOR_TERMS, 0, -1):
            result = identity + small @ result / k
        return np.linalg.matrix_power(result, 2**squarings)
