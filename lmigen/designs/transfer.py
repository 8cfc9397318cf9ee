"""Realizations of a transfer function whose coefficients are known exactly.

Multiplying its factors out in floats can move clustered poles far, even across the stability boundary.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from itertools import pairwise

import mpmath
import numpy as np
import sympy as sp

Matrices = tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]

HARM = 1e-7  # a relative change in the response that could show in a figure of six digits
DIGITS = 60
_X = sp.Dummy("x")


def exact_polynomial(coefficients: Iterable[object]) -> sp.Poly:
    numbers = (sp.sympify(c) for c in coefficients)
    return sp.Poly(
        [n if n.is_Rational else sp.Rational(n.evalf(DIGITS)) for n in numbers] or [0], _X, domain="QQ"
    )


def from_roots(roots: np.ndarray, gain: float = 1.0) -> list[sp.Rational]:
    """The exact coefficients, in falling powers. Complex roots come in conjugate pairs."""
    product = exact_polynomial([gain])
    for root in np.asarray(roots, dtype=complex):
        real, imaginary = sp.Rational(root.real), sp.Rational(root.imag)
        if imaginary >= 0:
            product *= exact_polynomial([1, -2 * real, real**2 + imaginary**2] if imaginary else [1, -real])
    return product.all_coeffs()


def rounding_harms(num: sp.Poly, den: sp.Poly, form: Matrices, discrete: bool) -> bool:
    """Whether this controller form differs from num / den where the stability boundary is nearest a pole."""
    A, _, C, D = form
    rounded_den = exact_polynomial([1, *-A[0]])
    rounded_num = exact_polynomial(C[0]) + rounded_den * sp.Rational(D.item())
    num, den = num * (1 / den.LC()), den.monic()
    if (num, den) == (rounded_num, rounded_den):
        return False
    poles = np.linalg.eigvals(A)
    points = [1, -1, *np.exp(1j * np.angle(poles))] if discrete else [0, *1j * poles.imag, *1j * abs(poles)]
    with mpmath.workdps(DIGITS):
        parts = (
            [mpmath.mpf(c.p) / c.q for c in p.all_coeffs()]
            for p in (num, den, num - rounded_num, den - rounded_den)
        )
        n, d, n_error, d_error = (np.array([float(abs(mpmath.polyval(p, x))) for x in points]) for p in parts)
    peak = (n[d > 0] / d[d > 0]).max(initial=0)
    return bool((d_error > HARM * d).any() or (n_error > HARM * peak * d)[d > 0].any())


def cascade(num: sp.Poly, den: sp.Poly) -> Matrices:
    """A chain of first- and second-order sections, in which each pole is rounded on its own."""
    n, rest = den.degree(), num * (1 / den.LC())
    A, C, last = np.zeros((n, n)), np.zeros((1, n)), n
    entries: list[
        tuple[int, int]
    ] = []  # of each section: the state that it hands on, and the one that is driven
    for real, imaginary in _poles(den):
        size = 2 if imaginary else 1
        first = last - size
        rest, remainder = rest.div(
            exact_polynomial([1, -2 * real, real**2 + imaginary**2] if imaginary else [1, -real])
        )
        A[first:last, first:last] = [[real, 1], [-(imaginary**2), real]] if imaginary else real
        C[0, first:last] = [remainder.eval(real), remainder.nth(1)][:size]
        entries.append((first, last - 1))
        last = first
    for (_, driven), (source, _) in pairwise(entries):
        A[driven, source] = 1
    return A, np.eye(n)[:, [entries[-1][1]]], C, np.array([[float(rest.eval(0))]])


def _poles(den: sp.Poly) -> Sequence[tuple[sp.Rational, sp.Rational]]:
    """The real and imaginary parts of each real pole, and of one of each pair."""
    found = []
    for factor, multiplicity in den.factor_list()[1]:
        roots = factor.all_roots() if factor.degree() == 1 else factor.nroots(DIGITS, maxsteps=2000)
        parts = (tuple(map(sp.Rational, root.as_real_imag())) for root in roots)
        found += [(real, imaginary) for real, imaginary in parts if imaginary >= 0] * multiplicity
    return found
