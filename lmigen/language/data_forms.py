"""Data that is not one real polynomial: complex data, and data that holds a searched scalar."""

from __future__ import annotations

from collections.abc import Sequence
from functools import reduce
from typing import Any

import numpy as np
import sympy as sp

from lmigen.errors import ModelError
from lmigen.expansion.domain import Simplex
from lmigen.expansion.quantities import Quantity, Unknown
from lmigen.language.algebra import expression, plus, symbol_for, times
from lmigen.language.data import known_value
from lmigen.language.imaginary import formula_parts
from lmigen.language.trees import is_complex, is_matrix, shape_of
from lmigen.language.values import finite_array


def vertex_value(vertex: Any, what: str) -> np.ndarray:
    value = known_value(vertex, what)
    if isinstance(value, sp.Basic) and value.free_symbols:
        raise ModelError(
            f"{what} depends on a parameter. Write the data as one formula, such as h[0] * A0 + h[1] * A1."
        )
    if isinstance(value, sp.Basic):
        value = value.tolist() if is_matrix(value) else complex(value)
    return finite_array(value, what, real=False)


def complex_parts(values: Sequence[Any]) -> list[Sequence[Any]] | None:
    """The real parts of arrays or formulas, and their imaginary parts. None if all are real."""
    if not any(is_complex(x) if isinstance(x, sp.Basic) else np.iscomplexobj(x) for x in values):
        return None
    parts = (formula_parts(x) if isinstance(x, sp.Basic) else (x.real, x.imag) for x in values)
    return list(zip(*parts, strict=True))


def searched_data(
    what: str, given: Sequence[Any], simplex: Simplex | None, sources: Sequence[Quantity]
) -> Any:
    """It has no numbers yet, so its name stands for its expression."""
    if unknown := next((source for source in sources if isinstance(source, Unknown)), None):
        raise ModelError(
            f"{what} holds {unknown.name}, which is not known yet. "
            "Use it as a plain expression, with no m.data."
        )
    values = [_numbers_apart(expression(each)) for each in given]
    if simplex is None:
        return values[0]
    if len(values) != simplex.size or len(set(map(shape_of, values))) > 1:
        raise ModelError(f"{what} needs {simplex.size} vertices of one shape, for {simplex.name!r}.")
    weights = [symbol_for(parameter) for parameter in simplex.parameters]
    if simplex.interval:
        low, high = map(sp.Rational, simplex.interval)
        share = (weights[0] - low) / (high - low) if low < high else sp.S.Zero
        weights = [1 - share, share]
    return reduce(plus, map(times, weights, values))


def _numbers_apart(value: sp.Basic) -> sp.Basic:
    """Each entry that holds a symbol becomes a block of its own, so the others should stay one matrix."""
    if not isinstance(value, sp.MatrixBase):
        return value
    numbers = value.applyfunc(lambda entry: entry if entry.is_number else 0)
    return plus(numbers, value - numbers)
