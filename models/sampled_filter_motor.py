"""An H-infinity filter for a motor that is sampled at unknown, varying periods.

Example 2 of Mustafa, Chen and Fujioka. The method is guaranteed, grid or published.
"""

from lmigen import Model, designs


def model(method: str = "guaranteed") -> Model:
    return designs.sampled_filter(
        A=[[-10, 1], [-0.02, -2]],
        B=[2, 2],
        C=[1, 0],
        D=0,
        L=[0, 1],
        periods=(0.001, 0.099),
        method=method,
        name="sampled_filter_motor",
    )
