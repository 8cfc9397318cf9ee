"""The guarantee that is stated for rounded coefficients must hold for them."""

import numpy as np
import pytest
import sympy as sp
from compiled import shipped_designs, shipped_law
from sample_laws import GAPS, OSCILLATOR, bound, sample, sample_design
from scipy import linalg, signal

from lmigen import STAR, LmigenError, Model, block, deploy
from lmigen.deployment.rounding import rounded_law
from lmigen.designs import observer, output_predictor, state_feedback, uncertain_plant
from lmigen.emit.c import c_files
from lmigen.results.solving import check


def stored(law, name):
    return next(value for constant, value in law.values.items() if constant.name == name)


def recursive_filter(A):
    m = Model("filter")
    law = m.law()
    x, A = law.state("x", len(A)), m.data("A", A)
    law.set(x, A * x + np.eye(A.rows, 1) * law.input("u"))
    return m, A


def test_the_stored_numbers_meet_the_guarantee():
    law, P = sample("observer", "float32"), sample_design("observer")[1].outputs["P"]
    A = stored(law, "A")
    assert (np.float32(OSCILLATOR) == A).all() and (A != OSCILLATOR).any()
    for gap, L in zip(GAPS, stored(law, "L"), strict=True):
        M = (np.eye(2) - L @ [[1, 0]]) @ np.linalg.matrix_power(A, gap)
        assert np.linalg.eigvalsh(0.25 * P - M.T @ P @ M).min() > 0
    assert "checked again with A and L as stored, in float32" in law.guarantee
    assert "a plant with the stored values" in law.guarantee
    assert "No LMI contains B" in law.guarantee
    assert "measured, not certified" in c_files(law, "law")["law.h"]


def test_a_gain_is_checked_in_double_too():
    assert "checked again with L as stored, in double" in sample("observer").guarantee
    assert "stored exactly" in sample("scheduled").guarantee


def test_polynomial_unknowns_are_fixed_coefficient_by_coefficient():
    assert "checked again with G and Z as stored" in sample("scheduled", "float32").guarantee


@pytest.mark.slow
@pytest.mark.parametrize("precision", ["double", "float32"])
def test_no_shipped_law_has_an_unchecked_constant(precision):
    assert [
        name for name in shipped_designs() if "NOT CHECKED" in shipped_law(name, precision).guarantee
    ] == []


def test_literals_round_trip():
    for precision, real in (("double", np.float64), ("float32", np.float32)):
        law = sample("large", precision)
        text = c_files(law, "law")["law.c"].split("law_A[20][20] =")[1].split(";")[0]
        printed = [real(word) for word in text.translate(str.maketrans("{},f", "    ")).split()]
        assert printed == stored(law, "A").ravel().tolist()


def test_butterworth_denominator_is_refused_in_float32():
    m, _ = recursive_filter(linalg.companion(signal.butter(4, 0.002)[1]))
    result = m.positive(m.scalar("anything")) or check(m.specification(), {}, {"anything": 1.0})
    assert rounded_law(result).precision == "double"
    with pytest.raises(LmigenError, match=r"float32 breaks the design.*pole moves from 0\.9976 to 1\.01"):
        rounded_law(result, "float32")


def test_a_predictor_for_that_filter_is_refused_though_its_error_would_converge():
    numerator, denominator = signal.butter(4, 0.002)
    m = output_predictor((numerator[1:], denominator), 1, [1, 2], decay=0.99, discrete=True)
    with pytest.raises(LmigenError, match="float32 breaks the design"):
        bound(m, "float32")


def test_an_integrator_is_not_refused():
    m, _ = recursive_filter(linalg.companion(np.poly([1, 0.3])))
    assert bound(m, "float32").precision == "float32"


def test_a_gain_that_rounding_pushes_out_of_its_lmis_is_refused():
    m = Model("narrow")
    K = m.matrix("K", 1, 1)
    m.positive(K - 0.1 + 1e-10)
    m.negative(K - 0.1 - 1e-10)
    m.law().output("u", K * m.law().input("x"))
    result = check(m.specification(), {}, {"K": [[0.1]]})
    assert rounded_law(result).precision == "double"
    with pytest.raises(LmigenError, match="float32 breaks the design: with the coefficients as stored"):
        rounded_law(result, "float32")


def test_a_bound_that_rounding_worsens_is_stated_anew():
    """The gain of 1 / (z - a) is 1 / (1 - a), and float32 moves this a towards 1."""
    a = 1 - 2.0**-13 - 2.0**-25 + 2.0**-30
    m, A = recursive_filter([[a]])
    P, gamma = m.symmetric("P", 1), m.scalar("gamma")
    m.positive(block([[P, P * A, P, 0], [STAR, P, 0, 1], [STAR, STAR, gamma, 0], [STAR, STAR, STAR, gamma]]))
    m.minimize(gamma)
    m.output("gamma", gamma)
    m.guarantee("The gain is below {gamma}.")
    result = check(m.specification(), {}, {"P": [[1.0]], "gamma": 8190.5})
    assert 1 / (1 - a) < result.outputs["gamma"] < 8192 == 1 / (1 - np.float32(a))
    law = rounded_law(result, "float32")
    assert 8192 < law.bounds["gamma"] < 8192 * 1.01
    assert "solved again with A" in law.guarantee
    assert "8190.5" not in law.guarantee


def test_solving_again_moves_no_stored_unknown():
    """K is exact in float32 and `a` is not. If K were free to follow, the old bound would stand."""
    m = Model("pinned")
    a, K, bound = m.data("a", 0.1), m.scalar("K"), m.scalar("bound")
    m.positive(block([[bound, STAR], [1e6 * (K - a), bound]]))
    m.minimize(bound)
    m.output("bound", bound)
    m.law().output("u", a * m.law().input("x") + K * m.law().input("y"))
    low, high = float(np.nextafter(np.float32(0.1), np.float32(0))), float(np.float32(0.1))
    result = check(m.specification(), {}, {"K": low, "bound": 1.01e6 * (0.1 - low)})
    assert rounded_law(result, "float32").bounds["bound"] > 1e6 * (high - low) > result.outputs["bound"]


def scheduled_observer(low, high):
    """The sensor does not see the slow second state."""
    f = sp.Symbol("f")
    A, B = [[0.5 + (f - low), 0], [0, 0.9995]], [0, 0.0005]
    plant = uncertain_plant(A, B, [1, 0], period=1e-3, parameters={f: (low, high)}, rate=0)
    return observer(plant, decay=0.9996, scheduled=True).solve()


@pytest.mark.parametrize("low", [293.0, 293.1])
def test_the_weights_of_a_narrow_range_add_up_to_one_in_float32(low):
    law = deploy(scheduled_observer(low, low + 0.2), "float32")
    assert "float32 resolves f only to 2e-04 of its range" in law.guarantee
    runner = law.runner()
    for f in (low, low + 0.07, low + 0.2):
        runner.state["x"][:] = [0, 1]
        assert runner.step({"f": f, "u": 0, "y": 0}).outputs["x"][1] == pytest.approx(0.9995, abs=2e-7)


def test_a_range_that_float32_cannot_resolve_is_refused():
    result = scheduled_observer(1e6, 1e6 + 0.2)
    assert "resolves" not in deploy(result).guarantee
    with pytest.raises(LmigenError, match="distance from a nominal value"):
        deploy(result, "float32")


def test_a_law_that_float32_arithmetic_ruins_is_refused():
    # Near the fastest decay, the G of the gain Z G⁻¹ has a condition number of 1e8 or more.
    k = sp.Symbol("k")
    A = sp.eye(3) + 0.1 * sp.Matrix([[0, 1, 0], [-k, 0, 1], [0, 0, -1]])
    plant = uncertain_plant(A, [0, 0, 0.1], period=0.1, parameters={k: (1, 1.5)}, rate=0.01)
    fastest = state_feedback(plant, "decay", scheduled=True).solve()
    assert deploy(fastest).bounds["decay"] < 0.2
    with pytest.raises(LmigenError, match="Rounding to float32 breaks the design"):
        deploy(fastest, "float32")
    assert deploy(state_feedback(plant, decay=0.9, scheduled=True).solve(), "float32").guarantee


def observer_with(gain):
    m = Model("forms")
    A, C = m.data("A", [[1, 0.5], [0, 1]]), m.data("C", [[1, 0]])
    P, X = m.symmetric("P", 2), m.matrix("X", 2, 1)
    m.positive(block([[0.25 * P, STAR], [P * A - X * C, P]]))
    m.law().output("correction", gain(m.law(), P, X) * m.law().input("e"))
    return m


@pytest.mark.parametrize(
    "gain",
    [
        lambda law, P, X: P**-1 * X,
        lambda law, P, X: -law.constant("L", -(P**-1) * X),
        lambda law, P, X: law.constant("L", (X.T * P**-1).T),
        lambda law, P, X: law.constant("L", 2 * X.T * P**-1).T / 2,
    ],
)
def test_forms_of_a_gain(gain):
    """With the wrong sign, side or factor, the check at the same point would fail."""
    assert "checked again" in bound(observer_with(gain), "float32").guarantee


@pytest.mark.parametrize(
    "gain",
    [
        lambda law, P, X: law.constant("F", P**-1 * X + X),
        lambda law, P, X: P**-1 * X + law.constant("F", (2 * P) ** -1 * X),
        lambda law, P, X: law.constant("F", (sp.eye(2) + P * P) ** -1 * X),
        lambda law, P, X: law.constant("F", (P**-1 + P) ** -1 * X),
    ],
)
def test_any_other_constant_is_said_to_be_unchecked(gain):
    guarantee = bound(observer_with(gain), "float32").guarantee
    assert guarantee.startswith("NOT CHECKED AS STORED: ")


def test_a_change_of_variables_and_a_polynomial_gain():
    m = Model("changed")
    theta = m.parameter("theta", (0, 1))
    A, C = m.data("A", sp.Matrix([[1, 0.5], [theta, 1]])), m.data("C", [[1, 0]])
    P, L = m.symmetric("P", 2), m.matrix("L", 2, 1, degree=1)
    law = m.law()
    law.measure(theta)
    law.output("correction", L * law.input("e"))
    m.change_variable("X", P * L, replaces=L)
    m.positive(block([[0.25 * P, STAR], [P * (A - L * C), P]]))
    numbers = bound(m, "float32")
    assert "checked again" in numbers.guarantee
    for end, gain in enumerate(
        value for constant, value in numbers.values.items() if constant.shape == (2, 1)
    ):
        assert abs(np.linalg.eigvals(np.array([[1, 0.5], [end, 1]]) - gain @ [[1, 0]])).max() < 0.5
    assert end == 1


def test_a_number_too_large_and_a_wrong_precision():
    m, _ = recursive_filter([[1e39]])
    with pytest.raises(LmigenError, match=r"A reaches 1e\+39"):
        bound(m, "float32")
    with pytest.raises(LmigenError, match="double or float32"):
        rounded_law(sample_design("observer")[1], "half")


def test_the_conditions_survive_rounding():
    m = Model("conditions")
    k = m.parameter("k", (1, 2), rate=3)
    z = m.scalar("z", degree=1)
    m.positive(z - k)
    law = m.law()
    law.measure(k)
    law.output("u", z * law.input("x"))
    result = m.solve()
    assert "constant in time" in result.guarantee
    assert deploy(result, "float32").guarantee.startswith(result.guarantee)
