"""Plants as users have them, read into one record; and results handed back to python-control."""

from __future__ import annotations

import math
import numbers
import sys
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np
import scipy.linalg
import sympy as sp

from lmigen.designs.exponential import exponential
from lmigen.designs.transfer import Matrices, cascade, exact_polynomial, from_roots, rounding_harms
from lmigen.errors import ModelError

Time = Literal["continuous", "discrete", "unspecified"]

_MAY_BE_DISCRETE = {"continuous": [False], "discrete": [True], "unspecified": [False, True]}
_FORMS = (
    "a python-control or scipy.signal system, a sympy transfer function in s or z, (num, den), "
    "or (A, B, C) with an optional D"
)


@dataclass(frozen=True, eq=False)
class Plant:
    """dx/dt or x[t+1] = A x + B u, and y = C x + D u.

    With one input and one output, `num` and `den` hold the transfer function in falling powers. Both have
    n + 1 entries and den[0] is 1. Otherwise they are None.
    """

    A: np.ndarray
    B: np.ndarray
    C: np.ndarray
    D: np.ndarray
    time: Time = "unspecified"
    period: float | None = None
    """Of a discrete plant that states it."""
    num: np.ndarray | None = None
    den: np.ndarray | None = None
    has_own_state: bool = True
    """False for a transfer function, whose A, B and C are one realization among many."""
    sections: Matrices | None = None
    """Another realization, where rounding has made the controller form a noticeably different plant."""

    def sampled(self, period: float) -> Plant:
        """The plant at this period: a discrete one as it is, any other through a zero-order hold."""
        period = as_period(period)
        if self.time != "discrete":
            held = _from_matrices(
                *zero_order_hold(self.A, self.B, period, precise=True), self.C, self.D, "discrete", period
            )
            return replace(held, has_own_state=self.has_own_state)
        if self.period is not None and not math.isclose(self.period, period, rel_tol=1e-9):
            raise ModelError(
                f"The plant is discrete with period {self.period:g}, but the design's period is {period:g}. "
                "Make them equal, or give the continuous plant."
            )
        return replace(self, period=period)


def read_plant(plant: object) -> Plant:
    """Read a python-control, scipy.signal or sympy system, (num, den) or (A, B, C[, D])."""
    if isinstance(plant, Plant):
        return plant
    if isinstance(plant, tuple | list) and len(plant) == 2:
        return _from_polynomials(plant[0], plant[1], "unspecified")
    if isinstance(plant, tuple | list) and len(plant) == 5:  # from scipy.signal.cont2discrete
        A, B, C, D, period = plant
        return _from_matrices(A, B, C, D, "discrete", as_period(period))
    if isinstance(plant, tuple | list) and len(plant) in (3, 4) and _is_scipys_tuple(*plant):
        if len(plant) == 3 and np.shape(plant[0]) == (1, len(plant[1])):  # as cont2discrete gives it
            return _from_polynomials(plant[0][0], plant[1], "discrete", as_period(plant[2]))
        raise ModelError(
            "This plant does not look like (A, B, C), where A is a list of rows such as [[-1]]. Write "
            "scipy.signal.ZerosPolesGain(z, p, k) for zeros, poles and a gain, with dt=period if it is "
            "discrete, or scipy.signal.dlti(num, den, dt=period) for a discrete transfer function."
        )
    if isinstance(plant, tuple | list) and len(plant) in (3, 4):
        A, B, C, D = (*plant, None)[:4]
        return _from_matrices(A, B, C, D, "unspecified")
    if _is_instance(plant, "control", "StateSpace", "TransferFunction"):
        return _from_control(plant)
    if _is_instance(plant, "scipy.signal", "lti", "dlti"):
        return _from_scipy(plant)
    if _is_instance(plant, "sympy.physics.control", "TransferFunction", "Series", "Parallel", "Feedback"):
        system: Any = plant
        return _from_expression(system.doit().to_expr())
    if isinstance(plant, sp.Expr) and not plant.is_Matrix:
        return _from_expression(plant)
    raise ModelError(f"A plant must be {_FORMS}, but got a {type(plant).__name__} that is none of these.")


def _is_scipys_tuple(first: Any, second: Any, third: Any, *rest: Any) -> bool:
    """Whether these are (num, den, dt), (z, p, k) or (z, p, k, dt): a row, a flat list and a number."""
    rows, flat, number = (np.array(each, dtype=object) for each in (first, second, third))
    if number.ndim or flat.ndim != 1 or not isinstance(number.item(), numbers.Real) or not number:
        return False
    if (rows.size, flat.size) != (1, 1):
        return rows.ndim == 1 or (rows.ndim == 2 and len(rows) == 1)
    # One zero and one pole would also fit one state. Its A is a number or a 1×1 matrix, and never flat.
    # With a fourth entry, which may be D, only the types that cont2discrete returns count.
    is_from_scipy = isinstance(first, np.ndarray) and isinstance(third, np.floating) and np.any(rest)
    return rows.ndim == 1 and bool(not rest or is_from_scipy)


def is_system(value: object) -> bool:
    """Whether this is a library's system object, as against matrices or coefficients."""
    return (
        isinstance(value, Plant)
        or _is_instance(value, "control", "StateSpace", "TransferFunction")
        or _is_instance(value, "scipy.signal", "lti", "dlti")
        or _is_instance(value, "sympy.physics.control", "TransferFunction", "Series", "Parallel", "Feedback")
    )


def as_matrix(value: object, name: str, *, rows: int | None = None, cols: int | None = None) -> Any:
    """`value` as a 2-D float array, or as a sympy matrix if it depends on parameters.

    Give the sizes that are known. A flat list is a column or a row, whichever fits them: with n states,
    `rows=n` reads B and `cols=n` reads C. A scalar is 1×1, but 0 is a zero matrix of any size.
    """
    symbolic = (
        isinstance(value, sp.MatrixExpr) and not isinstance(value, sp.MatrixBase) and value.free_symbols
    )
    matrix: Any = value if symbolic else _entries(value, name)
    if len(matrix.shape) == 0:
        matrix = np.zeros((rows or 1, cols or 1)) if matrix == 0 else matrix.reshape(1, 1)
    elif len(matrix.shape) == 1:
        is_column = rows in (None, matrix.size) and cols in (None, 1)
        matrix = matrix[:, None] if is_column else matrix[None, :]
    if len(matrix.shape) != 2 or 0 in matrix.shape:
        raise ModelError(f"{name} must be one matrix that is not empty, but its shape is {matrix.shape}.")
    for size, wanted, side in zip(matrix.shape, (rows, cols), ("row", "column"), strict=True):
        if wanted not in (None, size):
            raise ModelError(
                f"{name} is {matrix.shape[0]}×{matrix.shape[1]}, but it needs {wanted} {side}"
                f"{'' if wanted == 1 else 's'} to fit the other matrices."
            )
    return sp.ImmutableMatrix(matrix) if not symbolic and matrix.dtype == object else matrix


def state_space(A: object, B: object, C: object, D: object = None) -> tuple[Any, Any, Any, Any]:
    """The four matrices, each read by `as_matrix`, with sizes that fit each other. D is zero if left out."""
    a = as_matrix(A, "A")
    n = a.shape[0]
    if a.shape[1] != n:
        raise ModelError(f"A must be square, but it is {n}×{a.shape[1]}. Write it as a list of rows.")
    b, c = as_matrix(B, "B", rows=n), as_matrix(C, "C", cols=n)
    return a, b, c, as_matrix(0 if D is None else D, "D", rows=c.shape[0], cols=b.shape[1])


def as_period(period: object) -> float:
    """A sampling period as a float, which must be positive and finite."""
    value = _entries(period, "The period")
    if isinstance(period, bool) or value.dtype == object or value.size != 1 or value.item() <= 0:
        raise ModelError(f"The period must be one positive number, but got {period!r}.")
    return float(value.item())


def zero_order_hold(
    A: np.ndarray, B: np.ndarray, period: float, precise: bool = False
) -> tuple[np.ndarray, np.ndarray]:
    """exp(A T) and the integral of exp(A t) B over one period T. `precise` is too slow for a simulation."""
    n, inputs = B.shape
    both = np.block([[A, B], [np.zeros((inputs, n + inputs))]])
    with np.errstate(all="ignore"):
        held = exponential(both, period).astype(float) if precise else scipy.linalg.expm(both * period)
    if not np.isfinite(held).all():
        raise ModelError(
            f"The plant's response overflows within the period {period:g}. Check their time units."
        )
    return held[:n, :n], held[:n, n:]


def _entries(value: object, name: str) -> np.ndarray:
    """An array of finite floats, or of sympy objects if any entry has a symbol."""
    if isinstance(value, sp.MatrixExpr):
        value = value.as_explicit()
    if hasattr(value, "toarray"):
        value = value.toarray()
    try:
        array = np.asarray(value.tolist() if isinstance(value, sp.MatrixBase) else value)
    except ValueError:
        raise ModelError(f"The rows of {name} differ in length.") from None
    if array.dtype.kind not in "biufc":
        if not all(isinstance(entry, numbers.Number | sp.Expr) for entry in array.flat):
            raise ModelError(f"{name} must hold numbers, but got {value!r:.80}.")
        if any(isinstance(entry, sp.Expr) and entry.free_symbols for entry in array.flat):
            return array
    array = array.astype(complex)
    if array.imag.any() or not np.isfinite(array).all():
        raise ModelError(f"{name} must hold real, finite numbers, but got {value!r:.80}.")
    return array.real.copy()


def _is_instance(value: object, module: str, *classes: str) -> bool:
    """Without importing: nobody holds an instance from a library that is not loaded."""
    return any(isinstance(value, getattr(sys.modules.get(module), name, ())) for name in classes)


def _from_matrices(
    A: object, B: object, C: object, D: object, time: Time, period: float | None = None
) -> Plant:
    a, b, c, d = matrices = state_space(A, B, C, D)
    for name, matrix in zip("ABCD", matrices, strict=True):
        if not isinstance(matrix, np.ndarray):
            raise _not_numeric(f"The plant's {name}", matrix.free_symbols)
    if d.shape != (1, 1):
        return Plant(a, b, c, d, time, period)
    # num = den · (impulse response). The usual difference of two characteristic polynomials would cancel
    # the small numerator of a plant that is sampled fast.
    response, state = [d.item()], b
    with np.errstate(all="ignore"):
        den = np.poly(a).real
        for _ in a:
            response.append((c @ state).item())
            state = a @ state
    return Plant(a, b, c, d, time, period, np.convolve(den, response)[: den.size], den)


def _from_polynomials(
    numerator: object, denominator: object, time: Time, period: float | None = None
) -> Plant:
    num, den = _coefficients(numerator, "The numerator"), _coefficients(denominator, "The denominator")
    exact = [exact_polynomial(np.ravel(np.array(each, dtype=object))) for each in (numerator, denominator)]
    num, den = _normalized(num, den)
    form = _controller_form(num, den)
    is_harmed = any(rounding_harms(exact[0], exact[1], form, discrete) for discrete in _MAY_BE_DISCRETE[time])
    return Plant(*form, time, period, num, den, False, cascade(*exact) if is_harmed else None)


def _normalized(num: np.ndarray, den: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    if den.size < 2:
        raise ModelError("The plant's denominator must have degree 1 or more. List it in falling powers.")
    if num.size > den.size:
        raise ModelError(
            f"The plant is improper: its numerator has degree {num.size - 1} and its denominator "
            f"{den.size - 1}. The order is (num, den), each in falling powers."
        )
    return np.pad(num, (den.size - num.size, 0)) / den[0], den / den[0]


def _controller_form(num: np.ndarray, den: np.ndarray) -> Matrices:
    """Built here because scipy's tf2ss drops coefficients below 1e-14, and takes no symbols."""
    n = den.size - 1
    return (
        np.vstack([-den[1:], np.eye(n - 1, n)]),
        np.eye(n, 1),
        (num - num[0] * den)[None, 1:],
        num[None, :1],
    )


def _coefficients(value: object, name: str) -> np.ndarray:
    array = _entries(value, name)
    if array.dtype == object:
        raise _not_numeric(name, sp.Tuple(*array.flat).free_symbols)
    if array.size == 0 or array.squeeze().ndim > 1:
        raise ModelError(f"{name} must be a flat list of coefficients. A plant is {_FORMS}.")
    return np.trim_zeros(array.ravel(), "f")


def _not_numeric(what: str, symbols: set[Any]) -> ModelError:
    names = ", ".join(sorted(map(str, symbols)))
    return ModelError(f"{what} depends on {names}, but numbers are needed here. Substitute values first.")


def _time_base(dt: Any) -> tuple[Time, float | None]:
    """Both libraries write dt=True for a discrete system whose period is not stated."""
    if dt is True:
        return "discrete", None
    return ("discrete", float(dt)) if dt else ("continuous", None)


def _from_control(system: Any) -> Plant:
    time, period = ("unspecified", None) if system.dt is None else _time_base(system.dt)
    if _is_instance(system, "control", "StateSpace"):
        return _from_matrices(system.A, system.B, system.C, system.D, time, period)
    if system.issiso():
        return _from_polynomials(system.num[0][0], system.den[0][0], time, period)
    try:
        return _from_control(sys.modules["control"].ss(system))
    except NotImplementedError as error:
        raise ModelError(
            "python-control needs slycot to realize a transfer matrix. Give the plant in state space, "
            "or run: python -m pip install slycot"
        ) from error


def _from_scipy(system: Any) -> Plant:
    time, period = _time_base(system.dt or _is_instance(system, "scipy.signal", "dlti"))
    if _is_instance(system, "scipy.signal", "ZerosPolesGain"):
        for roots in (system.zeros, system.poles):
            _entries(np.poly(roots), "The polynomial of the plant's zeros or poles")
        return _from_polynomials(
            from_roots(system.zeros, system.gain), from_roots(system.poles), time, period
        )
    if _is_instance(system, "scipy.signal", "TransferFunction") and system.num.ndim == 1:
        return _from_polynomials(system.num, system.den, time, period)
    system = system.to_ss()
    return _from_matrices(system.A, system.B, system.C, system.D, time, period)


def _from_expression(expression: Any) -> Plant:
    num, den, time = _polynomials(expression)
    if others := sp.Tuple(*num, *den).free_symbols:
        raise _not_numeric("The transfer function", others)
    return _from_polynomials(num, den, time)


def realized(expression: sp.Expr) -> tuple[Matrices, Time]:
    """The controller form of a transfer function in s or z, whose coefficients may hold other symbols."""
    num, den, time = _polynomials(expression)
    return _controller_form(*_normalized(np.array(num, object), np.array(den, object))), time


def _polynomials(expression: Any) -> tuple[list[sp.Expr], list[sp.Expr], Time]:
    variables = [symbol for symbol in expression.free_symbols if str(symbol) in ("s", "z")]
    if len(variables) != 1:
        raise ModelError(
            "A transfer function must be in one symbol, named s (continuous) or z (discrete), "
            f"but got {expression}."
        )
    variable = variables[0]
    if not expression.is_rational_function(variable):
        raise ModelError(
            f"{expression} is not a ratio of polynomials in {variable}. Approximate a delay by Padé."
        )
    # Multiplied out in floats, a coefficient such as (T - 1173.15)**4 would cancel to noise.
    exact = expression.xreplace({number: sp.Rational(number) for number in expression.atoms(sp.Float)})
    num, den = (sp.Poly(part, variable).all_coeffs() for part in sp.together(exact).as_numer_denom())
    return num, den, "continuous" if str(variable) == "s" else "discrete"
