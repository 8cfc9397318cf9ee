"""The peak of each state and output of a switched system, by unrolling its worst histories."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from lmigen.roundoff.ellipsoid import Ellipsoid
from lmigen.roundoff.limits import SPARE
from lmigen.roundoff.modes import Counts
from lmigen.roundoff.switched import Chain, SwitchedSystem

_CLOSE = 1.05  # a history this near the worst found is unrolled no further
_MOST_PRODUCTS = 5e8  # multiplications, after which the ellipsoid bounds the rest
_CALL = 20_000  # the multiplications that take as long as a call to numpy
_BATCH = 2000  # histories that one round adds
_STRIDE = 50  # steps in a round, where there is only one history


class _Histories(NamedTuple):
    """In each, result number `target` is at most `total` + row @ x, with x the state at the `junction`."""

    target: np.ndarray
    junction: np.ndarray
    rows: np.ndarray
    total: np.ndarray

    def chosen(self, which: np.ndarray) -> _Histories:
        return _Histories(*(column[which] for column in self))


def _joined(parts: list[_Histories]) -> _Histories:
    return _Histories(*map(np.concatenate, zip(*parts, strict=True)))


def peak_bounds(system: SwitchedSystem, ellipsoid: Ellipsoid) -> np.ndarray:
    """Branch and bound, backwards in time. Disturbances count exactly, and the ellipsoid bounds the rest."""
    numbers, n = {node: number for number, node in enumerate(system.junctions)}, system.states
    work = 0.0

    def earlier(histories: _Histories, chain: Chain) -> _Histories:
        nonlocal work
        rows, total = histories.rows, histories.total
        for transition in chain.transitions:
            rows, total = rows @ transition.A[:n], total + abs(rows @ transition.B[:n]).sum(axis=1)
            work += _CALL + (rows.size + 10 * len(rows)) * (n + transition.B.shape[1])
        return _Histories(histories.target, np.full(len(rows), numbers[chain.start]), rows, total)

    targets = np.arange(len(system.transitions[0].A))
    starts: dict[Counts, list[_Histories]] = {}
    for way in system.transitions:
        last_step = _Histories(targets, targets, way.A, abs(way.B).sum(axis=1))
        # A state that is held keeps within whatever bound it had.
        starts.setdefault(way.start, []).append(
            last_step.chosen(np.delete(targets, np.flatnonzero(way.held)))
        )
    histories = _joined([earlier(_joined(last), system.chain_to(node)) for node, last in starts.items()])
    chains = system.chains
    if len(chains) == 1 and chains[0].start == chains[0].end:
        chains = [chains[0]._replace(transitions=chains[0].transitions * _STRIDE)]

    found, settled = np.zeros(len(targets)), np.zeros(len(targets))
    bounds = histories.total + ellipsoid.reach(histories.rows)
    while len(bounds) and work < _MOST_PRODUCTS:
        np.maximum.at(found, histories.target, histories.total)
        excess = bounds / np.maximum(_CLOSE * found, 1e-300)[histories.target]
        np.maximum.at(settled, histories.target[excess <= 1], bounds[excess <= 1])
        order = np.argsort(-excess, kind="stable")[: np.count_nonzero(excess > 1)]
        worst, waiting = np.split(order, [max(len(targets), _BATCH // max(len(chains), 1))])
        parts, part_bounds = [histories.chosen(waiting)], [bounds[waiting]]
        for chain in chains:
            if len(which := worst[histories.junction[worst] == numbers[chain.end]]):
                parts.append(longer := earlier(histories.chosen(which), chain))
                part_bounds.append(np.minimum(bounds[which], longer.total + ellipsoid.reach(longer.rows)))
        histories, bounds = _joined(parts), np.concatenate(part_bounds)
        work += 10 * _CALL + 20 * len(bounds) * (n + 10)
    np.maximum.at(settled, histories.target, bounds)
    # A history may also begin at rest, and then its total is all.
    return np.maximum(settled, found) * SPARE
