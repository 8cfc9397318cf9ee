"""Run a logged CSV file through a law, a row for each step."""

from __future__ import annotations

import os
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from lmigen.emit.c import BoundLaw, CompiledLaw, Runner, best_runner
from lmigen.emit.wording import counted
from lmigen.errors import LmigenError
from lmigen.files.progress import chunks
from lmigen.files.tables import Table, read_table
from lmigen.law.interpreter import Trace
from lmigen.simulation.driver import engine_text
from lmigen.simulation.record import Record, Signals, column_names, drift, drift_text, reported

_FLAGS = {"": 0, "0": 0, "1": 1, "false": 0, "true": 1, "no": 0, "yes": 1}


@dataclass(frozen=True)
class Replay:
    engine: str
    log: Table
    record: Record
    arithmetic: str

    @property
    def reports(self) -> list[str]:
        conditions, lines = self.record.conditions, self.log.lines
        return [
            f"{text}, first on line {lines[np.flatnonzero(conditions & bit)[0]]}"
            for bit, text in reported(conditions).items()
        ]

    def summary(self) -> list[tuple[str, str]]:
        rows = [("replayed", f"{self.engine}: {counted(len(self.log), 'step')}")]
        for flag in self.record.law.having("flag"):
            rows.append(
                ("flag", f"{flag.name} in {counted(int(self.record.inputs[flag.name].sum()), 'step')}")
            )
        for name, values in self.record.outputs.items():
            rows.append(("last", f"{name} = {', '.join(f'{value:.6g}' for value in values[-1])}"))
        if self.arithmetic:
            rows.append(("rounding", self.arithmetic))
        return rows + [("reported", text) for text in self.reports or ["nothing"]]

    def as_json(self) -> dict[str, Any]:
        return {"engine": self.engine, "steps": len(self.log), "reported": self.reports}


def read_log(path: str | os.PathLike[str], decimal: str | None = None) -> Table:
    log = read_table(path, decimal=decimal, progress=True)
    if not len(log):
        raise LmigenError(f"{log.path} has no rows of data.")
    return log


def replay(law: BoundLaw, log: Table) -> Replay:
    inputs = _inputs(law, log)

    def record(runner: Runner) -> Record:
        outputs = {output.name: np.empty((len(log), output.size)) for output in law.having("output")}
        conditions = np.empty(len(log), int)
        for chunk in chunks("replaying", len(log)):
            part = {name: values[chunk] for name, values in inputs.items()}
            trace = _run(runner, part, chunk.stop - chunk.start)
            conditions[chunk] = trace.conditions
            for name, values in trace.outputs.items():
                outputs[name][chunk] = values
        return Record(law, np.arange(len(log)), inputs, outputs, conditions)

    runner = best_runner(law)
    replayed, arithmetic = record(runner), ""
    if law.precision != "double":
        arithmetic = drift_text(drift([(replayed, record(best_runner(replace(law, precision="double"))))]))
    return Replay(engine_text(runner), log, replayed, arithmetic)


def _run(runner: Runner, inputs: Signals, steps: int) -> Trace:
    if isinstance(runner, CompiledLaw):
        return runner.run_arrays(inputs, steps)
    return runner.run({name: values[step] for name, values in inputs.items()} for step in range(steps))


def _inputs(law: BoundLaw, log: Table) -> Signals:
    """An empty cell is NaN. A flag with no column is set wherever a cell of the inputs that it guards is."""
    names = column_names((variable.name, variable.size) for variable in law.arguments)
    columns = {
        v: [_spelled(name, log) for name in group] for v, group in zip(law.arguments, names, strict=True)
    }
    implied = {flag for flag in law.guards.values() if columns[flag][0] not in log.names}
    needed = [name for variable, group in columns.items() if variable not in implied for name in group]
    if missing := [name for name in needed if name not in log.names]:
        found = f"Its columns are: {', '.join(log.names)}." if log.names else "It has no header."
        raise LmigenError(
            f"{log.path} has no column {missing[0]!r}. {found} "
            f"The law needs a header with: {', '.join(needed)}."
        )
    _check_no_step_is_lost(log, {name for variable in law.guards for name in columns[variable]})
    inputs = {
        variable: np.column_stack([log.numbers(name, blank=np.nan) for name in columns[variable]])
        for variable in law.having("input")
    }
    for flag in law.having("flag"):
        if flag in implied:
            guarded = np.hstack([inputs[variable] for variable, guard in law.guards.items() if guard is flag])
            inputs[flag] = ~np.isnan(guarded).all(axis=1, keepdims=True)
        else:
            inputs[flag] = _flags(log, columns[flag][0])
    return {variable.name: inputs[variable].astype(float, copy=False) for variable in law.arguments}


def _spelled(name: str, log: Table) -> str:
    """As the log has it, which may be in another case."""
    alike = [column for column in log.names if column.lower() == name.lower()]
    return alike[0] if len(alike) == 1 else name


def _flags(log: Table, column: str) -> np.ndarray:
    cells = [cell.strip() for cell in log.text(column)]
    if all(cell.lower() in _FLAGS for cell in cells):
        return np.array([_FLAGS[cell.lower()] for cell in cells])[:, None]
    values = log.numbers(column, blank=0.0)
    for line, cell, value in zip(log.lines, cells, values, strict=True):
        if value not in (0, 1):
            raise LmigenError(
                f"{log.path}:{line}: the flag {column!r} is {cell!r}. Write 0, 1, false or true."
            )
    return values[:, None]


def _check_no_step_is_lost(log: Table, optional: set[str]) -> None:
    """The reader skips an empty row, and in a log of measurements alone that row was a step."""
    lines = log.lines
    if set(log.names) <= optional and lines[-1] - lines[0] >= len(lines):
        raise LmigenError(
            f"{log.path} has empty rows, which may be steps with no measurement. Add a column that every "
            "step fills, such as its time."
        )
