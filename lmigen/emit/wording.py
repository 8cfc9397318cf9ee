"""The parts of an expansion in plain words, for scripts and summaries."""

from collections.abc import Sequence

from lmigen.expansion.domain import Degrees
from lmigen.expansion.quantities import Searched, Unknown
from lmigen.expansion.record import Expanded, Volume


def counted(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def listed(items: Sequence[str], conjunction: str = "and") -> str:
    """As in "a, b and c"."""
    *others, last = items or [""]
    return f"{', '.join(others)} {conjunction} {last}" if others else last


def degrees_text(degrees: Degrees) -> str:
    return (
        "degree " + ", ".join(f"{degree} in {axis.name}" for axis, degree in degrees)
        if degrees
        else "constant"
    )


def unknown_text(unknown: Unknown) -> str:
    structure = "" if unknown.structure == "full" else f"{unknown.structure} "
    kind = "scalar" if unknown.is_scalar else structure + "{}x{}".format(*unknown.shape)
    if unknown.pattern is not None:
        kind += " with a pattern"
    return f"{kind}, {degrees_text(unknown.degrees)}"


def search_text(scalar: Searched) -> str:
    return f"scalar in [{scalar.low:g}, {scalar.high:g}], by {scalar.method.replace('_', ' ')}"


def constraint_noun(constraint: Expanded) -> str:
    return {"==": "matrix equation", ".>=": "entrywise bound"}.get(constraint.relation, "vertex LMI")


def constraint_text(constraint: Expanded) -> str:
    size = "{}x{}".format(*constraint.shape)
    if constraint.is_complex:
        size += " (real and imaginary parts)"
    count = counted(constraint.count, constraint_noun(constraint))
    return f"{count} of size {size}, {degrees_text(constraint.degrees)}"


def volume_text(volume: Volume) -> str:
    written = str(volume.written).replace("Determinant(", "det(")
    return f"{volume.goal} {written}, by way of a geometric mean"
