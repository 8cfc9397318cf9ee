"""The range and the error of min, max, abs and the library's functions."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

from lmigen.roundoff.limits import SPARE

LIBRARY_ULPS = 4  # the error that the proof allows the maths library
_UNDERFLOW = 1e-37
_LARGEST_EXPONENT = 709.7  # math.exp raises an error past it; a value that large is then refused
_SINC_LEAST, _SINC_SLOPE = -0.22, 0.44


class Ranged(NamedTuple):
    low: float  # of the exact value
    high: float
    error: float  # of the computed one


def function_value(function: str, arguments: Sequence[tuple[float, float, float]], unit: float) -> Ranged:
    lows, highs, errors = zip(*arguments, strict=True)
    if function in ("min", "max"):  # neither increases a difference
        pick = min if function == "min" else max
        return Ranged(pick(lows), pick(highs), max(errors))
    [(low, high, error)] = arguments
    peak = max(-low, high)
    if function == "abs":
        return Ranged(max(low, -high, 0), peak, error)
    if function == "exp":
        least, most, slope = (math.exp(min(x, _LARGEST_EXPONENT)) for x in (low, high, high + error))
        value = Ranged(least, most * SPARE, slope * error if high + error < _LARGEST_EXPONENT else math.inf)
    elif function == "sqrt":
        least, most, nearest = (math.sqrt(max(x, 0)) for x in (low, high, low - error))
        value = Ranged(least, most, min(math.sqrt(error), error / (2 * nearest) if nearest else math.inf))
    elif function == "sinc":
        value = Ranged(max(1 - peak * peak / 6, _SINC_LEAST), 1, _SINC_SLOPE * error)
    elif function == "cos":
        value = Ranged(max(1 - peak * peak / 2, -1), 1, error)
    else:
        value = Ranged(-min(peak, 1), min(peak, 1), error)
    # An ulp is at most two units of rounding. One more is for sinc's division.
    library = 2 * (LIBRARY_ULPS + 1) * unit * (max(-value.low, value.high) + value.error) + _UNDERFLOW
    return value._replace(error=(value.error + library) * SPARE)
