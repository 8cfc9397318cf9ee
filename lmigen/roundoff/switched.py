"""A linear system that switches between transitions, as its counters allow, under bounded disturbances."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from lmigen.roundoff.limits import NoBound
from lmigen.roundoff.modes import Counts

MOST_CHAINED = 120_000  # transitions, in all the chains together


@dataclass(frozen=True, eq=False)
class Transition:
    """(next state, outputs) = A x + B w, for some w with entries in [-1, 1]."""

    start: Counts
    end: Counts
    A: np.ndarray
    B: np.ndarray
    held: np.ndarray  # the entries of the state that it leaves alone, however often it repeats
    is_attained: bool  # by the law, and not only a vertex of a hull around it


class Chain(NamedTuple):
    """The only way from one junction to a later node, with the last transition first."""

    start: Counts
    end: Counts
    transitions: tuple[Transition, ...]

    def pulled_back(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """(C, D) with rows @ x at the end = C @ x at the start + D @ w."""
        n, parts = rows.shape[1], [np.zeros((len(rows), 0))]
        for transition in self.transitions:
            parts.append(rows @ transition.B[:n])
            rows = rows @ transition.A[:n]
        return rows, np.hstack(parts)


class SwitchedSystem:
    """It starts at rest, with its counters at zero. A junction is that node, or one with several ways in."""

    def __init__(self, transitions: Sequence[Transition]) -> None:
        self.transitions = transitions
        self.states = transitions[0].A.shape[1]
        self._ways_in: dict[Counts, list[Transition]] = defaultdict(list)
        for transition in transitions:
            if not transition.held.all():
                self._ways_in[transition.end].append(transition)
        nodes = dict.fromkeys(transition.start for transition in transitions)
        self.junctions = [node for node in nodes if not any(node) or len(self._ways_in[node]) > 1]
        self._chained = 0
        self.chains = [self._back(way) for node in self.junctions for way in self._ways_in[node]]

    def chain_to(self, node: Counts) -> Chain:
        return Chain(node, node, ()) if node in self.junctions else self._back(*self._ways_in[node])

    def _back(self, last: Transition) -> Chain:
        transitions = [last]
        while transitions[-1].start not in self.junctions:
            transitions += self._ways_in[transitions[-1].start]
        self._chained += len(transitions)
        if self._chained > MOST_CHAINED:
            raise NoBound("its counters allow too many steps between two resets")
        return Chain(transitions[-1].start, last.end, tuple(transitions))
