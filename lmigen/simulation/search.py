"""Search for the disturbance that a loop amplifies most. White noise stays far below a peak gain."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from lmigen.files.progress import progress_bar
from lmigen.simulation.record import padded

_SCANNED = 10  # frequencies across the band, on each of a linear and a logarithmic scale
_NEIGHBOURS = 6  # on each side of the best


def worst_disturbance(respond: Callable[[np.ndarray], np.ndarray], shape: tuple[int, int]) -> np.ndarray:
    """The mix of cosines, with a row for each step and a peak of one, that gives the largest response.

    The cosines are orthonormal, so for a linear loop the mix is the first singular vector of their responses.
    For any other it is still a disturbance, whose gain the caller measures afresh.
    """
    steps, width = shape
    signals: list[np.ndarray] = []
    responses: list[np.ndarray] = []
    strengths: dict[int, float] = {}

    def strength(index: int) -> float:
        if index not in strengths:
            cosine = np.cos(np.pi * index * (np.arange(steps) + 0.5) / steps)
            for channel in np.eye(width):
                signals.append(np.outer(cosine / np.linalg.norm(cosine), channel))
                responses.append(np.nan_to_num(respond(signals[-1]), posinf=0).ravel())
                advance(1)
            strengths[index] = max(np.hypot.reduce(abs(each), initial=0.0) for each in responses[-width:])
        return strengths[index]

    def around(index: int, reach: int, stride: int) -> list[int]:
        return [i for i in range(index - reach, index + reach + 1, stride) if 0 <= i < steps]

    scanned = [*(np.geomspace(1, steps, _SCANNED) - 1), *np.linspace(0, steps - 1, _SCANNED)]
    with progress_bar("searching for the worst disturbance", None, unit="runs") as advance:
        best, stride = max(map(round, scanned), key=strength), steps // (2 * _SCANNED)
        while stride > _NEIGHBOURS // 2:
            best, stride = max(around(best, stride, stride), key=strength), stride // 2
        for index in around(best, _NEIGHBOURS, 1):
            strength(index)
    mix = np.linalg.svd(np.nan_to_num(padded(responses)), full_matrices=False).U[:, 0]
    worst = np.tensordot(mix, np.array(signals), 1)
    return worst / worst.flat[abs(worst).argmax()]  # which also fixes the sign
