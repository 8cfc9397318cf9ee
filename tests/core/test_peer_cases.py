"""41 runs of six problems that ROLMIP solved. The reference file credits its sources and states the maths."""

import json
import math
from pathlib import Path

import numpy as np
import pytest
import sympy as sp

from lmigen import STAR, Model, block, he

CASES = json.loads((Path(__file__).parents[1] / "reference" / "peer_cases.json").read_text())["cases"]


def polytope(m, data, run):
    alpha = m.simplex("alpha", len(data["A"]), rate=run.get("rate", 0))
    return [m.data(name, vertices=vertices, over=alpha) for name, vertices in data.items()]


def ct_margin(m, data, run):
    [A] = polytope(m, data, run)
    P, t, I = m.symmetric("P", 2, degree=run["g"]), m.scalar("t"), sp.Identity(2)
    m.positive(P - I, strict=False)
    m.positive(10 * I - P, strict=False)
    m.positive(-(A.T * P + P * A) - t * I, name="main", strict=False, polya=run["d"][0])
    m.maximize(t)
    m.output("value", t)


def bounded_real(m, A, B, C, D, degree, polya):
    P, mu = m.symmetric("P", A.rows, degree=degree), m.scalar("mu")
    m.positive(P, strict=False)
    top = [he(P * A) + C.T * C + m.diff(P), P * B + C.T * D]
    m.negative(block([top, [STAR, D.T * D - mu]]), name="main", strict=False, polya=polya)
    m.minimize(mu)
    m.output("value", sp.sqrt(mu))


def ct_hinf_polytope(m, data, run):
    bounded_real(m, *polytope(m, data, run), run["g"], run["d"][0])


def mass_spring(m, data, run):
    theta = [m.parameter(f"theta{k}", bounds) for k, bounds in enumerate(data["theta_bounds"])]

    def matrix(name):
        terms = [sp.Matrix(t["matrix"]) * math.prod(map(pow, theta, t["exponent"])) for t in data[name]]
        return m.data(name, sum(terms[1:], terms[0]))

    bounded_real(m, *map(matrix, "ABCD"), run["g"], dict(zip(theta, run["d"], strict=True)))


def dt_rate_2(m, data, run):
    A, B, C, D = polytope(m, data, run)
    P, gamma = m.symmetric("P", 2, degree=run["g"]), m.scalar("gamma")
    Pn = m.next(P)
    rows = [[Pn, Pn * A, Pn * B, 0], [STAR, P, 0, C.T], [STAR, STAR, gamma, D.T], [STAR, STAR, STAR, gamma]]
    m.positive(block(rows), name="main", strict=False)
    m.minimize(gamma)
    m.output("value", gamma)


def dt_state_feedback(m, data, run):
    A, Bu, B, C, Du, D = polytope(m, data, run)
    P, gamma = m.symmetric("P", 2, degree=run["g"]), m.scalar("gamma")
    G, Z = m.matrix("G", 2, 2), m.matrix("Z", 1, 2, degree=run["gZ"])
    X, Y = A * G + Bu * Z, C * G + Du * Z
    rows = [[P, X, B, 0], [X.T, he(G) - P, 0, Y.T], [B.T, 0, gamma, D.T], [0, Y, D, gamma]]
    m.positive(block(rows), name="main", strict=False, polya=run["d"][0])
    m.minimize(gamma)
    m.output("value", gamma)


PROBLEMS = {f.__name__: f for f in (ct_margin, ct_hinf_polytope, mass_spring, dt_rate_2, dt_state_feedback)}
PROBLEMS["ct_rate_2"] = ct_hinf_polytope
RUNS = [
    pytest.param(case, run, id=f"{case['id']}-{k}") for case in CASES for k, run in enumerate(case["runs"])
]


@pytest.mark.parametrize(("case", "run"), RUNS)
def test_matches_rolmip(case, run):
    m = Model(case["id"])
    PROBLEMS[case["id"]](m, case["data"], run)
    result = m.solve()
    assert result.sizes == {"lmis": run["lmis"], "scalars": run["vars"]}
    [main] = [constraint for constraint in result.expansion.constraints if constraint.name == "main"]
    assert main.count == run["lmis_main"]
    for axis, _ in main.degrees:
        if axis.kind != "value":
            listed = run["pair_vertices"] if axis.kind == "path" else run["rate_vertices"][0]
            np.testing.assert_allclose(sorted(np.array(axis.points, dtype=float).tolist()), sorted(listed))
    if run["expected"] is None:
        assert result.status == "infeasible"
        return
    assert result.status == "certified"
    excess = (result.outputs["value"] - run["expected"]) * (-1 if case["id"] == "ct_margin" else 1)
    # The reference is rounded to six decimals, and its two sources agree within 3e-7.
    assert -8e-7 <= excess <= 3e-4 * max(1, abs(run["expected"]))
