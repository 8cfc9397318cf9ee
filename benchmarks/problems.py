"""The benchmark's problems and baselines. The scaling family is [P, A'P; PA, P] > 0 on one simplex."""

import itertools
import math
import warnings
from contextlib import suppress

import cvxpy as cp
import numpy as np
import sympy as sp

from lmigen import STAR, Model, block, solving
from lmigen.files.model_file import load_model
from lmigen.resources import shipped_folder


def example(name, **settings):
    return load_model(shipped_folder("models") / f"{name}.py", settings).model


def assembled(model):
    return solving.problem_of(model._expansion()).program({})


def bare_solve(program):
    """Clarabel at its defaults on the assembled LMIs, with no presolve, margin or check."""
    x = cp.Variable(program.scalars)
    constraints = []
    for lmis in program.families:
        entries = lmis.matrix[:, :-1] @ x + lmis.matrix[:, -1:].toarray().ravel()
        constraints.append(cp.PSD(cp.reshape(entries, (lmis.count, *lmis.shape), order="C")))
    with warnings.catch_warnings(action="ignore"), suppress(cp.SolverError):
        cp.Problem(cp.Minimize(program.cost[:-1] @ x), constraints).solve("CLARABEL", canon_backend="SCIPY")


def stable_vertices(count, states=4):
    """Random contractions in shared, skewed coordinates: a stable polytope, for which P = I fails."""
    random = np.random.default_rng(0)
    skew = np.eye(states) + np.triu(random.normal(size=(states, states)), 1) / math.sqrt(states / 4)
    vertices = random.normal(size=(count, states, states))
    vertices *= 0.95 / np.linalg.norm(vertices, 2, axis=(1, 2), keepdims=True)
    return list(np.linalg.inv(skew) @ vertices @ skew)


def family(vertices, degree, polya, states=4, least_trace=False):
    """With `least_trace`, it has an objective: the least trace of P for a decrease of I."""
    m = Model("family")
    A = m.data("A", vertices=stable_vertices(vertices, states), over=m.simplex("alpha", vertices))
    P = m.symmetric("P", states, degree=degree)
    m.positive(block([[P - sp.Identity(states) if least_trace else P, A.T * P], [STAR, P]]), polya=polya)
    if least_trace:
        bound = m.scalar("bound")
        m.positive(bound - sp.trace(P))
        m.minimize(bound)
    return m


def family_by_hand(vertices, degree, polya):
    """One cvxpy `bmat` for each vertex LMI, from the usual formula for its coefficient."""
    A, unit = stable_vertices(vertices), np.eye(vertices, dtype=int)
    P = {k: cp.Variable((4, 4), symmetric=True) for k in monomials(vertices, degree)}
    constraints = []
    for k in monomials(vertices, degree + 1 + polya):
        below = [(np.subtract(k, j), P[j]) for j in P if min(np.subtract(k, j)) >= 0]
        diagonal = sum(multinomial(rest) * Pj for rest, Pj in below)
        product = sum(
            multinomial(rest - unit[i]) * Pj @ A[i] for rest, Pj in below for i in np.flatnonzero(rest)
        )
        constraints.append(cp.bmat([[diagonal, product.T], [product, diagonal]]) >> np.eye(8))
    return cp.Problem(cp.Minimize(0), constraints)


def monomials(variables, degree):
    choices = itertools.combinations_with_replacement(range(variables), degree)
    return [tuple(np.bincount(choice, minlength=variables)) for choice in choices]


def multinomial(exponents):
    return math.factorial(sum(exponents)) // math.prod(map(math.factorial, exponents))
