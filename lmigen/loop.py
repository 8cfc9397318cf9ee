"""How a model states its plant: a Python generator that closes the loop around the update law."""

from __future__ import annotations

import inspect
import math
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache
from numbers import Real
from typing import Any, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from lmigen.emit.c.runner import Runner, Step
from lmigen.emit.numpy_text import numpy_function
from lmigen.errors import Location, ModelError, caller_location
from lmigen.expansion.domain import Axis, Simplex
from lmigen.expansion.paths import STYLES, Path
from lmigen.expansion.quantities import Quantity
from lmigen.files.text import suggest
from lmigen.language.algebra import expression
from lmigen.language.trees import is_matrix
from lmigen.language.values import whole_number
from lmigen.result import Result

CLAIMS = ("decay", "decay_rate", "mean_decay", "gain", "rms", "variance")
_SLACK = 1e-12  # relative rounding that a computed input may have past its range
_CACHED = 8192  # values of one expression: a run's worth, since the search for a disturbance repeats one path

Choice = TypeVar("Choice")
LoopFunction = Callable[["Run"], Iterator[Mapping[str, ArrayLike]]]


@dataclass(frozen=True)
class Loop:
    """`bound` is a number or the name of a scalar output. With no `claim`, there is nothing to compare."""

    function: LoopFunction
    claim: str | None
    bound: str | float
    location: Location | None


def checked_loop(function: Any, claims: Mapping[str, Any]) -> Loop:
    if not inspect.isgeneratorfunction(function):
        raise ModelError(
            "m.simulation takes a function of `run` that yields a dict at each step. Do not call it."
        )
    if len(claims) > 1:
        raise ModelError(f"A simulation tests one claim, and this has {' and '.join(claims)}. Keep one.")
    claim, bound = next(iter(claims.items()), (None, math.inf))
    if claim not in (None, *CLAIMS):
        raise ModelError(f"A simulation has no claim {claim!r}. {suggest(str(claim), CLAIMS, 'claims')}")
    if not isinstance(bound, str) and not (isinstance(bound, Real) and float(bound) >= 0):
        raise ModelError(f"{claim}= takes the name of a scalar output or a number from 0 up, not {bound}.")
    return Loop(function, claim, bound if isinstance(bound, str) else float(bound), caller_location())


@dataclass
class Moment:
    """What happened between two yields of a loop."""

    time: float
    parameters: dict[Simplex, np.ndarray]
    inputs: Mapping[str, ArrayLike]
    step: Step | None
    disturbance: np.ndarray


class Values:
    """Expressions at a solution, as `Result.evaluate` gives them, but compiled once for many points.

    `stored` maps data to the rounded data that is to stand in for it.
    """

    def __init__(self, result: Result, stored: Mapping[Quantity, Quantity] | None = None) -> None:
        self.result, self._stored = result, stored or {}
        self._compiled: dict[Any, tuple[list[Simplex], Callable[..., Any]]] = {}

    def of(self, expr: Any) -> tuple[list[Simplex], Callable[..., Any]]:
        """The simplexes that it depends on, and a function of the bytes of their weights."""
        if expr not in self._compiled:
            self._compiled[expr] = self._compile(expr)
        return self._compiled[expr]

    def _compile(self, expr: Any) -> tuple[list[Simplex], Callable[..., Any]]:
        model = self.result.model
        value = model._defined(model[expr] if isinstance(expr, str) else expression(expr))
        quantities, function = numpy_function(value)
        quantities = [self._stored.get(quantity, quantity) for quantity in quantities]
        simplexes = list(dict.fromkeys(axis.simplex for q in quantities for axis, _ in q.degrees))
        constants = {q: self.result._value(q, {}) for q in quantities if not q.degrees}

        @lru_cache(_CACHED)
        def at(*weights: bytes) -> Any:
            point = {Axis(s): np.frombuffer(given) for s, given in zip(simplexes, weights, strict=True)}
            computed = function(
                *(self.result._value(q, point) if q.degrees else constants[q] for q in quantities)
            )
            return np.array(computed, float) if is_matrix(value) else np.float64(computed)

        return simplexes, at


class Run:
    """What a loop is given. At each yield, time moves on by `period`, and the model's parameters move.

    `random` is the run's own seeded numpy Generator.
    """

    def __init__(
        self, values: Values, runner: Runner, seed: int, number: int, forced: np.ndarray | None = None
    ) -> None:
        """`forced` has a row for each step, and stands in for the random disturbance."""
        model = values.result.model
        streams = np.random.default_rng([seed, number]).spawn(2 + len(model._simplexes))
        self.random, self._noise = streams[:2]
        self.period = 1.0
        self._values, self._runner, self._forced = values, runner, forced
        self._style = STYLES[number % len(STYLES)]
        self._end = number // len(STYLES) % 2 - 1  # the index of the extreme that `choose` is at
        operators = _operators(values.result)
        self._paths = {
            simplex: Path(simplex, operators[simplex], self._style, stream)
            for simplex, stream in zip(model._simplexes.values(), streams[2:], strict=True)
        }
        self._ranges = {variable.name: ends for variable, ends in runner.law.ranges.items()}
        self._measured = [s for s in self._paths if s.name in {v.name for v in runner.law.having("input")}]
        self._read = set(self._measured)  # any other parameter is no part of this plant
        self._count = 0
        self._now = Moment(0.0, {}, {}, None, np.zeros(0))
        runner.reset()

    @property
    def state(self) -> dict[str, np.ndarray]:
        """The law's states and counters. Write into an array to change one."""
        return self._runner.state

    def step(self, inputs: Mapping[str, ArrayLike]) -> dict[str, np.ndarray]:
        """Take one step of the law, and return its outputs. The parameters that it measures are filled in."""
        given = {simplex.name: self._parameter(simplex) for simplex in self._measured} | dict(inputs)
        arrays = {name: np.array(value, float).ravel() for name, value in given.items()}
        for name in arrays.keys() & self._ranges.keys():
            low, high = self._ranges[name]
            nearest = arrays[name].clip(low, high)
            if (abs(nearest - arrays[name]) <= _SLACK * max(abs(low), abs(high))).all():
                arrays[name] = nearest
        step, earlier = self._runner.step(arrays), self._now.step
        self._now.inputs = arrays
        self._now.step = Step(step.outputs, step.conditions | earlier.conditions) if earlier else step
        return {name: output.astype(float) for name, output in step.outputs.items()}

    def value(self, expr: Any) -> Any:
        """An expression of the model, or the symbol with this name, at the parameters' present values."""
        simplexes, at = self._values.of(expr)
        self._read.update(simplexes)
        return at(*(self._paths[simplex].weights.tobytes() for simplex in simplexes)).copy()

    def disturbance(self, size: int) -> np.ndarray:
        """The next entries of w: unit white noise, or the worst signal that the search for a gain finds."""
        start = len(self._now.disturbance)
        stop = start + whole_number(size, "The size of a disturbance", 0)
        w = self._noise.normal(size=size) if self._forced is None else self._forced[self._count, start:stop]
        self._now.disturbance = np.concatenate([self._now.disturbance, w])
        return w.copy()

    def choose(self, values: Sequence[Choice]) -> Choice:
        """One of these gaps or periods, in rising order. Three runs in four keep to the two ends."""
        if not isinstance(values, Collection) or not len(values):
            raise ModelError("run.choose takes a list of the values that may occur.")
        if self._style == "wander":
            return values[int(self.random.integers(len(values)))]
        if self._style == "race" or (self._style == "dwell" and self.random.random() < 0.5):
            self._end = -1 - self._end
        return values[self._end]

    def _parameter(self, simplex: Simplex) -> np.ndarray:
        """In the user's units."""
        weights, interval = self._paths[simplex].weights, simplex.interval
        return weights if interval is None else np.interp(weights[-1:], (0, 1), interval)

    def _advance(self) -> Moment:
        """End the present step, and return what happened in it."""
        if not (isinstance(self.period, Real) and 0 < self.period < math.inf):
            raise ModelError(f"run.period is {self.period!r}. Set it to the time until the next step.")
        self._now.parameters = {simplex: self._parameter(simplex) for simplex in self._paths}
        for path in self._paths.values():
            path.advance(self.period)
        self._count += 1
        past, self._now = self._now, Moment(self._now.time + self.period, {}, {}, None, np.zeros(0))
        return past


def _operators(result: Result) -> dict[Simplex, str | None]:
    """How each parameter may move under the guarantee: not at all, if only an unknown follows it."""
    tracked = {axis.simplex for unknown in result.expansion.unknowns for axis, _ in unknown.degrees}
    model = result.model
    return {
        s: result.expansion.operators.get(s, None if s in tracked else "next")
        for s in model._simplexes.values()
    }
