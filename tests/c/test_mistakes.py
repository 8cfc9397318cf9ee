"""A mistake in a law is refused on the line that makes it."""

from types import SimpleNamespace

import pytest
import sympy as sp
from sample_laws import bound

from lmigen import LmigenError, Model, ModelError


def parts():
    m = Model("mistaken")
    theta = m.parameter("theta", (0, 1), rate=0.1)
    law = m.law()
    return SimpleNamespace(
        m=m,
        law=law,
        theta=theta,
        A=m.data("A", sp.Matrix([[theta, 1], [0, 0]])),
        S=m.matrix("S", 2, 2, degree={m.rate_polytope(theta): 1}),
        x=law.state("x", 2),
        u=law.input("u"),
        flag=law.flag("flag"),
        n=law.counter("n"),
    )


def output_in_a_branch(p):
    with p.law.when(p.flag):
        p.law.output("y", p.x)


def local_after_its_branch(p):
    with p.law.when(p.flag):
        e = p.law.let("e", 2 * p.x)
    p.law.set(p.x, e)


MISTAKES = [
    (lambda p: p.law.set(p.x, p.u), r"Cannot set x \(2x1\) to u \(1x1\)"),
    (lambda p: p.law.set(p.u, 0), "u is neither"),
    (lambda p: p.law.set(p.x, p.A * p.x), r"A, which depends on the parameter theta.*law.measure\(theta\)"),
    (lambda p: p.law.set(p.x, p.theta * p.x), "uses the parameter theta"),
    (lambda p: p.law.measure(p.theta) or p.law.set(p.x, p.S * p.x), "S depends on the rate of theta"),
    (lambda p: p.law.set(p.x, p.m.next(p.A) * p.x), "cannot use m.next"),
    (lambda p: p.law.output("y", sp.log(p.u[0])), "cannot compute log"),
    (lambda p: p.law.output("y", sp.Piecewise((1, p.u[0] > 0))), r"\(value, True\)"),
    (lambda p: p.law.saturate(p.x, 1, -1), "Swap the limits"),
    (lambda p: p.law.saturate(p.x, [0, 0, 0], 1), "as a scalar, or in that shape"),
    (lambda p: p.law.output("y", p.u**1000), "powers up to 32"),
    (lambda p: p.law.output("y", sp.Symbol("k") * p.u), "never declared"),
    (lambda p: p.law.output("y", sp.I * p.u), "real numbers"),
    (lambda p: p.law.output("y", parts().x), "law of another model"),
    (lambda p: p.law.output("y", parts().A), "another model"),
    (lambda p: p.law.state("u"), "has the input 'u' already"),
    (lambda p: p.law.state("z", 10**9), "limit of 1000"),
    (lambda p: p.law.state("z", 0), "at least 1"),
    (lambda p: p.law.constant("K", 2 * p.x), "K must be known before the law runs"),
    (lambda p: p.law.table("T", p.n, {1: [1, 2], 2: 3}), "Give all the same shape"),
    (lambda p: p.law.table("T", p.n, {-1: 0}), "at least 0"),
    (lambda p: p.law.table("T", p.n, [1, 2]), "must be a dict"),
    (lambda p: p.law.expect(p.n, range(10**12)), "1 to 10000 counts"),
    (lambda p: p.law.expect(p.n, [2**32]), "too large"),
    (lambda p: p.law.when(p.u), "needs a flag"),
    (lambda p: p.law.count(p.flag), "needs a counter"),
    (lambda p: 1 if p.flag else 0, r"with law.when\(flag\)"),
    (lambda p: p.law.measure(p.x), "not a parameter"),
    (lambda p: p.m.positive(p.u), "belongs to the update law"),
    (output_in_a_branch, "without a value"),
    (local_after_its_branch, "no value after it"),
]


@pytest.mark.parametrize(("mistake", "message"), MISTAKES)
def test_mistake(mistake, message):
    with pytest.raises(ModelError, match=message) as error:
        mistake(parts())
    assert error.value.location.file == __file__


def test_an_unknown_that_no_constraint_holds():
    m = Model("loose")
    m.law().output("y", m.matrix("K", 1, 1) * m.law().input("u"))
    with pytest.raises(LmigenError, match="K, which no constraint does"):
        bound(m)


def test_a_model_without_a_law_or_with_an_empty_one():
    m = Model("empty")
    with pytest.raises(LmigenError, match="no update law"):
        bound(m)
    m.law()
    with pytest.raises(LmigenError, match="no state and no output"):
        bound(m)
