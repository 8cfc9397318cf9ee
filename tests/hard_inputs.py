"""A search for inputs that drive a float32 law far from the exact one. It knows nothing of the proof."""

from dataclasses import replace

import numpy as np

from lmigen.emit.c import best_runner
from lmigen.law.record import Locate, flatten


def exact_twin(law):
    """Double arithmetic stands for exact: its own error is nine digits smaller."""
    return replace(law, values=law.unrounded, precision="double")


def largest_deviation(law, peaks, stretches, steps=60, tries=1, seed=0, runner=best_runner):
    """By output. Each stretch holds or flips the inputs' signs in a rhythm of its own, near their peaks.

    With several `tries`, each step takes the low digits that push the two states furthest apart.
    """
    random = np.random.default_rng(seed)
    single, exact = runner(law), runner(exact_twin(law))
    gaps = next((s.keys for s in flatten(law.statements) if isinstance(s, Locate)), None)
    largest, since = {output.name: 0.0 for output in law.having("output")}, 0
    for _ in range(stretches):
        flips = random.choice([0, 0.02, 0.2, 0.5, 1])
        signs = {v.name: random.choice([-1, 1], v.size) for v in law.signals}
        usual_gap = random.choice([gaps[0], gaps[-1], random.choice(gaps)]) if gaps else None
        for _ in range(steps):
            row = {flag.name: random.random() < 0.5 for flag in law.having("flag")}
            if gaps:
                since += 1
                is_due = since in gaps and (since >= usual_gap or random.random() < 0.05)
                row, since = dict.fromkeys(row, is_due), 0 if is_due else since
            for v, (low, high) in law.ranges.items():
                row[v.name] = np.float32(
                    np.clip(random.uniform(1.2 * low - 0.2 * high, 1.2 * high - 0.2 * low), low, high)
                )
            row |= {v.name: random.dirichlet(np.full(v.size, 0.3)).astype("f4") for v in law.simplexes}
            signs = {name: np.where(random.random(len(s)) < flips, -s, s) for name, s in signs.items()}
            candidates = [
                row
                | {
                    name: (peaks[name] * s * random.uniform(0.97, 1, len(s))).astype("f4")
                    for name, s in signs.items()
                }
                for _ in range(tries)
            ]
            chosen = (
                max(candidates, key=lambda row: _apart_after(row, single, exact))
                if tries > 1
                else candidates[0]
            )
            ours, theirs = single.step(chosen).outputs, exact.step(chosen).outputs
            for name in largest:
                largest[name] = np.maximum(largest[name], abs(ours[name] - theirs[name]).max())
    return largest


def _apart_after(row, *runners):
    before = [{name: value.copy() for name, value in runner.state.items()} for runner in runners]
    outputs = [runner.step(row).outputs for runner in runners]
    ours, theirs = (
        [*runner.state.values(), *own.values()] for runner, own in zip(runners, outputs, strict=True)
    )
    apart = max(abs(a - b).max() for a, b in zip(ours, theirs, strict=True))
    for runner, state in zip(runners, before, strict=True):
        for name, value in state.items():
            runner.state[name][:] = value
    return apart
