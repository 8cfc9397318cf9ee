"""The audit of a stored result against its model."""

from __future__ import annotations

import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

from lmigen.audit.claims import wrong_claims, wrong_unknowns
from lmigen.audit.constraints import Finding, finding, size_floor
from lmigen.audit.matching import stored_point
from lmigen.emit.inspection.tables import place_text
from lmigen.emit.wording import counted
from lmigen.expansion.record import Expansion
from lmigen.expansion.size import check_size


@dataclass(frozen=True)
class Verdict:
    status: str  # verified, approximate or rejected
    proved: int  # vertex LMIs and matrix equations that hold exactly
    total: int
    inexact: dict[str, float]  # by constraint, a bound on how far it misses
    reasons: list[str]  # for a rejection


def verify(expansion: Expansion, settings: Mapping[str, Any], record: Mapping[str, Any]) -> Verdict:
    """Judge the record of a result.json. One that belongs to another model raises an error."""
    check_size(expansion)
    total = sum(constraint.count for constraint in expansion.constraints)
    point = stored_point(expansion, settings, record)
    if point is None:
        return Verdict("rejected", 0, total, {}, [f"The result is {record['status']}, so it proves nothing."])
    if reasons := list(wrong_unknowns(point)):
        return Verdict("rejected", 0, total, {}, reasons)
    floor = size_floor(expansion.constraints, point)
    findings = [finding(constraint, point, floor) for constraint in expansion.constraints]
    reasons = [reason for found in findings for reason in _failures(found, record)]
    reasons += wrong_claims(expansion, point, record)
    inexact = {found.constraint.name: found.miss for found in findings if found.inexact}
    proved = total - sum(len(found.failed) + len(found.inexact) for found in findings)
    status = "rejected" if reasons else "approximate" if inexact else "verified"
    return Verdict(status, proved, total, inexact, reasons)


def _failures(found: Finding, record: Mapping[str, Any]) -> Iterator[str]:
    constraint = found.constraint
    if found.failed:
        noun = "matrix equation" if constraint.relation == "==" else "vertex LMI"
        share, first = f"{len(found.failed)} of {counted(constraint.count, noun)}", found.failed[0]
        where = f", first in number {first}, {place_text(constraint.degrees, first)}"
        yield f"{constraint.name!r} fails in {share}{where if constraint.degrees else ''}."
    elif found.inexact and record["status"] == "certified":
        yield f"It is called certified, but {constraint.name!r} holds only to within {found.miss:.1e}."
    elif found.inexact:
        pattern = re.escape(f"'{constraint.name}' holds to within ") + r"(\d\.\de[-+]\d+)"
        stated = re.search(pattern, str(record.get("message")))
        # Our bound may be twice the true miss, and data that differs in its last digits moves it a little.
        if stated and found.miss > 2.2 * float(stated[1]) + 1e-12:
            yield f"{constraint.name!r} misses by about {found.miss:.1e}, and the result says {stated[1]}."
