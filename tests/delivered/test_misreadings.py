"""Input that can be read in two ways gets a warning at its line, and again in the summary."""

import numpy as np
import pytest
import sympy as sp

from lmigen import STAR, Model, block, designs

VERTICES = [[[0, 1], [-1, -1]], [[0, 1], [-2, -1]]]


def lyapunov(product):
    m = Model("lyapunov")
    P = m.symmetric("P", 2)
    m.positive(P)
    m.negative(product(-np.diag([1.0, 2]), P))
    return m


def changed(degree):
    m = Model("changed")
    A = m.data("A", sp.Matrix([m.parameter("a", (-2, 2))]))
    W, K = m.symmetric("W", 1, degree=1), m.matrix("K", 1, 1, degree)
    m.change_variable("Y", K * W, replaces=K)
    m.positive(block([[W, (A + K) * W], [STAR, W]]))
    return m


def polytope(B, C):
    return designs.hinf_bound(designs.uncertain_plant(VERTICES, B, C, time="continuous"))


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: lyapunov(lambda A, P: A.T * P + P * A), "entry by entry"),
        (lambda: changed(0), "K was declared as constant in a"),
        (lambda: polytope([[1, 0], [2, 0]], [0, 1]), "B lists 2 flat rows"),
        (lambda: polytope([0, 1], (np.ones(2), np.arange(2))), "C lists 2 flat rows"),
    ],
)
def test_a_warning_at_the_line_and_in_the_summary(make, words):
    with pytest.warns(UserWarning, match=words) as caught:
        result = make().solve()
    assert result.solved and caught[0].filename == __file__
    [warning] = result.warnings
    assert warning.startswith(f"test_misreadings.py:{caught[0].lineno}: ") and words in warning
    assert f"warning    test_misreadings.py:{caught[0].lineno}" in repr(result)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "make",
    [
        lambda: lyapunov(lambda A, P: A.T @ P + P @ A),
        lambda: changed(1),
        lambda: polytope([[[1], [0]], [[2], [0]]], np.eye(2)),
    ],
)
def test_the_advice_silences_it(make):
    assert make().solve().warnings == ()
