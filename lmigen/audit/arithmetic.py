"""The audit of a stored round-off bound. It is proved again, from the stored design and peaks."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from lmigen.audit.claims import Point
from lmigen.errors import LmigenError
from lmigen.expansion.exact import coefficients_at
from lmigen.law.record import LoweredLaw
from lmigen.results.evaluator import coefficient_stack
from lmigen.roundoff.statement import in_words, prove_roundoff


def checked_roundoff(
    law: LoweredLaw, point: Point, stored: Mapping[Any, np.ndarray], deployment: Mapping[str, Any]
) -> tuple[str, list[str]]:
    """What was proved, and the reasons to reject it. `stored` has the constants that the result holds."""
    try:
        peaks = deployment["roundoff"]["peaks"]
        stated = {name: float(bound) for name, bound in deployment["roundoff"]["bounds"].items()}
    except (AttributeError, KeyError, TypeError, ValueError):
        raise LmigenError(
            "The result's round-off bound is damaged. Write it again with `lmigen build`."
        ) from None
    precision = deployment["precision"]
    exact = {
        value: coefficient_stack(value, lambda quantity: coefficients_at(point, quantity).astype(float))
        for value in law.names
    }
    rounded = law.rounded(exact, precision) | dict(stored)
    # In double the stored numbers are the design. Computing a gain again may change its last digits.
    unrounded = law.bound(rounded if precision == "double" else exact, "double").values
    bound = replace(law.bound(rounded, precision), unrounded=unrounded)
    proof = prove_roundoff(bound, peaks, room=1)
    if proof.obstacle:
        return "", [f"it states a round-off bound, but none can be proved: {proof.obstacle}."]
    if stated.keys() != proof.bounds.keys():
        return "", [f"its round-off bounds are for {list(stated)}, and the outputs are {list(proof.bounds)}."]
    reasons = [
        f"the round-off of {name} is stated as {stated[name]:g}, and the proof gives {proved:g}."
        for name, proved in proof.bounds.items()
        if not proved <= stated[name]
    ]
    return in_words(bound, replace(proof, bounds=stated)), reasons
