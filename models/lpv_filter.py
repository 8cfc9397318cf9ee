"""An H-infinity filter for a plant whose scheduling parameter is measured with errors.

The example of Lacerda, Tognetti, Oliveira and Peres. The filter reads (1 + rho)(theta + delta), with
|delta| <= xi and |rho| <= phi. In one step, each of the three moves by at most b times its range.
"""

import sympy as sp

from lmigen import Model, designs


def model(xi: float = 0.2, phi: float = 0.0, b: float = 0.5, degree: int = 1, measured: bool = True) -> Model:
    theta = sp.Symbol("theta")
    return designs.lpv_filter(
        A=[[0.265 - 0.165 * theta, 0.45 * (1 + theta)], [0.5 * (1 - theta), 0.265 - 0.215 * theta]],
        B1=[1.5 - 0.5 * theta, 0.1],
        C1=[[1, 0], [0, 1]],
        D11=0,
        C2=[1, 0],
        D21=1,
        parameters=designs.Scheduling(
            theta,
            (-1, 1),
            rate=2 * b,
            additive=xi,
            additive_rate=2 * xi * b,
            multiplicative=phi,
            multiplicative_rate=2 * phi * b,
            measured=measured,
            degree=degree,
        ),
    )
