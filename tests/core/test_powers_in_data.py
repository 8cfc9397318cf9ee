import pytest

from lmigen import Model


def test_data_may_hold_a_power_of_a_parameter():
    m = Model("power")
    theta = m.parameter("theta", (1, 2))
    bound = m.scalar("bound")
    m.positive(bound - m.data("cube", theta**3))
    m.minimize(bound)
    assert m.solve().objective == pytest.approx(8, rel=1e-4)
