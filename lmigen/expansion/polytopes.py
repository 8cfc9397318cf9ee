"""The exact vertices of rate polytopes, by the double description method in rationals."""

import math
from collections.abc import Sequence
from fractions import Fraction
from functools import lru_cache
from itertools import product

from lmigen.errors import ModelError

Bound = Fraction | float  # a float only for infinity
Rates = tuple[tuple[Bound, Bound], ...]
Point = tuple[Fraction, ...]
HalfSpace = tuple[dict[int, int], Bound]  # sum(sign * point[index]) <= bound

MAX_VERTICES = 1000


class TooManyVertices(ModelError):
    def __init__(self) -> None:
        super().__init__(f"A rate polytope has more than {MAX_VERTICES} vertices.")


@lru_cache(maxsize=64)
def trajectory_vertices(rates: Rates, steps: int) -> tuple[Point, ...]:
    """The vertices of all (a(k), ..., a(k + steps)) in the simplex whose changes obey the rates."""
    size = len(rates)
    if (steps + 1) * math.log(size) > math.log(MAX_VERTICES):
        raise TooManyVertices
    corners = [tuple(Fraction(i == j) for i in range(size)) for j in range(size)]
    points = [sum(path, ()) for path in product(corners, repeat=steps + 1)]
    faces: list[HalfSpace] = [({index: -1}, Fraction(0)) for index in range(size * (steps + 1))]
    cuts: list[HalfSpace] = []
    for now in range(size * steps):
        low, high = rates[now % size]
        cuts += [({now + size: 1, now: -1}, high), ({now + size: -1, now: 1}, -low)]
    return _cut(points, faces, [cut for cut in cuts if cut[1] < 1], (size - 1) * (steps + 1))


@lru_cache(maxsize=64)
def derivative_vertices(rates: Rates) -> tuple[Point, ...] | None:
    """The vertices of all h with sum(h) = 0 that obey the rates. None where that set is unbounded."""
    highs = [high for _, high in rates]
    implied = [max(low, -sum(highs[:i] + highs[i + 1 :])) for i, (low, _) in enumerate(rates)]
    if any(math.isinf(low) for low in implied):
        return None
    lows = [Fraction(low) for low in implied]
    points = [tuple(low - sum(lows) * (i == j) for i, low in enumerate(lows)) for j in range(len(rates))]
    faces: list[HalfSpace] = [({i: -1}, -low) for i, low in enumerate(lows)]
    cuts: list[HalfSpace] = [({i: 1}, high) for i, high in enumerate(highs) if not math.isinf(high)]
    return _cut(list(dict.fromkeys(points)), faces, cuts, len(rates) - 1)


def _excess(point: Point, half_space: HalfSpace) -> Fraction:
    signs, bound = half_space
    return sum(
        (point[i] if sign > 0 else -point[i] for i, sign in signs.items() if point[i]), -Fraction(bound)
    )


def _cut(
    points: list[Point], faces: list[HalfSpace], cuts: list[HalfSpace], dimension: int
) -> tuple[Point, ...]:
    """Cut the polytope with these vertices and faces by each half-space in turn."""
    active = [sum(1 << k for k, face in enumerate(faces) if not _excess(point, face)) for point in points]
    for number, cut in enumerate(cuts, start=len(faces)):
        excess = [_excess(point, cut) for point in points]
        inside = [v for v, value in enumerate(excess) if value < 0]
        outside = [v for v, value in enumerate(excess) if value > 0]
        kept = [
            (points[v], active[v] | (not value) << number) for v, value in enumerate(excess) if value <= 0
        ]
        members = [sum(1 << v for v, mask in enumerate(active) if mask >> k & 1) for k in range(number)]
        for u, v in product(inside, outside):
            shared = active[u] & active[v]
            if shared.bit_count() >= dimension - 1 and _is_edge(shared, members, len(points)):
                t = excess[u] / (excess[u] - excess[v])
                crossing = tuple(
                    p if p == q else p + t * (q - p) for p, q in zip(points[u], points[v], strict=True)
                )
                kept.append((crossing, shared | 1 << number))
                if len(kept) > MAX_VERTICES:
                    raise TooManyVertices
        points, active = [point for point, _ in kept], [mask for _, mask in kept]
    return tuple(sorted(points, reverse=True))


def _is_edge(shared: int, members: Sequence[int], count: int) -> bool:
    """Two vertices span an edge when no third lies on all the faces that they share."""
    on_all = (1 << count) - 1
    while shared:
        face = shared.bit_length() - 1
        on_all &= members[face]
        shared ^= 1 << face
    return on_all.bit_count() == 2
