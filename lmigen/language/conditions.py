"""The conditions on the parameters under which a guarantee holds, in words."""

import math
from collections.abc import Iterable, Mapping

from lmigen.expansion.domain import Simplex
from lmigen.expansion.quantities import Quantity


def conditions(
    simplexes: Iterable[Simplex], operators: Mapping[Simplex, str], unknowns: Iterable[Quantity]
) -> str:
    """`operators` says whether `next` or `diff` acts on a simplex."""
    tracked = {axis.simplex for unknown in unknowns for axis, _ in unknown.degrees}
    parts = [_range(s) + _motion(s, operators.get(s), s in tracked) for s in simplexes]
    return f" It holds for {'; '.join(parts)}." if parts else ""


def _range(simplex: Simplex) -> str:
    if simplex.interval:
        return f"{simplex.name} in {_interval(simplex.interval)}"
    return f"{simplex.name} in the simplex of {simplex.size} vertices"


def _motion(simplex: Simplex, operator: str | None, is_tracked: bool) -> str:
    if operator is None:
        # A Lyapunov matrix that follows a parameter, with no term for its change, fails once it moves.
        return ", constant in time" if is_tracked or not simplex.moves else ""
    rates = simplex.stated_rates
    if all(math.isinf(bound) for rate in rates for bound in rate):
        return ", changing at any rate"
    bounds = ", ".join(map(_interval, rates if len(set(rates)) > 1 else rates[:1]))
    return f", with {'steps' if operator == 'next' else 'rates of change'} in {bounds}"


def _interval(ends: tuple[float, float]) -> str:
    return "[{:.12g}, {:.12g}]".format(*ends)
