"""Checks on the plain numbers that a model is given."""

import math
from numbers import Integral, Real
from typing import Any

import numpy as np
from scipy import sparse

from lmigen.errors import ModelError


def finite_array(value: Any, what: str, *, real: bool = True) -> np.ndarray:
    """A number, a flat list or a matrix, as floats. Unless `real`, they may be complex."""
    try:
        array = np.asarray(value.toarray() if sparse.issparse(value) else value)
        if array.dtype == object and not any(entry is None or isinstance(entry, str) for entry in array.flat):
            array = array.astype(complex)
    except (TypeError, ValueError):
        if isinstance(value, list | tuple | np.ndarray):
            raise ModelError(f"{what} is not a matrix of numbers. Give rows of equal length.") from None
        raise ModelError(f"{what} is a {type(value).__name__}, and not a number or a matrix.") from None
    if array.dtype.kind not in "biufc":
        raise ModelError(f"{what} is {value!r:.60}, and not a number or a matrix.")
    if array.ndim > 2:
        raise ModelError(
            f"{what} has {array.ndim} axes. For a polytope, write m.data(name, vertices=..., over=...)."
        )
    if not array.size:
        raise ModelError(f"{what} is empty. Leave it, and its blocks, out of the model.")
    if not real and np.isfinite(array).all() and array.imag.any():
        return np.array(array, dtype=complex)
    for wrong, problem in ((~np.isfinite(array), "is not finite"), (array.imag != 0, "is complex")):
        if wrong.any():
            index = tuple(np.argwhere(wrong)[0].tolist())
            place = f" at {list(index)}" if index else ""
            raise ModelError(f"{what} holds {array[index]}{place}, which {problem}. Use finite real numbers.")
    return np.array(array.real, dtype=float)


def whole_number(value: Any, what: str, least: int) -> int:
    # A .mat file holds its whole numbers as floats.
    is_whole = isinstance(value, Integral) or (isinstance(value, float) and value.is_integer())
    if isinstance(value, bool) or not is_whole or int(value) < least:
        raise ModelError(f"{what} must be a whole number of at least {least}, not {value!r}.")
    return int(value)


def pair(value: Any, what: str, *, finite: bool = True) -> tuple[float, float]:
    """(low, high), in order."""
    try:
        low, high = map(float, value.ravel() if isinstance(value, np.ndarray) else value)
    except (TypeError, ValueError):
        raise ModelError(f"{what} must be a pair of numbers (low, high), not {value!r}.") from None
    if not low <= high or (finite and not math.isfinite(high - low)):
        numbers = "finite numbers" if finite else "numbers"
        raise ModelError(f"{what} is ({low}, {high}). Give {numbers} with low <= high.")
    return low, high


def rate_pair(rate: Any, name: str) -> tuple[float, float]:
    what = f"The rate of {name!r}"
    if np.ndim(rate) == 0:
        try:
            bound = float(rate)
        except (TypeError, ValueError):
            bound = math.nan
        if not bound >= 0:
            raise ModelError(
                f"{what} is {rate!r}. Give a bound of at least 0, a pair (low, high), or math.inf."
            )
        return 0.0 - bound, bound
    low, high = pair(rate, what, finite=False)
    if low > 0 or high < 0:
        raise ModelError(
            f"{what} is ({low}, {high}), so it could not stay in its range. Include 0 in the pair."
        )
    return low, high


def share(value: Any, what: str) -> float:
    if isinstance(value, bool) or not isinstance(value, Real) or not 0 <= float(value) < math.inf:
        raise ModelError(f"{what} must be a share such as 0.01, zero or more, and is {value!r:.40}.")
    return float(value)
