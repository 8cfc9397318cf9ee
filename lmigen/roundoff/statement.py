"""The round-off bound of a law for the peaks that a user gives, as figures and in words."""

from __future__ import annotations

import decimal
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from lmigen.emit.wording import listed
from lmigen.errors import LmigenError
from lmigen.law.record import BoundLaw, Variable
from lmigen.roundoff.functions import LIBRARY_ULPS
from lmigen.roundoff.limits import NoBound
from lmigen.roundoff.modes import largest_counts
from lmigen.roundoff.proof import proved_sizes

# So that the proof, run again on another machine, still comes in below the stated figure.
_ROOM = 1.05


@dataclass(frozen=True)
class Roundoff:
    peaks: Mapping[str, list[float]]  # of each entry of each input
    bounds: Mapping[str, float] = field(default_factory=dict)  # by output, for any of its entries
    output_peaks: Mapping[str, float] = field(default_factory=dict)
    obstacle: str = ""  # why there are no bounds

    @property
    def share(self) -> float:
        """The largest bound, against the largest value that its output can have."""
        return max((self.bounds[name] / peak for name, peak in self.output_peaks.items() if peak), default=0)


def checked_peaks(variables: list[Variable], peaks: Any) -> dict[str, list[float]]:
    """`variables` are the inputs that need one."""
    names = [variable.name for variable in variables]
    needed = f"Give one for each of: {', '.join(names)}." if names else "It needs none."
    if not isinstance(peaks, Mapping):
        raise LmigenError(f"The peaks must be a dict from an input's name to its largest size. {needed}")
    for name in peaks:
        if name not in names:
            raise LmigenError(
                f"The law has no input {name!r} that takes a peak. Outputs, flags and parameters take none. "
                + needed
            )
    checked = {}
    for variable in variables:
        if variable.name not in peaks:
            raise LmigenError(f"The input {variable.name!r} has no peak. {needed}")
        try:
            values = np.broadcast_to(np.ravel(np.array(peaks[variable.name], float)), variable.size)
        except (TypeError, ValueError, OverflowError):
            values = np.array(np.nan)
        if not (np.isfinite(values) & (values >= 0)).all():
            each = f", or {variable.size} of them" if variable.size > 1 else ""
            raise LmigenError(
                f"The peak of {variable.name!r} is {peaks[variable.name]!r:.60}. "
                f"Give a finite number that is not negative{each}."
            )
        checked[variable.name] = values.tolist()
    return checked


def prove_roundoff(law: BoundLaw, peaks: Any, room: float = _ROOM) -> Roundoff:
    given = checked_peaks(law.signals, peaks)
    # An input at its peak may be rounded up on its way to the law.
    sizes = {variable: np.array(given[variable.name]) * (1 + 2.0**-23) for variable in law.signals}
    try:
        with np.errstate(all="ignore"):
            output_peaks, errors = proved_sizes(law, sizes)
    except NoBound as obstacle:
        return Roundoff(given, obstacle=str(obstacle))
    except np.linalg.LinAlgError:
        return Roundoff(given, obstacle="its numbers are too large or too ill-conditioned for the proof")
    bounds = {output.name: _rounded_up(room * error.max()) for output, error in errors.items()}
    return Roundoff(given, bounds, {output.name: float(peak.max()) for output, peak in output_peaks.items()})


def _rounded_up(value: float) -> float:
    return float(decimal.Context(prec=2, rounding=decimal.ROUND_CEILING).create_decimal(float(value)))


def in_words(law: BoundLaw, roundoff: Roundoff) -> str:
    if roundoff.obstacle:
        return f"No bound on round-off is proved for this law: {roundoff.obstacle}."
    conditions = [f"|{name}| <= {_peak_text(peak)}" for name, peak in roundoff.peaks.items()]
    conditions += [f"{counter.name} never passes {most}" for counter, most in largest_counts(law).items()]
    conditions += ["every step has returned 0"]
    if law.library_calls:
        conditions += [f"the maths library is right to {LIBRARY_ULPS} units in the last place"]
    claims = ", ".join(f"{name} stays within {bound:g}" for name, bound in roundoff.bounds.items())
    proved = f"{claims} of the exact law, and nothing overflows" if claims else "nothing overflows"
    return (
        f"Proved: {proved}. That holds from init, for as long as {listed(conditions)}. The exact law has the "
        "design's coefficients and does not round. Compile without -ffast-math or the x87's excess precision."
    )


def _peak_text(peak: list[float]) -> str:
    texts = [repr(value).removesuffix(".0") for value in peak]
    return texts[0] if len(set(texts)) == 1 else f"({', '.join(texts)})"
