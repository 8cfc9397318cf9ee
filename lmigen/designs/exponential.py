"""The matrix exponential in 60 digits, for data that a guarantee rests on.

In doubles, that of a stiff plant in mixed units can have entries with no correct digit.
"""

from decimal import Context, Decimal
from typing import Any

import mpmath
import numpy as np

DIGITS = Context(prec=60, traps=[])  # with no traps, an overflow gives infinity

decimals: Any = np.frompyfunc(Decimal, 1, 1)


def exponential(matrix: np.ndarray, time: Decimal | float) -> np.ndarray:
    """exp(matrix · time) as an array of Decimals."""
    with mpmath.workdps(DIGITS.prec):
        rows = mpmath.expm(mpmath.matrix(matrix.tolist()) * mpmath.mpmathify(time)).tolist()
        return np.array([[DIGITS.create_decimal(str(entry)) for entry in row] for row in rows])
