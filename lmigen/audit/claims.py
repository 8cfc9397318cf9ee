"""What a result says beside its LMIs: the structure of its unknowns, its objective, outputs and guarantee."""

from __future__ import annotations

import re
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from lmigen.audit.matching import numbers
from lmigen.audit.polynomials import ExactMatrix, coefficients_at
from lmigen.emit.numpy_text import numpy_function
from lmigen.expansion.quantities import Quantity, Searched, Unknown
from lmigen.expansion.record import Expanded, Expansion, Output
from lmigen.runtime.solution import NOT_PROVED, PLACEHOLDER

Point = Mapping[Quantity, np.ndarray]

ROUNDING = 1e-9  # by which a stored entry may differ from the recomputed one, of its own size
NOISE = 1e-13  # in a formula's inputs. What that does to an entry is allowed too
WORST_ROUNDING = 1e-4  # of the largest entry, however ill-conditioned the formula
SLACK = 1e-4  # by which the guarantee may round a number to its safe side


def wrong_unknowns(point: Point) -> Iterator[str]:
    for quantity, value in point.items():
        if isinstance(quantity, Searched):
            # A denominator's sign is known in this range only. A scan may step past its end by rounding.
            low, high = quantity.low, quantity.high
            if not low - 1e-12 * abs(low) <= value.item() <= high + 1e-12 * abs(high):
                yield f"{quantity.name} is {value.item():.6g}, outside its range [{low:g}, {high:g}]."
        elif isinstance(quantity, Unknown):
            diagonal = value * np.eye(*quantity.shape)
            expected = {"full": value, "symmetric": value.mT, "skew": -value.mT, "diagonal": diagonal}
            if (value != expected[quantity.structure]).any():
                yield f"{quantity.name} is not {quantity.structure}."
            if quantity.pattern is not None and value[:, ~quantity.pattern].any():
                yield f"{quantity.name} is not zero where its pattern is."


def wrong_claims(expansion: Expansion, point: Point, record: Mapping[str, Any]) -> Iterator[str]:
    stated, objective = record.get("objective"), _objective(expansion, point)
    if objective is None and stated is not None:
        yield "It states an objective, and the model has none."
    elif objective is not None:
        yield from _differs("The objective", stated, objective, 0.0)
    names = [output.name for output in expansion.outputs]
    if set(names) != set(record["outputs"]):
        yield f"Its outputs are {list(record['outputs'])}, and the model's are {names}."
        return
    for output in expansion.outputs:
        yield from _differs(
            f"Output {output.name!r}", record["outputs"][output.name], *_output(output, point)
        )
    if record.get("sizes") != {"lmis": expansion.lmis, "scalars": expansion.scalars}:
        yield f"Its sizes are not the model's {expansion.lmis} vertex LMIs and {expansion.scalars} scalars."
    yield from _wrong_guarantee(expansion, record)


def _objective(expansion: Expansion, point: Point) -> np.ndarray | None:
    if expansion.objective:
        return _in_floats(expansion.objective, point)
    return next((point[scalar] for scalar in expansion.searches if scalar.method == "bisection"), None)


def _in_floats(matrix: Expanded, point: Point, absolute: bool = False) -> np.ndarray:
    try:
        return np.array(
            [above / below for above, below in ExactMatrix(matrix, point, absolute).vertices()], dtype=float
        )
    except OverflowError:
        return np.array(np.inf)


def _output(output: Output, point: Point) -> tuple[np.ndarray, np.ndarray]:
    """An output, and how far the rounding of its inputs alone moves each entry."""
    if output.polynomial:
        size = _in_floats(output.polynomial, point, absolute=True)
        return _in_floats(output.polynomial, point), NOISE * size
    quantities, function = numpy_function(output.expression)
    random = np.random.default_rng(0)

    def evaluated(noise: float) -> np.ndarray:
        values = []
        for quantity in quantities:
            value = coefficients_at(point, quantity)[0].astype(float)
            value = value * (1 + noise * random.uniform(-1, 1, value.shape))
            values.append(value[0, 0] if quantity.is_scalar else value)
        try:
            return np.asarray(function(*values), dtype=float)
        except (np.linalg.LinAlgError, ArithmeticError):
            return np.array(np.nan)

    with np.errstate(all="ignore"):
        value = evaluated(0.0)
        return value, np.max([np.nan_to_num(abs(evaluated(NOISE) - value)) for _ in range(3)], axis=0)


def _differs(what: str, stated: Any, value: np.ndarray, noise: np.ndarray | float) -> Iterator[str]:
    stored = numbers(stated)
    if not np.isfinite(value).all():
        yield f"{what} is not finite at the unknowns."
    elif stored is None or stored.squeeze().shape != value.squeeze().shape:
        yield f"{what} is missing, or has the wrong shape."
    else:
        # Entry by entry, since in mixed units a small entry of a gain matters as much as a large one.
        allowed = np.minimum(ROUNDING * abs(value) + noise, WORST_ROUNDING * abs(value).max())
        excess = abs(stored.reshape(value.shape) - value) - allowed
        if excess.max() > 0:
            stored, value = stored.flat[excess.argmax()], value.flat[excess.argmax()]
            verb = "is stated as" if excess.size == 1 else "has the entry"
            yield f"{what} {verb} {stored:.12g}, where the unknowns give {value:.12g}."


def _wrong_guarantee(expansion: Expansion, record: Mapping[str, Any]) -> Iterator[str]:
    """The words must be the model's, and each number must lie on the safe side of its output."""
    template, outputs = expansion.guarantee, record["outputs"]
    slots = [m for m in PLACEHOLDER.finditer(template) if isinstance(outputs.get(m[1]), float)]
    starts, stops = [0, *(slot.end() for slot in slots)], [*(slot.start() for slot in slots), None]
    words = [re.escape(template[start:stop]) for start, stop in zip(starts, stops, strict=True)]
    prefix = re.escape(NOT_PROVED) * (record["status"] == "approximate")
    found = re.fullmatch(prefix + r"(-?\d+(?:\.\d+)?(?:e[-+]\d+)?)".join(words), str(record.get("guarantee")))
    if not found:
        yield "Its guarantee is not worded as the model's."
        return
    for slot, text in zip(slots, found.groups(), strict=True):
        value = outputs[slot[1]]
        slack = SLACK * abs(value)
        if not -slack * (slot[2] == "down") <= float(text) - value <= slack * (slot[2] == "up"):
            yield f"Its guarantee gives {slot[1]} as {text}, and that output is {value:.12g}."
