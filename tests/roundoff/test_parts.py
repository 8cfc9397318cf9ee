"""Each part of the proof against a direct calculation."""

from itertools import product

import numpy as np
import pytest
from scipy import linalg, optimize, signal

from lmigen.roundoff.elimination import factor_sizes, inverse_of
from lmigen.roundoff.ellipsoid import fitted_shape, invariant_ellipsoid
from lmigen.roundoff.switched import SwitchedSystem, Transition
from lmigen.roundoff.taylor import TaylorModel
from lmigen.roundoff.unrolling import peak_bounds


def value_at(model, point):
    return sum(part * np.prod(point[list(monomial)]) for monomial, part in model.terms.items())


def state_peaks(*pairs):
    system = SwitchedSystem([Transition((), (), A, B, np.zeros(len(A), bool), True) for A, B in pairs])
    ellipsoid = invariant_ellipsoid(system, fitted_shape(system), np.zeros(system.states))
    return peak_bounds(system, ellipsoid), ellipsoid.reach(np.eye(system.states))


@pytest.mark.parametrize("cutoff", [0.3, 0.01])
def test_a_fixed_system_gets_the_sum_of_its_impulse_response(cutoff):
    numerator, denominator = signal.butter(4, cutoff)
    A, B, *_ = signal.tf2ss(numerator, denominator)
    exact = abs(signal.lfilter([1], denominator, signal.unit_impulse(20_000))).sum()
    unrolled, by_ellipsoid = state_peaks((A, B))
    assert exact <= unrolled[0] <= 1.06 * exact
    assert exact <= by_ellipsoid[0]


@pytest.mark.parametrize("seed", range(3))
def test_a_switched_system_gets_its_worst_sequence(seed):
    random = np.random.default_rng(seed)
    As = [M * 0.6 / np.linalg.norm(M, 2) for M in random.normal(size=(2, 3, 3))]
    pairs = list(zip(As, random.normal(size=(2, 3, 2)), strict=True))
    worst = np.zeros(3)
    for sequence in product(pairs, repeat=9):
        rows, total = np.eye(3), 0
        for A, B in sequence:
            rows, total = rows @ A, total + abs(rows @ B).sum(axis=1)
        worst = np.maximum(worst, total)
    bounds, _ = state_peaks(*pairs)
    assert (worst <= bounds).all()
    assert (bounds <= 1.08 * worst).all()


def test_an_inverse_and_its_hull_hold_the_true_one():
    random = np.random.default_rng(0)
    terms = {monomial: 0.03 * random.normal(size=(3, 3)) for monomial in ((0,), (1,), (0, 1))}
    matrix = TaylorModel({(): np.diag([1.0, 2, -1]), **terms}, np.zeros((3, 3)))
    inverse = inverse_of(matrix, 0.5)
    hull = inverse.hull()
    assert inverse.radius.max() < 0.01
    for point in random.uniform(-1, 1, (20, 2)):
        assert (
            abs(np.linalg.inv(value_at(matrix, point)) - value_at(inverse, point)) <= inverse.radius
        ).all()
        vertices = np.vstack([hull.vertices.reshape(-1, 9).T, np.ones(len(hull.vertices))])
        _, miss = optimize.nnls(vertices, np.append(value_at(inverse, point), 1), maxiter=10_000)
        assert miss < 1e-9


@pytest.mark.parametrize("seed", range(4))
def test_the_factors_are_bounded_whichever_row_is_the_pivot(seed):
    random = np.random.default_rng(seed)
    middle = random.normal(size=(4, 4))
    middle[:, 0] = 1, -1.02, 0.97, 0.2
    sizes = factor_sizes(middle, np.full((4, 4), 0.03), 2.0**-53)
    largest = np.zeros((4, 4))
    for change in random.choice([-0.03, 0.03], (200, 4, 4)):
        L, U = linalg.lu(middle + change, permute_l=True)
        largest = np.maximum(largest, abs(L) @ abs(U))
    assert (largest <= sizes).all()
    assert sizes.max() < 3 * largest.max()
