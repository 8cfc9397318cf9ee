"""On random models, the vertex LMIs weighted by the Bernstein basis are the expression that sympy evaluates.

Each random formula is built twice: from lmigen's symbols, and from explicit rational matrices at one point.
The comparison is exact, so it also shows that the rounding bounds of the certificate are wide enough.
"""

import math
import random
from collections import Counter
from fractions import Fraction
from itertools import combinations_with_replacement, product

import numpy as np
import pytest
import sympy as sp
from scipy import linalg

from lmigen import Model, block
from lmigen.expansion.domain import Axis
from lmigen.results.solving import problem_of

t = sp.Symbol("t")
N = 2


def bernstein(weights, degree):
    return [
        math.factorial(degree)
        // math.prod(map(math.factorial, Counter(picks).values()))
        * math.prod(weights[i] for i in picks)
        for picks in combinations_with_replacement(range(len(weights)), degree)
    ]


def tensor(bases):
    return [math.prod(values) for values in product(*bases)]


class Symbolic:
    """The language itself."""

    def __init__(self, rng, vertices, operator):
        m = self.m = Model("random")
        rates = [0, 0.25, (-0.125, 0.5)] + [math.inf] * (operator == "next")
        self.alpha = m.simplex("alpha", vertices, rate=rng.choice(rates[1:]))
        self.theta = m.parameter("theta", (0.5, 2.0), rate=rng.choice(rates))
        self.vertices = [[[rng.uniform(-1, 1) for _ in range(N)] for _ in range(N)] for _ in range(vertices)]
        self.constant = [[rng.uniform(-1, 1) for _ in range(N)] for _ in range(N)]
        m.data("A", vertices=self.vertices, over=self.alpha)
        m.data("B", self.formula(self.theta, self.alpha))
        m.data("C", self.constant)
        m.data("D", sp.Matrix([[1 / self.theta, 1], [0, self.theta / (1 + self.theta)]]))
        m.symmetric("P", N, degree={self.alpha: 1, self.theta: rng.randint(0, 2)})
        m.matrix("X", N, N, degree={self.alpha: rng.randint(0, 2 if vertices < 4 else 1)})
        m.skew("S", N, degree={self.theta: 1})
        m.scalar("g", degree={self.theta: rng.randint(0, 1)})
        m.toeplitz("T", N, degree={self.theta: 2})
        m.hankel("H", N, degree={self.alpha: 1})
        m.line_search("s", (-1, 3))

    @staticmethod
    def formula(theta, alpha):
        return sp.Matrix([[theta**2 - 1, alpha[0]], [3, theta / 4]])

    def __getitem__(self, name):
        return self.m[name]

    def block(self, rows):
        return block(rows)

    def next(self, f, steps):
        return self.m.next(f(self), steps)

    def diff(self, f):
        return self.m.diff(f(self))

    def partial(self, f):
        return f(self).diff(self.theta)

    def at(self, f, value):
        return f(self).subs(self.theta, value(self.theta))

    def parts(self, f):
        return f(self).as_real_imag()

    def adjoint(self, matrix):
        return matrix.H

    def computed(self, formula, by_numpy):
        return formula(self)


class Explicit:
    """Rational matrices, at the weights `path[simplex][step]`, which may be linear in t."""

    def __init__(self, symbolic, unknowns, path, step=0):
        self.symbolic, self.unknowns, self.path, self.step = symbolic, unknowns, path, step

    def __getitem__(self, name):
        weights = {simplex: steps[min(self.step, len(steps) - 1)] for simplex, steps in self.path.items()}
        alpha, theta = weights["alpha"], weights["theta"][0] / 2 + 2 * weights["theta"][1]
        if name in self.unknowns:
            degrees, coefficients = self.unknowns[name]
            basis = tensor(bernstein(weights[simplex], degree) for simplex, degree in degrees)
            value = sum(
                (b * rational(c) for b, c in zip(basis, coefficients, strict=True)),
                0 * rational(coefficients[0]),
            )
            return value[0, 0] if name == "g" else value
        if name == "A":
            return sum(
                (a * rational(v) for a, v in zip(alpha, self.symbolic.vertices, strict=True)), sp.zeros(N)
            )
        return {
            "theta": theta,
            "s": sp.Rational(3, 8),
            "B": Symbolic.formula(theta, alpha),
            "C": rational(self.symbolic.constant),
            "D": sp.Matrix([[1 / theta, 1], [0, theta / (1 + theta)]]),
        }[name]

    def block(self, rows):
        return sp.Matrix.vstack(*(sp.Matrix.hstack(*row) for row in rows))

    def next(self, f, steps):
        return f(Explicit(self.symbolic, self.unknowns, self.path, self.step + steps))

    def diff(self, f):
        return f(self).diff(t)

    def at(self, f, value):
        steps = [value(low / 2 + 2 * high) for low, high in self.path["theta"]]
        shares = [(2 * theta - 1) / 3 for theta in steps]
        path = self.path | {"theta": [[1 - share, share] for share in shares]}
        return f(Explicit(self.symbolic, self.unknowns, path, self.step))

    def partial(self, f):
        h = sp.Dummy("h")
        return self.at(f, lambda theta: theta + h).diff(h).subs(h, 0)

    def parts(self, f):
        value = f(self).expand()
        return value.subs(sp.I, 0), value.applyfunc(lambda entry: entry.coeff(sp.I))

    def adjoint(self, matrix):
        return matrix.T.xreplace({sp.I: -sp.I})

    def computed(self, formula, by_numpy):
        """Such a function counts as the floats that numpy gives."""
        return rational(by_numpy(np.array(self.symbolic.constant), 0.375))


def rational(array):
    return sp.Matrix([[sp.Rational(Fraction(x)) for x in row] for row in np.asarray(array).tolist()])


KNOWNS = [
    lambda e: e["A"],
    lambda e: e["B"].T,
    lambda e: e["C"] ** 3,
    lambda e: e["C"] ** -1,
    lambda e: e["D"],
    lambda e: e["A"] - e["theta"] * e["C"],
    lambda e: sp.Matrix([[1, e["theta"]], [0, 2]]) * e["C"],
    lambda e: (1 + e["theta"]) * e["s"] * e["C"].T,
    lambda e: e.block([[e["C"][:, 1:], e["A"][:, :1]]]),
    lambda e: e.partial(lambda e: e["B"] * e["B"] * e["A"]),
    lambda e: e.at(lambda e: e["B"], lambda theta: sp.Rational(3, 4)),
    lambda e: e.computed(lambda e: sp.exp(e["C"] * e["s"]), lambda C, s: linalg.expm(s * C)),
    lambda e: e.parts(lambda e: (e["A"] + sp.I * e["C"]) * e.adjoint(e["C"] + 2 * sp.I * e["C"].T))[1],
]
UNKNOWNS = [
    lambda e: e["P"],
    lambda e: e["X"].T,
    lambda e: e["S"] / 3 + e["P"],
    lambda e: e["g"] * e["C"],
    lambda e: sp.trace(e["C"] * e["X"]) * e["C"].T,
    lambda e: e["X"][0, 1] * e["s"] ** 2 * e["C"],
    lambda e: sp.Matrix([[e["g"], 1], [e["P"][1, 0], e["theta"]]]) * e["C"],
    lambda e: e.block([[e["X"][1:, :]], [e["P"][:1, :]]]),
    lambda e: e["T"] * e["C"] + e["H"],
    lambda e: e.partial(lambda e: e["theta"] * e["T"] * e["C"]),
    lambda e: e.partial(lambda e: sp.trace(e["T"] * e["B"]) + e["T"][0, 1]) * e["C"],
    lambda e: e.at(lambda e: e["T"] + e["S"], lambda theta: sp.Rational(5, 2) - theta),
    lambda e: e.parts(lambda e: (e["P"] + sp.I * e["S"]) * (e["C"] - sp.I * e["C"].T))[0],
]


def random_term(rng, operator, steps):
    unknown, known = rng.choice(UNKNOWNS), rng.choice(KNOWNS)

    def in_time(f):
        return (
            (lambda e: e.next(f, steps)) if operator == "next" else (lambda e: e.diff(f)) if operator else f
        )

    return rng.choice(
        [
            lambda e: known(e) * in_time(unknown)(e),
            lambda e: in_time(unknown)(e) * known(e) - unknown(e),
            lambda e: in_time(lambda e: unknown(e) * known(e))(e),
            lambda e: (e["theta"] + in_time(lambda e: e["theta"])(e)) * unknown(e),
            lambda e: in_time(known)(e) + e["C"] * unknown(e) * e["C"].T,
        ]
    )


def random_weights(rng, size):
    shares = [rng.randint(1, 9) for _ in range(size)]
    return [sp.Rational(share, sum(shares)) for share in shares]


def random_point(rng, constraint, simplexes):
    """The weights on each axis of the constraint, and the parameters' paths that they stand for."""
    axes = {Axis(simplex): random_weights(rng, simplex.size) for simplex in simplexes}
    path = {simplex.name: [axes[Axis(simplex)]] for simplex in simplexes}
    for axis in (axis for axis, _ in constraint.degrees if axis.kind != "value"):
        axes[axis] = random_weights(rng, axis.size)
        point = list(sp.Matrix([axes[axis]]) * sp.Matrix(axis.points))
        size, name = axis.simplex.size, axis.simplex.name
        if axis.kind == "path":
            path[name] = [point[k : k + size] for k in range(0, len(point), size)]
        else:
            path[name] = [[a + h * t for a, h in zip(path[name][0], point, strict=True)]]
    return axes, path


CASES = [(None, v, 0) for v in (2, 3, 4)] + [("diff", v, 0) for v in (2, 3, 4)]
CASES += [("next", 2, 1), ("next", 2, 2), ("next", 3, 1), ("next", 4, 1)]


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize(("operator", "vertices", "steps"), CASES)
def test_vertex_lmis_add_back_up(operator, vertices, steps, seed):
    rng = random.Random(f"{operator} {vertices} {steps} {seed}")
    # Exact sums over many vertex LMIs are slow, so draw until the model is small.
    while True:
        symbolic = Symbolic(rng, vertices, operator)
        first, second = (random_term(rng, operator, steps) for _ in range(2))

        def formula(e, first=first, second=second):
            a, b = first(e), second(e)
            return e.block([[a + a.T, b], [b.T, e["P"]]])

        sign = rng.choice([1, -1])
        state = symbolic.m.positive if sign > 0 else symbolic.m.negative
        state(formula(symbolic), polya=rng.choice([0, {symbolic.theta: 1}]))
        expansion = symbolic.m.specification().expansion
        [constraint] = expansion.constraints
        kinds = {axis.kind for axis, _ in constraint.degrees if axis.simplex.name == "alpha"}
        if constraint.count < 5000 and {"next": "path", "diff": "rate", None: "value"}[operator] in kinds:
            break

    problem = problem_of(expansion)
    x = np.array([rng.uniform(-1, 1) for _ in range(problem.scalars)])
    searched = {"s": 0.375} if expansion.searches else {}
    values = problem.values(x, searched)
    unknowns = {
        u.name: ([(a.name, d) for a, d in u.degrees], values[u.name].middle) for u in expansion.unknowns
    }
    # What cancelled is in no LMI, and may take any value.
    unknowns = {name: ([], [np.zeros((N, N))]) for name in "XSgTH"} | unknowns
    axes, path = random_point(rng, constraint, symbolic.m._scope.simplexes.values())
    explicit = Explicit(symbolic, unknowns, path)
    expected = sign * formula(explicit).subs(t, 0)
    for factor in constraint.multiplier:
        theta = Explicit(symbolic, unknowns, path, factor.step)["theta"].subs(t, 0)
        expected *= sp.sympify(factor.quantity.name).subs("theta", theta) ** factor.power

    basis = np.array(
        [Fraction(b.p, b.q) for b in tensor(bernstein(axes[a], d) for a, d in constraint.degrees)]
    )
    program = problem.program(searched)
    [enclosure] = program.enclose(x)
    exact = np.tensordot(basis, np.vectorize(Fraction, otypes=[object])(enclosure.middle), axes=1)
    error = abs(exact - np.array([Fraction(e.p, e.q) for e in expected]).reshape(exact.shape)).astype(float)
    radius = np.tensordot(basis.astype(float), enclosure.radius, axes=1)
    assert (error <= radius).all()
    assert radius.max() < 1e-11 * abs(enclosure.middle).max()
    assembled = (program.families[0].matrix @ [*x, 1]).reshape(enclosure.middle.shape)
    np.testing.assert_allclose(assembled, enclosure.middle, atol=1e-12 * abs(enclosure.middle).max())
