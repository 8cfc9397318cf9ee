"""An H-infinity filter for a damped oscillator that is sampled at unknown, varying periods.

Example 1 of Mustafa, Chen and Fujioka. The method is guaranteed, grid or published.
"""

import math

from lmigen import Model, designs


def model(method: str = "guaranteed") -> Model:
    return designs.sampled_filter(
        A=[[0, 1], [-16, -4.8]],
        B=[0, 16],
        C=[1, 0],
        D=0.1,
        L=[1, 0],
        periods=(0.01, math.pi / 25),
        method=method,
        name="sampled_filter_oscillator",
    )
