"""The part of a model that declares its symbols."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from fractions import Fraction
from typing import Any

import numpy as np
import sympy as sp

from lmigen.errors import ModelError
from lmigen.expansion.domain import Axis, Degrees, Simplex, ordered, simplest_near
from lmigen.expansion.polytopes import Bound
from lmigen.expansion.quantities import Parameter, Quantity, Searched, Structure, Unknown
from lmigen.language import sympy_hooks
from lmigen.language.algebra import expression, plus, symbol_for, times
from lmigen.language.data import as_sympy, from_coefficients, known_from, known_value, polytopic
from lmigen.language.data_forms import complex_parts, searched_data, vertex_value
from lmigen.language.scope import Scope
from lmigen.language.time import MatrixInTime, ScalarInTime, moving_simplexes
from lmigen.language.trees import is_matrix
from lmigen.language.values import finite_array, pair, rate_pair, whole_number

Degree = int | Mapping[Any, int]
MAX_WEIGHTS = 1000

sympy_hooks.install()


class Declarations:
    def __init__(self) -> None:
        self._scope = Scope()
        self._operators: dict[Simplex, str] = {}

    def __getitem__(self, name: str) -> Any:
        """The symbol declared under this name, or a simplex's weights: for adding to a ready design."""
        return self._scope.symbol(name)

    def parameter(self, name: str, interval: tuple[float, float], rate: Any = 0) -> sp.Symbol:
        """A scalar that may take any value in `interval`.

        `rate` is a bound, a pair (low, high) or `math.inf`, in the parameter's own units. It bounds the
        change in one step under `next`, and the derivative under `diff`.
        """
        low, high = pair(interval, f"The interval of {name!r}")
        stated = rate_pair(rate, name)
        rates: tuple[tuple[Bound, Bound], ...] = ((Fraction(0), Fraction(0)),)
        if low < high:
            down, up = (_relative(bound, Fraction(high) - Fraction(low)) for bound in stated)
            rates = (-up, -down), (down, up)
        simplex = Simplex(self._new_name(name), len(self._scope.simplexes), rates, (low, high), (stated,))
        symbol = self._parameter(name, simplex, [low, high][: simplex.size])
        self._scope.simplexes[name] = simplex
        return symbol

    def simplex(self, name: str, n: int, rate: Any = 0) -> tuple[sp.Symbol, ...]:
        """n weights that are nonnegative and add up to one. `rate` may also list one pair for each weight."""
        n = whole_number(n, f"The number of weights of {name!r}", 1)
        if n > MAX_WEIGHTS:
            raise ModelError(
                f"{name!r} has {n} weights, past the limit of {MAX_WEIGHTS}. Use intervals instead."
            )
        per_weight = isinstance(rate, list | tuple | np.ndarray) and any(np.ndim(entry) for entry in rate)
        stated = tuple(rate_pair(entry, name) for entry in (rate if per_weight else [rate] * n))
        if len(stated) != n:
            raise ModelError(
                f"{name!r} has {n} weights and {len(stated)} rate pairs. Give one pair for each."
            )
        rates = tuple((_relative(low, Fraction(1)), _relative(high, Fraction(1))) for low, high in stated)
        names = [self._new_name(f"{name}_{i + 1}") for i in range(n)]
        simplex = self._scope.simplexes[name] = Simplex(
            self._new_name(name), len(self._scope.simplexes), rates, None, stated
        )
        return tuple(self._parameter(names[i], simplex, np.eye(1, n, i)) for i in range(n))

    def data(
        self,
        name: str,
        value: Any = None,
        *,
        vertices: Sequence[Any] | None = None,
        over: Any = None,
        fixed: bool = False,
        coefficients: Any = None,
        degree: Degree = 1,
    ) -> Any:
        """A known scalar or matrix: numbers, or a sympy formula, polynomial or rational in the parameters.

        A flat list is a column. With `vertices` and `over`, it is polytopic over that simplex or interval.
        It may be complex, and may hold any function of searched scalars and constant data.
        With `fixed`, solve.py takes no new value for it, as for data that other numbers were computed from.
        With `coefficients` and `degree`, it is the polynomial with that stack of Bernstein coefficients.
        """
        if coefficients is not None and value is None and vertices is None:
            known = from_coefficients(self._new_name(name), coefficients, self._degrees(degree, name))
            self._scope.fixed.update([known] if fixed else [])
            return self._declared(known)
        if (value is None) == (vertices is None) or (vertices is None) != (over is None):
            raise ModelError(
                f"Write m.data({name!r}, value), or m.data({name!r}, vertices=[...], over=simplex)."
            )
        self._new_name(name)
        what, simplex = f"Data {name!r}", None if vertices is None else self._scope.simplex_of(over)
        given = [as_sympy(each, what) for each in ([value] if vertices is None else vertices)]
        sources = self._scope.owners(sp.Tuple(*(each for each in given if isinstance(each, sp.Basic))))
        if any(isinstance(source, Searched) for source in sources):
            self._scope.aliases[name] = searched_data(what, given, simplex, sources)
            return self._scope.aliases[name]
        self._scope.fixed.update(part.root for source in sources for part in source.parts)
        if simplex:
            values = [vertex_value(each, f"Vertex {i + 1} of {name!r}") for i, each in enumerate(given)]
        else:
            values = [known_value(given[0], what)]

        def declared(name: str, values: Sequence[Any]) -> Any:
            known = polytopic(name, values, simplex) if simplex else known_from(name, values[0])
            if fixed:
                self._scope.fixed.update(known.parts)
            return self._declared(known)

        if (parts := complex_parts(values)) is None:
            return declared(name, values)
        return self._complex(name, lambda part, k: declared(part, parts[k]))

    def symmetric(self, name: str, n: int, degree: Degree = 0, *, pattern: Any = None) -> sp.MatrixSymbol:
        """An unknown symmetric matrix.

        An int `degree` holds in each parameter and simplex declared so far. A dict picks them, and may name a
        `rate_polytope`. Where `pattern` is zero, so is the unknown.
        """
        return self._unknown(name, (n, n), degree, "symmetric", pattern)

    def matrix(
        self,
        name: str,
        rows: int,
        cols: int,
        degree: Degree = 0,
        *,
        pattern: Any = None,
        complex: bool = False,
    ) -> sp.MatrixSymbol:
        """An unknown matrix, real unless `complex`. See `symmetric` for `degree` and `pattern`."""
        if complex:
            return self._complex(
                name, lambda part, _: self._unknown(part, (rows, cols), degree, "full", pattern)
            )
        return self._unknown(name, (rows, cols), degree, "full", pattern)

    def hermitian(self, name: str, n: int, degree: Degree = 0, pattern: Any = None) -> sp.MatrixExpr:
        """An unknown complex matrix with X.H = X. See `symmetric` for `degree` and `pattern`."""
        structures: tuple[Structure, ...] = ("symmetric", "skew")
        return self._complex(
            name, lambda part, k: self._unknown(part, (n, n), degree, structures[k], pattern)
        )

    def toeplitz(self, name: str, n: int, degree: Degree = 0) -> sp.MatrixSymbol:
        """An unknown symmetric matrix that is constant along each diagonal."""
        return self._unknown(name, (n, n), degree, "toeplitz")

    def hankel(self, name: str, n: int, degree: Degree = 0) -> sp.MatrixSymbol:
        """An unknown matrix that is constant along each antidiagonal, and so is symmetric."""
        return self._unknown(name, (n, n), degree, "hankel")

    def diagonal(self, name: str, n: int, degree: Degree = 0) -> sp.MatrixSymbol:
        """An unknown diagonal matrix."""
        return self._unknown(name, (n, n), degree, "diagonal")

    def skew(self, name: str, n: int, degree: Degree = 0) -> sp.MatrixSymbol:
        """An unknown matrix with X.T = -X."""
        return self._unknown(name, (n, n), degree, "skew")

    def scalar(self, name: str, degree: Degree = 0) -> sp.Symbol:
        """An unknown scalar."""
        return self._declared(
            Unknown(name=self._new_name(name), degrees=self._degrees(degree, name), is_scalar=True)
        )

    def bisection(
        self, name: str, interval: tuple[float, float], tolerance: float | None = None
    ) -> sp.Symbol:
        """A scalar that may multiply unknowns, to be minimized or maximized by bisection within `interval`.

        The default `tolerance` is 1e-4 of the interval's width.
        """
        if any(isinstance(q, Searched) and q.method == "bisection" for q in self._scope.quantities.values()):
            raise ModelError(f"A model can bisect on one scalar only. Declare {name!r} with m.line_search.")
        return self._searched(name, "bisection", interval, tolerance, 1e-4)

    def line_search(
        self, name: str, interval: tuple[float, float], tolerance: float | None = None
    ) -> sp.Symbol:
        """A scalar that may multiply unknowns, set to the value in `interval` that gives the best objective.

        The default `tolerance` is 1e-2 of the interval's width.
        """
        return self._searched(name, "line_search", interval, tolerance, 1e-2)

    def rate_polytope(self, parameter: Any, *, steps: int = 1, continuous: bool = False) -> Axis:
        """A key for `degree`: the weights of the polytope that holds a parameter's present and next values.

        With `continuous`, the polytope of its derivatives. A slack unknown that depends on these weights is
        less conservative, but cannot be implemented.
        """
        simplex, steps = self._scope.simplex_of(parameter), whole_number(steps, "steps", 1)
        if not simplex.moves:
            return Axis(simplex)
        self._use(simplex, "diff" if continuous else "next")
        return Axis(simplex, "rate") if continuous else Axis(simplex, "path", steps)

    def next(self, expr: Any, steps: int = 1) -> Any:
        """The value of an expression `steps` steps later, in discrete time."""
        return self._in_time("next", expression(expr), sp.Integer(whole_number(steps, "steps", 0)))

    def diff(self, expr: Any) -> Any:
        """The time derivative of an expression, in continuous time."""
        return self._in_time("diff", expression(expr))

    def _in_time(self, operator: str, value: sp.Basic, *steps: sp.Integer) -> sp.Basic:
        owners = self._scope.owners(value)
        if not owners:
            return value if steps else 0 * value
        for quantity in owners:
            for simplex in (s for part in quantity.parts for s in moving_simplexes(part)):
                self._use(simplex, operator)
        return sp.Basic.__new__(MatrixInTime if is_matrix(value) else ScalarInTime, value, *steps)

    def _use(self, simplex: Simplex, operator: str) -> None:
        if self._operators.get(simplex, operator) != operator:
            raise ModelError(
                f"Both m.next and m.diff act on {simplex.name!r}, but its rate bounds either a step or a "
                "derivative. Use one of them, or two parameters."
            )
        if operator == "diff":
            Axis(simplex, "rate").points  # noqa: B018  # refuses an unbounded rate on the user's own line
        self._operators[simplex] = operator

    def _new_name(self, name: str) -> str:
        scope = self._scope
        if checked_name(name) in scope.quantities or name in scope.simplexes or name in scope.aliases:
            raise ModelError(f"The name {name!r} is declared twice. Give each symbol its own.")
        return name

    def _declared(self, quantity: Quantity) -> Any:
        self._scope.quantities[quantity.name] = quantity
        return symbol_for(quantity)

    def _complex(self, name: str, declare: Callable[[str, int], Any]) -> Any:
        """The sum of two real quantities, which `declare` makes from a name, and 0 or 1 for the part."""
        names = self._new_name(f"{self._new_name(name)}.real"), self._new_name(f"{name}.imag")
        whole = plus(declare(names[0], 0), times(sp.I, declare(names[1], 1)))
        self._scope.aliases[name], self._scope.complex_parts[name] = whole, names
        return whole

    def _parameter(self, name: str, simplex: Simplex, values: Any) -> sp.Symbol:
        degrees = ((Axis(simplex), 1),) if simplex.size > 1 else ()
        coefficients = np.reshape(values, (-1, 1, 1))
        parameter = Parameter(
            name=name, degrees=degrees, is_scalar=True, coefficients=coefficients, simplex=simplex
        )
        simplex.parameters.append(parameter)
        return self._declared(parameter)

    def _unknown(
        self, name: str, size: tuple[int, int], degree: Degree, structure: Structure, pattern: Any = None
    ) -> Any:
        rows, columns = (whole_number(n, f"The size of {name!r}", 1) for n in size)
        if pattern is not None:
            pattern = finite_array(pattern, f"The pattern of {name!r}") != 0
            if pattern.shape != (rows, columns):
                raise ModelError(
                    f"The pattern of {name!r} has shape {pattern.shape}, and must have {(rows, columns)}."
                )
            if structure == "symmetric" and (pattern != pattern.T).any():
                raise ModelError(f"{name!r} is symmetric, so its pattern must be too.")
        degrees = self._degrees(degree, name)
        return self._declared(
            Unknown(
                name=self._new_name(name),
                shape=(rows, columns),
                degrees=degrees,
                structure=structure,
                pattern=pattern,
            )
        )

    def _searched(
        self, name: str, method: Any, interval: Any, tolerance: float | None, default: float
    ) -> sp.Symbol:
        low, high = pair(interval, f"The interval of {name!r}")
        tolerance = default * (high - low) if tolerance is None else tolerance
        if low == high or not 0 < tolerance < math.inf:
            raise ModelError(
                f"{name!r} needs low < high and a positive tolerance. For a fixed value, use a number."
            )
        return self._declared(
            Searched(name=self._new_name(name), method=method, low=low, high=high, tolerance=float(tolerance))
        )

    def _degrees(self, degree: Degree, name: str) -> Degrees:
        what = f"The degree of {name!r}"
        if isinstance(degree, Mapping):
            axes = {
                key if isinstance(key, Axis) else Axis(self._scope.simplex_of(key)): d
                for key, d in degree.items()
            }
        else:
            axes = dict.fromkeys(map(Axis, self._scope.simplexes.values()), whole_number(degree, what, 0))
        degrees = ordered(
            {axis: whole_number(d, what, 0) for axis, d in axes.items() if axis.simplex.size > 1}
        )
        for axis, _ in degrees:
            self._scope.check_simplex(axis.simplex)
            if axis.kind == "path" and sum(other.simplex is axis.simplex for other, _ in degrees) > 1:
                raise ModelError(
                    f"{what} names {axis.simplex.name!r} twice. Its rate polytope already spans the "
                    "parameter: name that alone."
                )
        return degrees


def checked_name(name: Any) -> str:
    if not isinstance(name, str) or not name.strip():
        raise ModelError(
            f"A name must be text that is not empty, and got {name!r:.60}. Check the order of the arguments."
        )
    return name


def _relative(bound: float, width: Fraction) -> Bound:
    return bound if math.isinf(bound) else simplest_near(Fraction(bound) / width)
