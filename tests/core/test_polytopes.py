import math
from fractions import Fraction
from itertools import product

import numpy as np
import pytest
import sympy as sp
from scipy.optimize import linprog

from lmigen import Model
from lmigen.expansion import bernstein
from lmigen.expansion.domain import Axis
from lmigen.expansion.monomials import monomial_at, monomials


def pairs(interval, rate):
    m = Model("pairs")
    return m.rate_polytope(m.parameter("p", interval, rate=rate)).points


def test_two_vertices_give_the_hexagon():
    b = Fraction(1, 5)
    expected = {(0, 0), (0, b), (1 - b, 1), (1, 1), (1, 1 - b), (b, 0)}
    assert {(point[0], point[2]) for point in pairs((1, 3), 0.4)} == expected


@pytest.mark.parametrize(("rate", "count"), [(0, 2), (0.5, 6), (1, 4), (7, 4), (math.inf, 4), ((0, 0.5), 4)])
def test_only_true_vertices_are_kept(rate, count):
    assert len(pairs((0, 1), rate)) == count


@pytest.mark.parametrize(("rate", "count"), [(0.2, 21), (math.inf, 9)])
def test_counts_for_three_vertices(rate, count):
    m = Model("three")
    assert m.rate_polytope(m.simplex("a", 3, rate=rate)).size == count


def test_the_polytope_does_not_depend_on_the_scale():
    assert pairs((0, 1e-6), 1e-9) == pairs((0, 1), 1e-3)


@pytest.mark.parametrize("seed", range(12))
def test_vertices_agree_with_linear_programming(seed):
    random = np.random.default_rng(seed)
    size, steps = [(2, 3), (3, 1), (3, 2), (4, 1), (3, 0), (5, 0)][seed % 6]  # no steps: the derivative
    rates = np.column_stack(
        [-random.choice([0, 0.1, 0.25, 0.4], size), random.choice([0, 0.1, 0.3, 2], size)]
    )
    rates[0, 0], rates[1, 1] = -0.2, 0.2
    m = Model("random")
    axis = m.rate_polytope(m.simplex("a", size, rate=rates), steps=max(steps, 1), continuous=not steps)
    points = np.array(axis.points, dtype=float)
    if steps:
        change = np.kron(np.diff(np.eye(steps + 1), axis=0), np.eye(size))
        limits = np.concatenate([np.tile(rates[:, 1], steps), -np.tile(rates[:, 0], steps)])
        region = {"A_ub": np.vstack([change, -change]), "b_ub": limits}
        region |= {"A_eq": np.kron(np.eye(steps + 1), np.ones(size)), "b_eq": np.ones(steps + 1)}
    else:
        region = {"A_eq": np.ones((1, size)), "b_eq": [0], "bounds": rates}
    for direction in random.normal(size=(15, points.shape[1])):
        assert (points @ direction).min() == pytest.approx(linprog(direction, **region).fun, abs=1e-9)
    for k in random.choice(len(points), 4):
        others = np.delete(points, k, axis=0)
        hull = {"A_eq": np.vstack([others.T, np.ones(len(others))]), "b_eq": [*points[k], 1]}
        assert linprog(np.zeros(len(others)), **hull).status == 2  # no mixture of the others


@pytest.mark.parametrize(("vertices", "degree"), [(1, 3), (2, 0), (3, 4), (5, 2)])
def test_monomials_are_in_falling_order(vertices, degree):
    expected = sorted(
        (e for e in product(range(degree + 1), repeat=vertices) if sum(e) == degree), reverse=True
    )
    assert list(map(tuple, monomials(vertices, degree).tolist())) == expected
    assert [monomial_at(vertices, degree, k) for k in range(len(expected))] == expected


def test_the_lpv_filters_eight_corners_with_symbolic_bounds():
    """The list under (10) of Lacerda et al.: Z0 + (1 + rho)(theta + delta) Z1 at each corner."""
    m = Model("corners")
    Z0, Z1 = sp.symbols("Z0 Z1")
    bounds, values = [], []
    for name in ("theta", "delta", "rho"):
        axis = Axis(m.parameter(name, (0, 1)).owner.simplex)
        bounds.append(sp.symbols(f"{name}_low {name}_high"))
        values.append(bernstein.from_bernstein(bounds[-1], ((axis, 1),)))
    theta, delta, rho = values
    scale = bernstein.polynomial_sum(
        [bernstein.constant(Z1), bernstein.polynomial_product(rho, bernstein.constant(Z1))]
    )
    measured = bernstein.polynomial_product(scale, bernstein.polynomial_sum([theta, delta]))
    whole = bernstein.polynomial_sum([bernstein.constant(Z0), measured])
    corners = bernstein.to_bernstein(whole, bernstein.degrees_of([whole]))
    for corner, (t, d, r) in zip(corners, product(*bounds), strict=True):
        assert sp.expand(corner - (Z0 + (1 + r) * (t + d) * Z1)) == 0
