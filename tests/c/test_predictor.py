"""The predictor's C against its plant: Example 5 of Peñarrocha, Sala, Sanchis and Albertos (IFAC 2005)."""

import numpy as np
import pytest
from compiled import needs_compiler
from numpy.testing import assert_allclose
from scipy import linalg, signal

from lmigen.deployment.rounding import rounded_law
from lmigen.designs import output_predictor
from lmigen.emit.c import CompiledLaw, Condition

PLANT, PERIOD, GAPS = ([10], [1, 6, 11, 6]), 0.05, range(3, 31)


@needs_compiler
@pytest.mark.parametrize("method", ["constant", pytest.param("scheduled", marks=pytest.mark.slow)])
def test_the_error_falls_at_the_certified_rate(method):
    m = output_predictor(PLANT, PERIOD, GAPS, method)
    result = m.solve()
    law = rounded_law(result)
    predictor, P, decay = CompiledLaw(law), result.unknowns["P"], law.bounds["decay"]
    gains = dict(zip(GAPS, np.broadcast_to(result.outputs["gain"], (len(GAPS), 3, 1))[:, :, 0], strict=True))
    (numerator,), denominator, _ = signal.cont2discrete(PLANT, PERIOD)
    A, b = linalg.companion(denominator), numerator[1:]

    rng, ratios = np.random.default_rng(1), []
    for _ in range(10):
        predictor.reset()
        Y, U, estimate = rng.normal(size=3), np.zeros(3), np.zeros(3)
        for gap in rng.choice(GAPS, 3):
            before = Y - predictor.state["Y"]
            for step in range(1, gap + 1):
                U = np.array([rng.normal(), *U[:2]])
                Y, estimate = (A @ x + [b @ U, 0, 0] for x in (Y, estimate))
                if step == gap:
                    estimate += gains[gap] * (Y[0] - estimate[0])
                outputs, conditions = predictor.step({"u": U[0], "measured": step == gap, "y": Y[0]})
                assert conditions == 0
                assert_allclose(outputs["y_hat"], estimate[0], rtol=0, atol=1e-8)
            after = Y - predictor.state["Y"]
            ratios.append(np.sqrt(after @ P @ after / (before @ P @ before)))
    assert 0.5 * decay < max(ratios) <= decay

    for gap in (2, 31):
        rows = [{"u": 0, "measured": step == gap, "y": 1} for step in range(1, gap + 1)]
        assert predictor.run(rows).conditions.tolist() == [0] * (gap - 1) + [Condition.OUTSIDE_SET]
    outputs, conditions = predictor.step({"u": 0, "measured": True, "y": np.nan})
    assert conditions == Condition.NOT_FINITE
    assert np.isfinite(outputs["y_hat"])
