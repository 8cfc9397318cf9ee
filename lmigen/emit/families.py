"""Constraints that differ only in a number, as gap_3 to gap_30 do, written once."""

from __future__ import annotations

import re
from dataclasses import dataclass
from typing import Any

from lmigen.emit.literals import Code, Loop
from lmigen.emit.names import PythonNames
from lmigen.expansion.terms import Factor

SMALLEST_FAMILY = 3
_NUMBERED = re.compile(r"([A-Za-z]\w*?)_?([1-9][0-9]{0,8})", re.ASCII)


@dataclass(frozen=True)
class Member:
    stem: str
    number: int
    counter: str  # the name of that number in the script

    @classmethod
    def of(cls, name: str, names: PythonNames) -> Any:
        match = _NUMBERED.fullmatch(name)
        return match and cls(match[1], int(match[2]), names(("counter", match[1]), match[1]))

    def stem_of(self, name: str) -> str | None:
        """Of a name that ends in this member's number."""
        match = _NUMBERED.fullmatch(name)
        return match[1] if match and int(match[2]) == self.number else None

    def is_power(self, factor: Factor) -> bool:
        return factor.power == self.number > 1 and not factor.quantity.is_scalar

    def templated(self, entry: dict[str, Any]) -> dict[str, Any]:
        """The entry, with the counter in place of this member's number."""

        def counted(name: str) -> str:
            if self.stem_of(name) is None:
                return name
            return Code(f'f"{name.removesuffix(str(self.number))}{{{self.counter}}}"')

        sources = entry.get("derived", {})
        changes = {
            "name": counted(entry["name"]),
            "derived": {argument: (counted(name), *rest) for argument, (name, *rest) in sources.items()},
            "numbers": {self.counter: Code(self.counter)},
        }
        return {key: changes.get(key, value) for key, value in entry.items()}


def family_entry(first: dict[str, Any], members: list[Member]) -> Loop:
    numbers = [member.number for member in members]
    is_range = numbers == list(range(numbers[0], numbers[0] + len(numbers)))
    values = Code(f"range({numbers[0]}, {numbers[-1] + 1})") if is_range else numbers
    return Loop(members[0].templated(first), members[0].counter, values)
