"""One description of a nominal, polytopic or parameter-dependent plant, for all the everyday designs."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import sympy as sp

from lmigen.designs.plants import Plant, as_matrix, as_period, is_system, read_plant, realized
from lmigen.errors import ModelError, warned
from lmigen.extras import require
from lmigen.language.values import finite_array, pair

WEIGHTS = "alpha"  # the name of a polytope's simplex
MOST_CORNERS = 16
HOW_TO_DISCRETIZE = (
    "Discretize the plant first: with control.c2d(plant, period) or scipy's plant.to_discrete(period), or "
    "if it has parameters by Euler's rule, I + period A and period B."
)
_FLAT = (
    "{name} lists {vertices} flat rows, and the plant has {vertices} vertices. It was read as one matrix of "
    "{vertices} rows, the same at each vertex. For a {name} at each vertex, list matrices, as in "
    "[[[1], [0]], [[2], [0]]] for two columns. To keep one matrix, write np.array({name})."
)


@dataclass(frozen=True, eq=False)
class UncertainPlant:
    """A linear plant whose matrices may depend on parameters. `uncertain_plant` makes one.

    Its equations are dx/dt or x[k+1] = A x + B u, and y = C x + D u.

    Attributes
    ----------
    A, B, C, D : numpy.ndarray
        Each holds floats, a stack of its vertices, or sympy formulas. A plant that was given no B has no
        inputs, and one that was given no C has no outputs.
    time : str
        "continuous" or "discrete".
    period : float or None
        The sampling period, if one was given.

    Examples
    --------
    >>> from lmigen import designs
    >>> plant = designs.uncertain_plant([[1, 0.1], [0, 1]], [0, 0.1], period=0.1)
    >>> plant.time, plant.B.shape
    ('discrete', (2, 1))
    """

    A: np.ndarray
    B: np.ndarray
    C: np.ndarray
    D: np.ndarray
    time: str
    period: float | None
    intervals: dict[str, tuple[float, float]]
    vertices: int  # 1 unless it is a polytope
    rates: dict[str, Any]  # those that were stated
    warnings: tuple[str, ...] = ()
    # Of a transfer function that its controller form does not hold well in floats.
    is_distorted: bool = False
    sections: tuple[np.ndarray, ...] | None = None

    def for_analysis(self) -> UncertainPlant:
        """With no gain to hand out, any realization will do."""
        if self.sections is None:
            return self
        A, B, C, D = self.sections
        return replace(self, A=A, B=B, C=C, D=D, is_distorted=False, sections=None)

    @property
    def parameters(self) -> list[str]:
        return [WEIGHTS] if self.vertices > 1 else list(self.intervals)

    def at(self, values: Mapping[Any, Any] | None = None) -> tuple[np.ndarray, ...]:
        """Give the plant's matrices as numbers, at one value of each parameter.

        Parameters
        ----------
        values : dict, optional
            A value for each parameter, by symbol or by name. For a polytope, give ``{"alpha": weights}``.

        Returns
        -------
        A, B, C, D : numpy.ndarray
            The matrices at that point.

        Examples
        --------
        >>> from lmigen import designs
        >>> plant = designs.uncertain_plant([[[-1]], [[-3]]], time="continuous")  # two vertices
        >>> A, B, C, D = plant.at({"alpha": [0.5, 0.5]})
        >>> print(A)
        [[-2.]]
        """
        given = self.by_name(values or {}, "at")
        if missing := [name for name in self.parameters if name not in given]:
            raise ModelError(f"The plant depends on {missing[0]!r}. Give its value: {{{missing[0]!r}: ...}}.")
        point = {name: finite_array(value, f"The value of {name!r}").ravel() for name, value in given.items()}
        for name, value in point.items():
            if value.size != self.vertices:
                raise ModelError(f"{name!r} takes {self.vertices} number(s), not {value.size}.")

        def evaluated(name: str, matrix: np.ndarray) -> np.ndarray:
            if matrix.dtype == object:
                numbers = {key: sp.Float(value.item()) for key, value in point.items()}
                if (value := substituted(matrix, numbers)).has(sp.zoo):
                    raise ModelError(
                        f"{name} divides by zero at {given}. Keep the parameters away from there."
                    )
                return as_matrix(value, f"{name} at {given}")
            return np.tensordot(point[WEIGHTS], matrix, 1) if matrix.ndim == 3 else matrix.copy()

        return tuple(evaluated(name, getattr(self, name)) for name in "ABCD")

    def sample_points(self) -> list[dict[str, Any]]:
        """The middle of the set, and some of its corners."""
        if self.vertices > 1:
            middle = np.full(self.vertices, 1 / self.vertices)
            return [{WEIGHTS: row} for row in (middle, *np.eye(MOST_CORNERS, self.vertices)[: self.vertices])]
        ends = self.intervals.values()
        corners = itertools.islice(itertools.product(*ends), MOST_CORNERS)
        rows: list[Any] = [tuple(map(np.mean, ends)), *corners]
        return [dict(zip(self.intervals, map(float, row), strict=True)) for row in rows]

    def samples(self) -> Iterator[tuple[np.ndarray, ...]]:
        return map(self.at, self.sample_points())

    def grid(self) -> list[dict[str, Any]]:
        """Up to 256 points, with every corner among them if that leaves room."""
        if self.vertices > 1:
            inner = np.random.default_rng(0).dirichlet(np.ones(self.vertices), 64)
            return [{WEIGHTS: row} for row in (*np.eye(self.vertices)[:192], *inner)]
        steps = min(17, max(2, int(256 ** (1 / max(1, len(self.intervals))))))
        axes = (np.linspace(*ends, steps).tolist() for ends in self.intervals.values())
        return [
            dict(zip(self.intervals, row, strict=True))
            for row in itertools.islice(itertools.product(*axes), 256)
        ]

    def to_control(self, at: Mapping[Any, Any] | None = None) -> Any:
        """Give the plant as a python-control system, with its parameters frozen.

        Parameters
        ----------
        at : dict, optional
            A value for each parameter, as for `UncertainPlant.at`.

        Returns
        -------
        control.StateSpace
            The frozen plant, with the same time domain and period.

        Examples
        --------
        >>> import sympy as sp
        >>> from lmigen import designs
        >>> s, a = sp.symbols("s a")
        >>> plant = designs.uncertain_plant(1 / (s + a), parameters={a: (1, 4)})
        >>> print(plant.to_control({a: 2}).dcgain())
        0.5
        """
        control = require("control", "Converting to a python-control system")
        return control.ss(*self.at(at), 0 if self.time == "continuous" else self.period or True)

    def by_name(self, given: Mapping[Any, Any], what: str) -> dict[str, Any]:
        """A dict keyed by the plant's symbols or their names, with names as its keys."""
        named = {str(key): value for key, value in given.items()}
        for name in named:
            if name not in self.parameters:
                raise ModelError(
                    f"`{what}` names {name!r}, which is no parameter of the plant. "
                    f"It has: {', '.join(self.parameters) or 'none'}."
                )
        return named


def uncertain_plant(
    A: Any,
    B: Any = None,
    C: Any = None,
    D: Any = None,
    *,
    time: str | None = None,
    period: float | None = None,
    parameters: Mapping[Any, tuple[float, float]] | None = None,
    rate: Any = None,
) -> UncertainPlant:
    """Describe a plant for the ready designs: with known, polytopic or parameter-dependent matrices.

    Parameters
    ----------
    A : matrix, list of matrices, system or list of systems
        The state matrix: numbers, a list of its values at the vertices of a polytope, or sympy formulas that
        are polynomial or rational in the parameters. In place of all four matrices, give a python-control or
        scipy.signal system, a list of them for the vertices, or a sympy transfer function in s or z.
    B, C, D : matrix or list of matrices, optional
        In the same forms as A. Leave out those that the design does not need.
    time : {"continuous", "discrete"}, optional
        It is never guessed. Leave it out only if the systems state it, or if you give `period`.
    period : float, optional
        The sampling period of a discrete plant. It does not sample a continuous one.
    parameters : dict, optional
        The interval (low, high) of each sympy symbol in the plant. The weights of a polytope need no entry,
        and are named "alpha".
    rate : float, (low, high) or dict, optional
        How fast the parameters may move: a bound on the derivative in continuous time, and on the change in
        one step in discrete time. It may be `math.inf`. A dict gives a rate for each parameter. A parameter
        with no rate is constant in time.

    Returns
    -------
    UncertainPlant
        The first argument of `stability`, `state_feedback` and the other designs.

    Examples
    --------
    A unit mass on a spring whose stiffness drifts between 1 and 2:

    >>> import sympy as sp
    >>> from lmigen import designs
    >>> k = sp.Symbol("k")
    >>> plant = designs.uncertain_plant(
    ...     A=[[0, 1], [-k, -1]], B=[0, 1], C=[1, 0], time="continuous", parameters={k: (1, 2)}, rate=0.5
    ... )
    >>> designs.stability(plant).solve().status
    'certified'
    """
    times = [] if time is None else [time]
    periods = [] if period is None else [as_period(period)]
    systems, is_transfer = _systems(A), _is_transfer_function(A, parameters)
    if (systems or is_transfer) and any(matrix is not None for matrix in (B, C, D)):
        raise ModelError("A system holds its own B, C and D. Give either systems or matrices.")
    if is_transfer:
        if rate:
            raise ModelError(
                "A transfer function does not say what happens while its coefficients move. "
                "Give A, B, C and D, or leave `rate` out."
            )
        systems = [read_plant(A)] if len(A.free_symbols) == 1 else []
        (A, B, C, D), own_time = realized(A)
        times.append(own_time)
    elif systems:
        A, B, C, D = ([getattr(system, name) for system in systems] for name in "ABCD")
        times += [system.time for system in systems if system.time != "unspecified"]
        periods += [system.period for system in systems if system.period is not None]
    time = _one_time([*times, "discrete"] if periods else times, periods)

    a = _matrix(A, "A")
    n = a.shape[-1]
    if a.shape[-2] != n:
        raise ModelError(f"A must be square, but it is {a.shape[-2]}×{n}. Write it as a list of rows.")
    b = np.zeros((n, 0)) if B is None else _matrix(B, "B", rows=n)
    c = np.zeros((0, n)) if C is None else _matrix(C, "C", cols=n)
    if D is not None and not (b.size and c.size):
        raise ModelError("The plant has a D, so it needs B and C too.")
    outputs, inputs = c.shape[-2], b.shape[-1]
    d = np.zeros((outputs, inputs)) if D is None else _matrix(D, "D", rows=outputs, cols=inputs)

    counts = {name: len(M) for name, M in zip("ABCD", (a, b, c, d), strict=True) if M.ndim == 3}
    if len(set(counts.values())) > 1:
        raise ModelError(f"The matrices differ in their numbers of vertices: {counts}. Give each the same.")
    intervals = _intervals(parameters, set().union(*map(symbols_in, (a, b, c, d))))
    if counts and intervals:
        raise ModelError("The plant has both vertices and symbols. Write the vertices with symbols too.")
    a, b, c, d = (M[0] if M.ndim == 3 and (M[0] == M).all() else M for M in (a, b, c, d))
    period = periods[0] if periods else None
    vertices = max(counts.values(), default=1)
    flat = [name for name, M in zip("BCD", (B, C, D), strict=True) if _may_list_vertices(M, vertices)]
    warnings = tuple(warned(_FLAT.format(name=name, vertices=vertices)) for name in flat)
    plant = UncertainPlant(a, b, c, d, time, period, intervals, vertices, {}, warnings)
    if any(system.sections for system in systems):
        plant = replace(plant, is_distorted=True, sections=systems[0].sections if len(systems) == 1 else None)
    if isinstance(rate, Mapping):
        plant.rates.update(plant.by_name(rate, "rate"))
    elif rate is not None:
        plant.rates.update(dict.fromkeys(plant.parameters, rate))
    return plant


def as_uncertain(plant: Any) -> UncertainPlant:
    """What a design was given: an uncertain plant, or systems that state their own time domain."""
    if isinstance(plant, UncertainPlant):
        return plant
    if not _systems(plant) and not _is_transfer_function(plant, None):
        raise ModelError(
            "This design takes a python-control or scipy.signal system, a list of them, or for matrices "
            'uncertain_plant(A, B, C, D, time="continuous" or "discrete").'
        )
    return uncertain_plant(plant)


def is_system_like(value: Any) -> bool:
    """Whether `as_uncertain` takes it, as against a matrix."""
    return isinstance(value, UncertainPlant) or is_system(value) or _is_transfer_function(value, None)


def symbols_in(matrix: np.ndarray) -> set[str]:
    """The names of the parameters that one of a plant's matrices, or a part of one, depends on."""
    if matrix.dtype == object:
        return {str(symbol) for entry in matrix.flat for symbol in entry.free_symbols}
    return set()


def substituted(matrix: np.ndarray, values: Mapping[str, Any]) -> sp.ImmutableMatrix:
    formulas = sp.ImmutableMatrix(matrix)
    return formulas.xreplace({symbol: values[str(symbol)] for symbol in formulas.free_symbols})


def _is_transfer_function(value: Any, parameters: Any) -> bool:
    if not isinstance(value, sp.Expr) or value.is_Matrix:
        return False
    named = set(map(str, parameters)) if isinstance(parameters, Mapping) else set()
    return bool({"s", "z"} & set(map(str, value.free_symbols)) - named)


def _systems(value: Any) -> list[Plant]:
    items = value if isinstance(value, list | tuple) else [value]
    return [read_plant(item) for item in items] if any(map(is_system, items)) else []


def _one_time(times: list[str], periods: list[float]) -> str:
    if not times or any(time not in ("continuous", "discrete") for time in times):
        raise ModelError(
            'Say which time domain the plant is in: uncertain_plant(..., time="continuous" or "discrete").'
        )
    if len(set(times)) > 1:
        raise ModelError(
            "The plant is both continuous and discrete. Make its systems, `time` and `period` agree. "
            f"A period does not sample a continuous plant. {HOW_TO_DISCRETIZE}"
        )
    if periods and not math.isclose(min(periods), max(periods), rel_tol=1e-9):
        raise ModelError(f"The plant has two periods, {min(periods):g} and {max(periods):g}. Use one.")
    return times[0]


def _may_list_vertices(value: Any, vertices: int) -> bool:
    """Whether it is a list that holds one flat row for each vertex."""
    return (
        isinstance(value, list | tuple)
        and len(value) == vertices > 1
        and _axes(value) == 2
        and np.size(value[0]) > 1
    )


def _axes(value: Any) -> int:
    if isinstance(value, list | tuple):
        return 1 + max(map(_axes, value), default=0)
    return len(getattr(value, "shape", ()))


def _matrix(value: Any, name: str, **sizes: int) -> np.ndarray:
    if _axes(value) != 3:
        matrix = as_matrix(value, name, **sizes)
        return matrix if isinstance(matrix, np.ndarray) else np.array(sp.Matrix(matrix).tolist(), object)
    vertices = [as_matrix(vertex, f"Vertex {i + 1} of {name}", **sizes) for i, vertex in enumerate(value)]
    if not all(isinstance(vertex, np.ndarray) for vertex in vertices):
        raise ModelError(f"The vertices of {name} must be numbers. With symbols, write {name} as one matrix.")
    if len(shapes := {vertex.shape for vertex in vertices}) != 1:
        raise ModelError(f"The vertices of {name} must have one shape, but have {sorted(shapes)}.")
    return np.array(vertices)


def _intervals(parameters: Mapping[Any, Any] | None, used: set[str]) -> dict[str, tuple[float, float]]:
    if not isinstance(parameters, Mapping | None):
        raise ModelError("`parameters` is a dict from each symbol to its interval, such as {k: (1, 2)}.")
    intervals = {str(key): pair(ends, f"The interval of {key}") for key, ends in (parameters or {}).items()}
    if missing := sorted(used - set(intervals)):
        raise ModelError(
            f"The plant depends on {missing[0]}, which has no interval. "
            f"Add parameters={{{missing[0]}: (low, high)}}, or substitute its value."
        )
    if unused := [name for name in intervals if name not in used]:
        raise ModelError(
            f"No matrix of the plant holds the parameter {unused[0]}. Take it out of `parameters`."
        )
    return intervals
