"""New plants from old ones: with weights added, or with a controller in the loop."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import product
from typing import Any

import numpy as np
import sympy as sp
from scipy.linalg import block_diag

from lmigen.designs.everyday.declared import is_zero
from lmigen.designs.everyday.uncertain import UncertainPlant, as_uncertain, is_system_like, symbols_in
from lmigen.designs.plants import as_matrix, as_period, read_plant
from lmigen.errors import ModelError
from lmigen.expansion.monomials import monomials, multinomial
from lmigen.extras import require
from lmigen.language.values import whole_number
from lmigen.results.result import Result

Matrices = Sequence[np.ndarray]  # A, B, C, D
CONTROLLER = ("Ak", "Bk", "Ck", "Dk")


def mixed_sensitivity(
    plant: Any, w1: Any = None, w2: Any = None, w3: Any = None, *, tracked: int | None = None
) -> UncertainPlant:
    """Add weights on the error, the control and the output to a plant, as MATLAB's `augw` does.

    Parameters
    ----------
    plant : UncertainPlant or system
        The plant from the controls u to the outputs y. It may have parameters.
    w1, w2, w3 : float or system, optional
        The weights on the error r - y, on u and on y. Give at least one. A weight with a single input is used
        on each channel.
    tracked : int, optional
        How many of the first outputs have a reference r. The others are measured as they are. By default, all
        have one.

    Returns
    -------
    UncertainPlant
        The generalized plant for `output_feedback`. Its inputs are r, then u. Its outputs are w1 (r - y),
        w2 u and w3 y, then the measurements r - y.

    Examples
    --------
    >>> import sympy as sp
    >>> from lmigen import designs
    >>> s = sp.Symbol("s")
    >>> plant = designs.mixed_sensitivity(1 / (s + 1), w1=1 / (s + 0.01), w2=0.1)
    >>> plant.D.shape  # three outputs and two inputs
    (3, 2)
    """
    plant = as_uncertain(plant)
    outputs, inputs = plant.D.shape[-2:]
    if not (outputs and inputs):
        raise ModelError("Weights need a plant with inputs and outputs. Give it B and C.")
    references = outputs if tracked is None else whole_number(tracked, "`tracked`", 1)
    if references > outputs:
        raise ModelError(f"`tracked` is {references}, but the plant has {outputs} outputs.")
    sizes = {"w1": references, "w2": inputs, "w3": references}
    given = {name: w for name, w in zip(sizes, (w1, w2, w3), strict=True) if w is not None}
    if not given:
        raise ModelError("Give at least one of the weights w1, w2 and w3.")
    weights = [_weight(w, name, sizes[name], plant) for name, w in given.items()]
    Aw, Bw, Cw, Dw = (block_diag(*parts) for parts in zip(*weights, strict=True))

    def augmented(matrices: Matrices) -> Matrices:
        A, B, C, D = matrices
        n, order = len(A), len(Aw)
        # Each signal as a map from (x, the weights' state, r, u).
        x, xw, r, u = np.split(
            np.eye(n + order + references + inputs, dtype=int), np.cumsum([n, order, references])
        )
        y = C @ x + D @ u
        signals = {"w1": r - y[:references], "w2": u, "w3": y[:references]}
        weighted = np.vstack([signals[name] for name in given])
        rows = [
            A @ x + B @ u,
            Aw @ xw + Bw @ weighted,
            Cw @ xw + Dw @ weighted,
            signals["w1"],
            y[references:],
        ]
        return _quartered(np.vstack(rows), n + order)

    return _combined(plant, augmented)


def closed_loop(
    plant: Any, controller: Any, *, controls: int | None = None, measurements: int | None = None
) -> UncertainPlant:
    """Close the loop u = K y around a plant, to analyse a controller that you already have.

    Parameters
    ----------
    plant : UncertainPlant or system
        Its last inputs are u, and its last outputs are y.
    controller : matrix, system, UncertainPlant or Result
        K, which may be a result of `output_feedback`. A scheduled one is an `uncertain_plant` in the plant's
        own symbols. For negative feedback, pass -K.
    controls, measurements : int, optional
        The sizes of u and y. They follow from the controller, so giving them only adds a check.

    Returns
    -------
    UncertainPlant
        The loop from the plant's other inputs to its other outputs, for `stability`, `hinf_bound` and the
        like.

    Examples
    --------
    A PI controller stabilizes this unstable plant for every gain k from 1 to 2.

    >>> import sympy as sp
    >>> from lmigen import designs
    >>> k, s = sp.symbols("k s")
    >>> plant = designs.uncertain_plant(k / (s - 1), parameters={k: (1, 2)})
    >>> designs.stability(designs.closed_loop(plant, -(3 + 1 / s))).solve().status
    'certified'
    """
    plant = as_uncertain(plant)
    K = _controller(controller, plant)
    wanted = [
        len(K[3]) if controls is None else controls,
        K[3].shape[1] if measurements is None else measurements,
    ]
    if list(K[3].shape) != wanted or wanted[0] > plant.B.shape[-1] or wanted[1] > plant.C.shape[-2]:
        raise ModelError(
            f"The controller has {K[3].shape[1]} inputs and {len(K[3])} outputs, which do not fit the "
            f"plant's {plant.C.shape[-2]} outputs and {plant.B.shape[-1]} inputs, or the counts given."
        )
    if foreign := set().union(*map(symbols_in, K)) - set(plant.intervals):
        raise ModelError(f"The controller depends on {min(foreign)}, which is no parameter of the plant.")
    return _combined(plant, lambda matrices: closed(matrices, K))


def to_control(
    A: Any, B: Any = None, C: Any = None, D: Any = None, period: float | None = None, *, at: Any = None
) -> Any:
    """Make a python-control system from matrices, or from a result of `output_feedback`.

    Parameters
    ----------
    A : matrix or Result
        The state matrix, or a solved result of `output_feedback` in place of all four matrices.
    B, C, D : matrix, optional
        The other matrices. D is zero by default.
    period : float, optional
        The sampling period of discrete matrices. Without it they are continuous. A result has its own.
    at : dict, optional
        For a scheduled result, the value of each parameter.

    Returns
    -------
    control.StateSpace
        The system, for step responses, Bode plots and so on.

    Examples
    --------
    >>> from lmigen import designs
    >>> system = designs.to_control([[0.5]], [1], [1], period=0.1)
    >>> print(system.dt, system.dcgain())
    0.1 2.0
    """
    control = require("control", "Converting to a python-control system")
    if isinstance(A, Result):
        if not (A.solved and set(CONTROLLER) <= A.outputs.keys()):
            raise ModelError("The result holds no controller. Give a solved one of output_feedback.")
        is_discrete = A.expansion.claim.kind.endswith("discrete")
        step = (A.outputs.get("period") or True) if is_discrete else 0
        return control.ss(*(A.evaluate(name, at) for name in CONTROLLER), step)
    plant = read_plant((A, B, C, D))
    return control.ss(plant.A, plant.B, plant.C, plant.D, 0 if period is None else as_period(period))


def closed(plant: Matrices, controller: Matrices) -> Matrices:
    """The lower fractional transformation, of numbers or of formulas."""
    (A, B, C, D), (Ak, Bk, Ck, Dk) = plant, controller
    (controls, measurements), n = Dk.shape, len(A)
    others, z = B.shape[1] - controls, len(C) - measurements
    x, xk, w = np.split(np.eye(n + len(Ak) + others, dtype=int), [n, n + len(Ak)])
    free = C[z:] @ x + D[z:, :others] @ w  # y, but for the part that u causes at once
    u = Ck @ xk + Dk @ free
    through = Dk @ D[z:, others:]
    if not is_zero(through):
        u = _solved(np.eye(controls, dtype=int) - through, u)
    inputs = np.vstack([w, u])
    rows = [A @ x + B @ inputs, Ak @ xk + Bk @ (free + D[z:, others:] @ u), C[:z] @ x + D[:z] @ inputs]
    return _quartered(np.vstack(rows), n + len(Ak))


def _solved(matrix: np.ndarray, right: np.ndarray) -> np.ndarray:
    try:
        if matrix.dtype != object:
            return np.linalg.solve(matrix, right)
        return np.array((sp.Matrix(matrix).inv() * sp.Matrix(right)).tolist(), dtype=object)
    except (np.linalg.LinAlgError, ValueError):
        raise ModelError(
            "The loop is not well posed: I - Dk Dyu is singular. Make one of the two zero."
        ) from None


def _quartered(whole: np.ndarray, states: int) -> Matrices:
    return whole[:states, :states], whole[:states, states:], whole[states:, :states], whole[states:, states:]


def _combined(plant: UncertainPlant, change: Callable[[Matrices], Matrices]) -> UncertainPlant:
    matrices = plant.A, plant.B, plant.C, plant.D
    if plant.vertices == 1:
        A, B, C, D = map(_tidied, change([_exact(M) if plant.intervals else M for M in matrices]))
        return replace(plant, A=A, B=B, C=C, D=D, sections=None)
    vertices = [change([M[k] if M.ndim == 3 else M for M in matrices]) for k in range(plant.vertices)]
    stacks = [np.array(each, dtype=float) for each in zip(*vertices, strict=True)]
    inner = np.random.default_rng(0).dirichlet(np.ones(plant.vertices))
    for stack, M in zip(stacks, change(plant.at({"alpha": inner})), strict=True):
        if (abs(np.tensordot(inner, stack, 1) - M) > 1e-12 * abs(stack).max(axis=0, initial=0)).any():
            raise ModelError(
                "The loop multiplies two matrices that both vary, so it is not the polytope of its vertices. "
                "Write the plant with symbols and `parameters`."
            )
    A, B, C, D = (stack if (stack != stack[0]).any() else stack[0] for stack in stacks)
    return replace(plant, A=A, B=B, C=C, D=D)


def _exact(matrix: np.ndarray) -> np.ndarray:
    """With each float as the fraction that it is, so that products with it are not rounded."""
    entries = (sp.sympify(entry) for entry in matrix.flat)
    exact = [entry.xreplace({x: sp.Rational(x) for x in entry.atoms(sp.Float)}) for entry in entries]
    return np.array(exact, dtype=object).reshape(matrix.shape)


def _tidied(matrix: np.ndarray) -> np.ndarray:
    if matrix.dtype == object and symbols_in(matrix := _exact(matrix)):
        return matrix
    return matrix.astype(float)


def _system(value: Any, name: str, plant: UncertainPlant) -> Matrices:
    """A, B, C and D. A gain has no state."""
    if not is_system_like(value):
        D = as_matrix(value, name)
        D = D if isinstance(D, np.ndarray) else np.array(D.tolist(), dtype=object)
        return np.zeros((0, 0)), np.zeros((0, D.shape[1])), np.zeros((len(D), 0)), D
    system = as_uncertain(value)
    periods = {system.period, plant.period} - {None}
    if system.time != plant.time or (len(periods) > 1 and not np.isclose(*periods, rtol=1e-9, atol=0)):  # type: ignore[call-overload]
        raise ModelError(f"{name} and the plant differ in their time domain or period. Sample one of them.")
    if system.vertices > 1 or not system.D.size:
        raise ModelError(f"{name} must be one system with inputs and outputs. To schedule it, use symbols.")
    return system.A, system.B, system.C, system.D


def _weight(value: Any, name: str, channels: int, plant: UncertainPlant) -> Matrices:
    if hasattr(value, "dcgain") and not len(value.poles()):  # a static python-control system
        value = value.dcgain()
    matrices = _system(value, f"The weight {name}", plant)
    if any(M.dtype == object for M in matrices):
        raise ModelError(f"The weight {name} depends on a parameter. Give it numbers.")
    if matrices[3].shape[1] not in (1, channels):
        raise ModelError(f"The weight {name} has {matrices[3].shape[1]} inputs, and needs 1 or {channels}.")
    return [np.kron(np.eye(channels // matrices[3].shape[1]), M) for M in matrices]


def _controller(value: Any, plant: UncertainPlant) -> Matrices:
    if isinstance(value, Result):
        if not (value.solved and set(CONTROLLER) <= value.outputs.keys()):
            raise ModelError("The result holds no controller. Give a solved one of output_feedback.")
        if value.expansion.claim.kind.endswith("discrete") != (plant.time == "discrete"):
            raise ModelError("The controller and the plant differ in their time domain. Sample the plant.")
        matrices = [_formulas(value, name) for name in CONTROLLER]
    else:
        matrices = list(_system(value, "The controller", plant))
    return [_exact(M) for M in matrices] if plant.intervals else matrices


def _formulas(result: Result, name: str) -> np.ndarray:
    """An output, as a polynomial in plain symbols."""
    [polynomial] = (output.polynomial for output in result.expansion.outputs if output.name == name)
    if polynomial is None or not polynomial.degrees:
        return np.asarray(result.outputs[name])
    bases = []
    for axis, degree in polynomial.degrees:
        if axis.simplex.interval is None:
            raise ModelError(
                "This controller is scheduled on a polytope. Write the plant with symbols instead."
            )
        low, high = map(sp.Rational, axis.simplex.interval)
        share = (sp.Symbol(axis.simplex.name) - low) / (high - low)
        bases.append(
            [
                multinomial(row) * (1 - share) ** row[0] * share ** row[1]
                for row in monomials(2, degree).tolist()
            ]
        )
    basis = np.array([sp.Mul(*parts) for parts in product(*bases)], dtype=object)
    return np.tensordot(basis, _exact(result.outputs[name]), 1)
