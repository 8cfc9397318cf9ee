"""Run a law against its plant many times, and set what happens beside what was certified."""

from __future__ import annotations

import math
import traceback
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from itertools import islice
from typing import Any

import numpy as np

from lmigen.emit.c import BoundLaw, CompiledLaw, Runner, best_runner
from lmigen.emit.wording import counted
from lmigen.errors import LmigenError, Location, ModelError, is_user_file
from lmigen.files.text import suggest
from lmigen.loop import Loop, Run, Values
from lmigen.model import Model
from lmigen.result import Result
from lmigen.studies.simulation_claims import Verdict, energy_gain, judge
from lmigen.studies.simulation_record import Record, arithmetic_text, padded, reported, stacked

RUNS, STEPS = 32, 400
MOST_STEPS = 1_000_000  # of all runs together
_SCANNED, _NEIGHBOURS = 20, 6  # frequencies tried across the band, and on each side of the best

Trial = tuple[int, np.ndarray | None]  # a run's number, and its disturbance unless that is random


@dataclass(frozen=True)
class Simulation:
    engine: str
    seed: int
    records: list[Record]
    verdict: Verdict | None
    searched: bool  # whether the last run has the worst disturbance that was found
    arithmetic: str  # what rounding in float32 did

    @property
    def shown(self) -> Record:
        return self.records[self.verdict.shown if self.verdict else 0]

    @property
    def reports(self) -> list[str]:
        return list(reported(np.concatenate([record.conditions for record in self.records])).values())

    @property
    def passed(self) -> bool:
        return not (self.reports or (self.verdict and self.verdict.exceeded))

    def summary(self) -> list[tuple[str, str]]:
        verdict, steps = self.verdict, max(len(record.time) for record in self.records)
        runs = f"{counted(len(self.records) - self.searched, 'run')} of {counted(steps, 'step')}"
        search = ", and one with the worst disturbance found" * self.searched
        rows = [("simulated", f"{self.engine}: {runs} from seed {self.seed}{search}")]
        if verdict:
            rows.append(("certified", f"{verdict.label} {verdict.limit}"))
            rows.append(("observed", f"{verdict.label} {verdict.figure}, {verdict.basis}"))
        rows += [("rounding", self.arithmetic)] * bool(self.arithmetic)
        rows += [("reported", text) for text in self.reports]
        return [*rows, ("verdict", self.conclusion)]

    @property
    def conclusion(self) -> str:
        if self.verdict and self.verdict.exceeded:
            return (
                f"THE CERTIFIED BOUND IS EXCEEDED: {self.verdict.label} {self.verdict.figure} against "
                f"{self.verdict.limit}. Do not use this law until you know why. The plant, the law and the "
                "LMIs may not describe the same loop"
                + ", or float32 may be too coarse"
                * bool(self.arithmetic)
            ) + "."
        if self.reports:
            return "THE LAW LEFT ITS GUARANTEE: the loop gave it inputs that the design does not cover."
        if self.verdict is None:
            return "None: the model's simulation states no claim."
        return "Within the bound." if self.verdict.spread is None else "No evidence against the bound."

    def as_json(self) -> dict[str, Any]:
        found: dict[str, Any] = {"passed": self.passed, "engine": self.engine, "reported": self.reports}
        if verdict := self.verdict:
            numbers = {"bound": verdict.bound, "observed": verdict.observed, "spread": verdict.spread}
            found["claim"] = verdict.claim
            found |= {key: x if x is not None and math.isfinite(x) else None for key, x in numbers.items()}
        return found


def engine_text(runner: Runner) -> str:
    engine = "the compiled C" if isinstance(runner, CompiledLaw) else "numpy (there is no C compiler)"
    return f"{engine} in {runner.law.precision}"


def loop_of(model: Model) -> Loop:
    if model._loop is None:
        raise LmigenError(
            f"The model {model.name!r} does not state its plant, so there is nothing to run its law against. "
            "State one with m.simulation(loop), or run a log through the law with --replay LOG.csv."
        )
    return model._loop


def check_effort(seed: int = 0, runs: int = RUNS, steps: int = STEPS) -> None:
    if seed < 0 or min(runs, steps) < 2 or max(runs, RUNS) * steps > MOST_STEPS:
        raise LmigenError(
            f"Give a seed from 0 up, and at least 2 runs of 2 to {MOST_STEPS // RUNS:,} steps, "
            f"with at most {MOST_STEPS:,} steps in all."
        )


def simulate(
    model: Model, result: Result, law: BoundLaw, seed: int = 0, runs: int = RUNS, steps: int = STEPS
) -> Simulation:
    """`law` is what `deploy` made of the model and the result."""
    check_effort(seed, runs, steps)
    loop = loop_of(model)
    bound = _bound(loop, law)
    values = Values(replace(result, unknowns={**result.unknowns, **getattr(law, "unknowns", {})}))

    def recorder(runner: Runner) -> Callable[[Trial], Record]:
        return lambda trial: _record(loop, Run(values, runner, seed, *trial), runner.law, steps)

    runner = best_runner(law)
    record = recorder(runner)
    trials: list[Trial] = [(number, None) for number in range(runs)]
    records = list(map(record, trials))
    if loop.claim == "gain":
        number = int(np.argmax([energy_gain(each) for each in records]))
        if np.isfinite(records[number].sizes).all():
            trials.append(
                (number, _worst_disturbance(record, number, (steps, records[number].disturbance.shape[1])))
            )
            records.append(record(trials[-1]))
    arithmetic = ""
    if law.precision != "double":
        doubles = list(map(recorder(best_runner(replace(law, precision="double"))), trials))
        arithmetic = arithmetic_text(zip(records, doubles, strict=True))
        if loop.claim:
            arithmetic += (
                f" In double arithmetic, these runs give {judge(loop.claim, bound, doubles).figure}."
            )
    verdict = judge(loop.claim, bound, records) if loop.claim else None
    return Simulation(engine_text(runner), seed, records, verdict, len(records) > runs, arithmetic)


def _bound(loop: Loop, law: BoundLaw) -> float:
    if not isinstance(loop.bound, str):
        return loop.bound
    if loop.bound not in law.bounds:
        hint = suggest(loop.bound, law.bounds, "scalar outputs")
        raise ModelError(f"The model has no scalar output {loop.bound!r}. {hint}", loop.location)
    return law.bounds[loop.bound]


def _worst_disturbance(record: Callable[[Trial], Record], number: int, shape: tuple[int, int]) -> np.ndarray:
    """The mix of cosines to which this run's loop responds most. White noise stays far below a peak gain.

    The cosines are orthonormal, so if the loop is linear the mix is the responses' first singular vector.
    If it is not, the mix is still a disturbance, and its gain is measured afresh.
    """
    steps, width = shape
    found: dict[int, list[tuple[np.ndarray, np.ndarray]]] = {}

    def strength(index: int) -> float:
        if index not in found:
            cosine = np.cos(np.pi * index * (np.arange(steps) + 0.5) / steps)
            signals = [np.outer(cosine / np.linalg.norm(cosine), channel) for channel in np.eye(width)]
            errors = (record((number, w)).error for w in signals)
            found[index] = [
                (w, np.nan_to_num(e, posinf=0).ravel()) for w, e in zip(signals, errors, strict=True)
            ]
        return max(float(np.linalg.norm(response)) for _, response in found[index])

    spread = np.concatenate(
        [np.geomspace(1, steps, _SCANNED // 2) - 1, np.linspace(0, steps - 1, _SCANNED // 2)]
    )
    best, stride = max(map(round, spread.tolist()), key=strength), steps // _SCANNED
    while stride > _NEIGHBOURS // 2:
        best, stride = (
            max(np.clip([best - stride, best, best + stride], 0, steps - 1).tolist(), key=strength),
            stride // 2,
        )
    for index in range(max(best - _NEIGHBOURS, 0), min(best + _NEIGHBOURS + 1, steps)):
        strength(index)
    signals, responses = zip(*(pair for pairs in found.values() for pair in pairs), strict=True)
    mix = np.linalg.svd(np.nan_to_num(padded(responses)), full_matrices=False).U[:, 0]
    worst = np.tensordot(mix, signals, 1)
    return worst / worst.flat[abs(worst).argmax()]  # which also fixes the sign


def _record(loop: Loop, run: Run, law: BoundLaw, steps: int) -> Record:
    moments, signals, errors = [], [], []
    try:
        with np.errstate(all="ignore"):
            for yielded in islice(loop.function(run), steps):
                signals.append(_signals(yielded, loop))
                errors.append(
                    np.nan_to_num(
                        signals[-1].pop("error", np.zeros(0)), nan=np.inf, posinf=np.inf, neginf=np.inf
                    )
                )
                moments.append(run._advance())
                if np.isinf(errors[-1]).any():
                    break
    except ModelError as error:
        raise ModelError(error.message, error.location if _place(error) else loop.location) from error
    except Exception as error:
        if (place := _place(error)) is None:
            raise
        cause = error if isinstance(error, LmigenError) else f"{type(error).__name__}: {error}"
        raise ModelError(f"In step {len(moments)} of the simulation: {cause}", place) from error
    if not any(moment.step for moment in moments):
        raise ModelError("The loop never runs the law. Call run.step(inputs), then yield.", loop.location)
    inputs = stacked([moment.inputs for moment in moments])
    return Record(
        law,
        np.array([moment.time for moment in moments]),
        {v.name: inputs.get(v.name, np.full((len(moments), v.size), np.nan)) for v in law.arguments},
        stacked([moment.step.outputs if moment.step else {} for moment in moments]),
        np.array([moment.step.conditions if moment.step else 0 for moment in moments], int),
        stacked(signals),
        stacked([{s.name: value for s, value in moment.parameters.items()} for moment in moments]),
        padded([moment.disturbance for moment in moments]),
        padded(errors),
    )


def _signals(yielded: Any, loop: Loop) -> dict[str, np.ndarray]:
    try:
        if isinstance(yielded, Mapping):
            return {str(name): np.array(value, float).ravel() for name, value in yielded.items()}
    except (TypeError, ValueError):
        pass
    raise ModelError(
        f"A loop yields a dict of numbers, such as {{'error': e}}, not {yielded!r:.60}.", loop.location
    )


def _place(error: Exception) -> Location | None:
    """The innermost line of the user's loop that the error passed through."""
    frames = [frame for frame in traceback.extract_tb(error.__traceback__) if is_user_file(frame.filename)]
    frames = [frame for frame in frames if not frame.filename.startswith("<value")]
    return Location(frames[-1].filename, frames[-1].lineno or 0) if frames else None
