"""A simulation measures a decay in the P that proves it for the stored coefficients."""

import numpy as np
import scipy.linalg

from lmigen import designs
from lmigen.deployment.rounding import rounded_law


def test_the_law_keeps_the_point_that_proves_its_bound():
    m = designs.output_predictor(([10], [1, 6, 11, 6]), 0.05, 5, poles=[0, 0, 0])
    law = rounded_law(m.solve(), "float32")
    stored = {constant.name: value for constant, value in law.values.items()}
    M = (np.eye(3) - stored["gain"] @ np.eye(1, 3)) @ np.linalg.matrix_power(stored["A"], 5)
    root = scipy.linalg.cholesky(law.unknowns["P"])
    assert "solved again" in law.guarantee
    assert np.linalg.norm(root @ M @ np.linalg.inv(root), 2) <= law.bounds["decay"]
