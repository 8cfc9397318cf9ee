"""What a certified answer means, and for which parameter values, in words."""

import math
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass

import sympy as sp

from lmigen.errors import Location, ModelError
from lmigen.expansion.domain import Simplex
from lmigen.expansion.quantities import Quantity
from lmigen.expansion.record import Expanded, Output
from lmigen.files.text import suggest
from lmigen.language.time import moving_simplexes
from lmigen.language.trees import is_matrix
from lmigen.runtime.solution import PLACEHOLDER

# On its own, so that A_{cl} stays text.
_WORD_IN_BRACES = re.compile(r"(?<![\w^}])\{([^\W\d]\w*)(?::up|:down)?\}")


@dataclass(frozen=True)
class Guarantee:
    text: str
    location: Location | None = None
    with_ranges: bool = True
    operator: str | None = None  # whose motion the author says the claim covers

    def operators(self, simplexes: Iterable[Simplex], constraints: Iterable[Expanded]) -> dict[Simplex, str]:
        """`next` or `diff` for each moving simplex. One in no constraint does not count."""
        found = {simplex: self.operator for simplex in simplexes if simplex.moves and self.operator}
        for factor in (factor for matrix in constraints for term in matrix.terms for factor in term.factors):
            if factor.step:
                found |= dict.fromkeys(moving_simplexes(factor.quantity), "next")
            if factor.derivative:
                found[factor.derivative] = "diff"
        return found

    def worded(self, outputs: Sequence[Output], ranges: str) -> str:
        """The whole text, in which the solver script fills in the outputs."""
        named = {match[1] for match in PLACEHOLDER.finditer(self.text)}
        names = [output.name for output in outputs]
        for name in _WORD_IN_BRACES.findall(self.text):
            if name not in names:
                raise ModelError(
                    f"The guarantee holds {{{name}}}, which is no output. {suggest(name, names, 'outputs')} "
                    "Put a setting's value in with an f-string, where {{gamma}} stands for an output.",
                    self.location,
                )
        for output in (output for output in outputs if output.name in named):
            if output.polynomial or isinstance(output.expression, sp.Tuple) or is_matrix(output.expression):
                raise ModelError(
                    f"The guarantee names {output.name!r}, which is not one number. Name a scalar output.",
                    self.location,
                )
        return self.text.strip().removesuffix(".") + "." + ranges * self.with_ranges


def conditions(
    simplexes: Iterable[Simplex], operators: Mapping[Simplex, str], unknowns: Iterable[Quantity]
) -> str:
    """`operators` says whether `next` or `diff` acts on a simplex."""
    tracked = {axis.simplex for unknown in unknowns for axis, _ in unknown.degrees}
    by_motion: dict[str, list[str]] = {}
    for simplex in simplexes:
        motion = _motion(simplex, operators.get(simplex), simplex in tracked)
        by_motion.setdefault(motion, []).append(_range(simplex))
    parts = [" and ".join(ranges) + motion for motion, ranges in by_motion.items()]
    return f" It holds for {'; '.join(parts)}." if parts else ""


def _range(simplex: Simplex) -> str:
    if simplex.interval:
        return f"{simplex.name} in {_interval(simplex.interval)}"
    return f"{simplex.name} in the simplex of {simplex.size} vertices"


def _motion(simplex: Simplex, operator: str | None, is_tracked: bool) -> str:
    if operator is None:
        # A Lyapunov matrix that follows a parameter, with no term for its change, fails once it moves.
        unused = " (no constraint uses its rate)" * simplex.moves
        return f", constant in time{unused}" if is_tracked or not simplex.moves else ""
    rates = simplex.stated_rates
    if all(math.isinf(bound) for rate in rates for bound in rate):
        return ", changing at any rate"
    bounds = ", ".join(map(_interval, rates if len(set(rates)) > 1 else rates[:1]))
    return f", with {'steps' if operator == 'next' else 'rates of change'} in {bounds}"


def _interval(ends: tuple[float, float]) -> str:
    return "[{:.12g}, {:.12g}]".format(*ends)
