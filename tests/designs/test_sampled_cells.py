"""The enclosures against 80-digit exponentials, and the grid against figures computed without lmigen."""

import math

import mpmath
import numpy as np
import pytest
from sampled_plants import PLANTS

from lmigen.designs.sampled.cells import MAX_DEGREE, enclose
from lmigen.designs.sampled.grid import alpha, grid, interval


def share_of_the_bound(A, B, cell, t):
    """The norm of X gram^(-1/2) for the true remainder at t. The cell is right if it is at most 1."""
    n, degree = len(A), len(cell.vertices) - 1
    with mpmath.workdps(80):
        t, low = mpmath.mpf(t), mpmath.mpf(cell.low)
        generator = mpmath.matrix(np.block([[A, B], [np.zeros((B.shape[1], sum(B.shape)))]]).tolist())
        error = mpmath.expm(generator * (low + t * (cell.high - low)))[:n, :]
        for j, vertex in enumerate(cell.vertices):
            error -= mpmath.matrix(vertex.tolist()) * (math.comb(degree, j) * t**j * (1 - t) ** (degree - j))
        X = mpmath.matrix(cell.spread.tolist()) ** -1 * error
        square = X * mpmath.matrix(cell.gram.tolist()) ** -1 * X.T
    return math.sqrt(np.linalg.norm(np.array(square.tolist(), float), 2))


@pytest.mark.parametrize("name", PLANTS)
@pytest.mark.parametrize(("degree", "width"), [(1, 0.1), (4, 1), (4, 1e-4), (MAX_DEGREE, 0.1), (4, 0)])
def test_a_cell_holds_the_sampled_plant(name, degree, width):
    """In the narrow cells, the remainder is all rounding."""
    A, B, *_, (low, high) = PLANTS[name]
    cell = enclose(A, B, low, low + width * (high - low), degree)
    assert 0 < max(share_of_the_bound(A, B, cell, t) for t in (0, 0.3, 1)) <= 1


def test_the_remainder_is_nearly_tight():
    A, B, *_ = PLANTS["motor"]
    assert 0.9 < share_of_the_bound(A, B, enclose(A, B, 0.01, 0.02, 2), 0) <= 1


def test_a_remainder_that_overflows_is_infinite():
    A, B, *_ = PLANTS["oscillator"]
    assert enclose(A, B, 0.01, 1000, 4).radius == math.inf


@pytest.mark.parametrize(
    ("name", "level", "around", "points"),
    [
        (
            "oscillator",
            46.80463,
            (0.048516, 0.088037),
            [0.010644, 0.015568, 0.020514, 0.029258, 0.043027, 0.067832, 0.106851],
        ),
        ("motor", 19.03157, (0.007795, 0.105467), [0.004397, 0.05]),
    ],
)
def test_algorithm_1(name, level, around, points):
    A, *_, periods = PLANTS[name]
    middle = sum(periods) / 2
    assert alpha(A, middle) == pytest.approx(level, rel=1e-5)
    assert interval(A, middle, level) == pytest.approx(around, abs=2e-6)
    assert grid(A, *periods, 64, published=False) == pytest.approx(points, abs=2e-6)
    assert grid(A, *periods, 64, published=True) == [middle]
