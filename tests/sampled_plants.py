"""Plants for the sampled filter's tests.

The first two are Examples 1 and 2 of Mustafa, Chen and Fujioka, "Robust H∞ filtering for nonuniformly sampled
systems".
"""

import math
from typing import NamedTuple

import numpy as np


class Sampled(NamedTuple):
    A: np.ndarray
    B: np.ndarray
    C: np.ndarray
    D: np.ndarray
    L: np.ndarray
    periods: tuple[float, float]


def sampled(*matrices, periods):
    return Sampled(*(np.array(matrix, float) for matrix in matrices), periods)


PLANTS = {
    "oscillator": sampled(
        [[0, 1], [-16, -4.8]], [[0], [16]], [[1, 0]], [[0.1]], [[1, 0]], periods=(0.01, math.pi / 25)
    ),
    "motor": sampled([[-10, 1], [-0.02, -2]], [[2], [2]], [[1, 0]], [[0]], [[0, 1]], periods=(0.001, 0.099)),
    "several": sampled(
        [[-1, 2, 0], [-2, -1, 1], [0, 0, -3]],
        [[1, 0], [0, 0.5], [1, 1]],
        [[1, 0, 0], [0, 0, 1]],
        [[0, 0.2], [0.1, 0]],
        [[0, 1, 0], [1, 0, 1]],
        periods=(0.1, 0.2),
    ),
    # The oscillator, 1000 times as fast: its states differ in size by that much.
    "fast": sampled(
        [[0, 1], [-16e6, -4800]], [[0], [16e6]], [[1, 0]], [[0.1]], [[1, 0]], periods=(1e-5, math.pi / 25e3)
    ),
    "stiff": sampled([[-1, 1], [0, -2000]], [[0], [2000]], [[1, 0]], [[0.1]], [[1, 0]], periods=(0.02, 0.1)),
}
