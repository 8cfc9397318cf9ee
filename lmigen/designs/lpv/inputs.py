"""What `lpv_filter` is given: the scheduling parameters, and plant matrices that depend on them."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from itertools import product
from math import inf
from typing import Any

import numpy as np
import sympy as sp

from lmigen.designs.plants import as_matrix
from lmigen.errors import ModelError
from lmigen.language.values import pair

Range = float | tuple[float, float]
Degrees = int | tuple[int, int, int]


@dataclass(frozen=True)
class Scheduling:
    """A parameter θ of the plant in `lpv_filter`, which the filter reads as (1 + ρ)(θ + δ).

    Each rate and each error is a bound on both sides of zero, or a pair (low, high).

    Parameters
    ----------
    symbol : sympy.Symbol or str
        The symbol that stands for θ in the plant's matrices, or a name for it.
    interval : (low, high)
        The range of θ.
    rate : float or (low, high)
        The largest change of θ in one step. It may be `math.inf`.
    additive, multiplicative : float or (low, high), default 0
        The ranges of the measurement errors δ and ρ.
    additive_rate, multiplicative_rate : float or (low, high), default math.inf
        Their largest changes in one step.
    measured : bool, default True
        If false, the filter does not read θ, and is robust to it.
    degree, slack_degree : int or three ints, default 1
        The degrees of the Lyapunov matrix and of the slack matrices. Give one for all of θ, δ and ρ, or one
        for each. With several parameters, start from ``degree=(1, 0, 0)`` and ``slack_degree=0``.

    Examples
    --------
    A speed from 0 to 2 that changes by at most 0.1 a step, and is read to within 0.05:

    >>> from lmigen import designs
    >>> speed = designs.Scheduling("speed", (0, 2), rate=0.1, additive=0.05, slack_degree=0)
    >>> A = [[[0.5]], [[0.2]]]  # 0.5 + 0.2 speed
    >>> designs.lpv_filter(A, [[1, 0]], [1], 0, [1], [0, 0.2], speed).solve().status
    'certified'
    """

    symbol: sp.Symbol | str
    interval: tuple[float, float]
    rate: Range
    _: KW_ONLY
    additive: Range = 0
    additive_rate: Range = inf
    multiplicative: Range = 0
    multiplicative_rate: Range = inf
    measured: bool = True
    degree: Degrees = 1
    slack_degree: Degrees = 1

    @property
    def name(self) -> str:
        return str(self.symbol)


def as_schedule(parameters: Any) -> list[Scheduling]:
    schedule = list(parameters) if isinstance(parameters, list | tuple) else [parameters]
    for parameter in schedule:
        if not isinstance(parameter, Scheduling) or not isinstance(parameter.symbol, sp.Symbol | str):
            raise ModelError(
                f"Describe each parameter by Scheduling(symbol, (low, high), rate), not by {parameter!r:.60}."
            )
    return schedule


def ranges(parameter: Scheduling) -> list[tuple[float, float]]:
    """Of θ, δ and ρ."""
    found = [pair(parameter.interval, f"The interval of {parameter.name!r}")]
    for kind in ("additive", "multiplicative"):
        error: Any = getattr(parameter, kind)
        ends = (0 - error, error) if isinstance(error, int | float | np.number | sp.Number) else error
        found.append(pair(ends, f"The {kind} error of {parameter.name!r}"))
    return found


def moves(parameter: Scheduling) -> bool:
    rates = parameter.rate, parameter.additive_rate, parameter.multiplicative_rate
    return any(
        low < high and np.any(rate) for (low, high), rate in zip(ranges(parameter), rates, strict=True)
    )


def reading_range(parameter: Scheduling) -> tuple[float, float]:
    corners = [(1 + rho) * (theta + delta) for theta, delta, rho in product(*ranges(parameter))]
    return min(corners), max(corners)


def each_degree(degrees: Any, what: str) -> Sequence[int]:
    """For θ, δ and ρ."""
    each = degrees if isinstance(degrees, list | tuple) else [degrees] * 3
    if len(each) != 3:
        raise ModelError(
            f"{what} is {degrees}. Give one number, or three: for the parameter and its two errors."
        )
    return each


def plant_matrix(
    value: Any, name: str, thetas: Mapping[str, sp.Symbol], rows: int | None = None, cols: int | None = None
) -> Any:
    """In the model's `thetas`, from the user's symbols or from the list [M0, M1, ...] of coefficients."""
    if _lists_coefficients(value):
        if len(value) != len(thetas) + 1:
            raise ModelError(
                f"{name} lists {len(value)} coefficient matrices, and needs {len(thetas) + 1}: "
                "the constant one, then one for each parameter."
            )
        rows, cols = as_matrix(next(filter(_is_matrix, value)), name, rows=rows, cols=cols).shape
        terms = [
            _exact(as_matrix(coefficient, f"{name}[{i}]", rows=rows, cols=cols)) * theta
            for i, (coefficient, theta) in enumerate(zip(value, [1, *map(sp.Symbol, thetas)], strict=True))
        ]
        value = sum(terms[1:], terms[0])
    matrix = as_matrix(value, name, rows=rows, cols=cols)
    symbols = getattr(matrix, "free_symbols", ())
    if missing := sorted({str(symbol) for symbol in symbols} - set(thetas)):
        raise ModelError(
            f"{name} depends on {', '.join(missing)}, which no Scheduling describes. Add one for it to "
            "`parameters`, with measured=False if the filter cannot read it."
        )
    return matrix.xreplace({symbol: thetas[str(symbol)] for symbol in symbols}) if symbols else matrix


def _is_matrix(value: Any) -> bool:
    if isinstance(value, list | tuple):
        return any(isinstance(row, list | tuple) or np.ndim(row) == 1 for row in value)
    return len(getattr(value, "shape", ())) == 2


def _lists_coefficients(value: Any) -> bool:
    is_list = isinstance(value, list | tuple) or (isinstance(value, np.ndarray) and value.ndim == 3)
    return is_list and any(map(_is_matrix, value))


def _exact(matrix: Any) -> sp.ImmutableMatrix:
    return sp.ImmutableMatrix(matrix).applyfunc(lambda x: sp.Rational(x) if x.is_Float else x)
