"""What the proof allows for its own rounding, and how it says that it has no bound."""

import numpy as np

_EPSILON = float(np.finfo(float).eps)
# A sum of fewer than a million nonnegative doubles is low by less than this factor.
SPARE = 1 + 1e-9


class NoBound(Exception):
    """Its text is the reason, as the end of a sentence."""


def own_rounding(operations: int) -> float:
    """The relative error of that many operations in double, twice over."""
    return (operations + 1) * _EPSILON
