"""Solve a model for many settings, in parallel, and keep each cell as it finishes."""

from __future__ import annotations

import numbers
import os
import time
from collections.abc import Iterable, Mapping
from contextlib import ExitStack, closing, suppress
from functools import partial
from pathlib import Path
from typing import Any

from lmigen.emit.figures import FORMATS, figure_bytes, plot_style
from lmigen.emit.names import file_stem
from lmigen.errors import LmigenError
from lmigen.sweeps.cells import Cell, Cells, list_cells
from lmigen.sweeps.cluster import Cluster
from lmigen.sweeps.inputs import ABSENT, Inputs, digest
from lmigen.sweeps.pivot import setting_text
from lmigen.sweeps.pool import MOST_AT_ONCE, Pool, Runner, as_they_finish, usable_cores
from lmigen.sweeps.progress import Progress
from lmigen.sweeps.store import TABLE, Store
from lmigen.sweeps.table import PENDING, Sweep, tabulate
from lmigen.sweeps.tasks import Job, identify_cells, model_name
from lmigen.sweeps.worker import Reply, inside_worker

TIMEOUT = 3600.0
_LEAST_SETUP_SECONDS = 60.0  # checking every cell's settings may take longer than solving one
_MOST_FAILURES_SHOWN = 10

PathLike = str | os.PathLike[str]


def sweep(
    model: PathLike,
    grid: Mapping[str, Iterable[Any]] | None = None,
    *,
    cells: Cells | None = None,
    settings: Mapping[str, Any] | None = None,
    output: PathLike | None = None,
    solver: str | None = None,
    time_limit: float | None = None,
    tighten: float | None = None,
    jobs: int | None = None,
    timeout: float = TIMEOUT,
    scheduler: str | None = None,
    depends: Iterable[PathLike] = (),
    plot: str | None = None,
    show: str | None = None,
    progress: bool = True,
) -> Sweep:
    """Solve a model for many settings, in parallel, and write the results to sweep.csv.

    A cell is one choice of settings, which are the arguments of ``model()`` in the model file. Each cell is
    stored as it finishes. A later sweep into the same folder solves only the cells that are new, that
    failed, or that read a file which has changed since.

    Parameters
    ----------
    model : str or path
        A Python file that defines ``model(**settings)``. In a notebook, write it with ``%%writefile``.
    grid : dict, optional
        A list of values for each swept setting. Every combination is a cell.
    cells : list of dict, str or path, optional
        Cells one by one, or a CSV file with a column for each setting. Each is combined with the grid.
    settings : dict, optional
        Settings that are the same in every cell.
    output : str or path, optional
        The folder to write to. By default it is ``generated/<model name>``.
    solver : str, optional
        "BUILTIN", which is the default, or an SDP solver of cvxpy's.
    time_limit : float, optional
        Seconds after which a cell's solver stops, and gives its best certified point so far.
    tighten : float, optional
        Call `Model.tighten` with this tolerance in each cell.
    jobs : int, optional
        The number of worker processes. By default there is one for each core.
    timeout : float, default 3600
        Seconds after which a cell's process is killed. The cell then has the status "timeout".
    scheduler : str, optional
        The address of a Dask scheduler, such as "tcp://HOST:8786", to solve on its cluster.
    depends : list of str or path, optional
        Files that the model reads through a C library or another program, where lmigen cannot see it.
    plot : {"png", "svg", "pdf"}, optional
        Also write a plot in this format. It needs matplotlib.
    show : str, optional
        The result to plot. By default it is the first scalar output, or else the objective.
    progress : bool, default True
        Whether to show progress on standard error.

    Returns
    -------
    Sweep
        The table, with a row for each cell. A cell that fails raises no error: its row says why.

    Examples
    --------
    >>> from pathlib import Path
    >>> import lmigen
    >>> _ = Path("lag.py").write_text('''
    ... from lmigen import Model, block
    ... def model(pole=1.0):
    ...     m = Model("lag")  # the peak gain of 1 / (s + pole)
    ...     p, gamma = m.scalar("p"), m.scalar("gamma")
    ...     m.negative(block([[-2 * pole * p, p, 1], [p, -gamma, 0], [1, 0, -gamma]]))
    ...     m.minimize(gamma)
    ...     m.output("gamma", gamma)
    ...     return m
    ... ''')
    >>> table = lmigen.sweep("lag.py", {"pole": [1, 2, 4]}, jobs=1, progress=False)
    >>> [(row["pole"], row["status"], round(row["gamma"], 2)) for row in table.rows]
    [(1.0, 'certified', 1.0), (2.0, 'certified', 0.5), (4.0, 'certified', 0.25)]
    >>> table.path.as_posix()
    'generated/lag/sweep.csv'
    """
    _check_arguments(model, jobs, timeout, scheduler, plot)
    fixed = dict(settings or {})
    wanted = list_cells(grid or {}, cells, fixed)
    file, inputs = Path(model), _declared_inputs(depends)
    with ExitStack() as stack:
        report = Progress(progress)
        pool = stack.enter_context(closing(Pool(min(jobs or usable_cores(), len(wanted)), timeout)))
        found = pool.run(
            partial(identify_cells, file, wanted, solver, time_limit, tighten),
            max(timeout, _LEAST_SETUP_SECONDS),
        )
        if found.failure:
            cause = "" if found.failure == "error" else f"{file} could not be loaded. "
            raise LmigenError(cause + found.message)
        inputs |= found.inputs | _declared_inputs([file.resolve()])
        runner: Runner = pool
        if scheduler:
            runner = stack.enter_context(closing(Cluster(scheduler, pool, inputs, report.say)))
        folder = Path(output) if output is not None else _default_folder(pool, Job(file, fixed, solver))
        store = stack.enter_context(closing(Store(folder, inputs)))
        run = _Run(store, {key: labels for key, (_, labels) in found.value.items()}, report)
        to_solve = {
            key: Job(file, wanted[i], solver, time_limit, tighten) for key, (i, _) in found.value.items()
        }
        table = run.finish(runner, to_solve)
        if plot:
            store.write_plot(plot, figure_bytes(table.plot(show), plot))
        return table


class _Run:
    """The cells of one sweep, by their keys, and the results so far."""

    def __init__(self, store: Store, labels: dict[str, Cell], report: Progress) -> None:
        self._store, self._labels, self._report = store, labels, report
        self._results = {key: result for key in labels if (result := store.find(key))}
        self._failures = 0

    def finish(self, runner: Runner, jobs: Mapping[str, Job]) -> Sweep:
        if kept := self._store.begin(self._table()):
            self._report.say(f"The earlier table is of other settings or files. It is kept as {kept}.")
        left = {key: job for key, job in jobs.items() if key not in self._results}
        self._report.say(f"{len(jobs)} cells: {len(self._results)} finished earlier, {len(left)} to solve")
        self._report.start(len(jobs), len(self._results))
        try:
            with closing(self._report):
                self._solve(runner, left)
        except BaseException:
            with suppress(LmigenError):
                self._store.write_table(self._table())
            finished = len(self._results) - self._failures
            self._report.say(f"{finished} of {len(jobs)} cells are kept. Run the sweep again to go on.")
            raise
        table = self._table()
        self._store.write_table(table)
        return table

    def _solve(self, runner: Runner, jobs: Mapping[str, Job]) -> None:
        written, next_write = len(self._results), 0.0
        for batch in as_they_finish(runner, jobs):
            for key, reply in batch:
                self._record(key, reply)
            self._report.advance(len(batch), self._failures)
            start = time.monotonic()
            if len(self._results) > written and start > next_write:
                with suppress(LmigenError):  # a spreadsheet may have it locked; the last write reports that
                    self._store.write_table(self._table())
                written, next_write = len(self._results), start + max(1, 30 * (time.monotonic() - start))

    def _record(self, key: str, reply: Reply) -> None:
        if not reply.failure:
            self._store.add(key, reply.inputs, reply.value)
            self._results[key] = reply.value
            return
        self._results[key] = {"status": reply.failure, "message": reply.message}
        self._failures += 1
        if self._failures <= _MOST_FAILURES_SHOWN:
            cell = ", ".join(f"{name}={setting_text(value)}" for name, value in self._labels[key].items())
            self._report.say(f"{reply.failure} at {cell}: {reply.message}")

    def _table(self) -> Sweep:
        pending = {"status": PENDING}
        cells = ((labels, self._results.get(key, pending)) for key, labels in self._labels.items())
        return tabulate(cells, self._store.folder / TABLE)


def _check_arguments(model: Any, jobs: Any, timeout: Any, scheduler: Any, plot: Any) -> None:
    if inside_worker():
        raise LmigenError(
            "The model file starts a sweep when it is loaded. Move that call to another file, or put it "
            'under `if __name__ == "__main__":`.'
        )
    if not isinstance(model, str | os.PathLike):
        raise LmigenError(
            f"A sweep takes the path of a model file, but got {model!r:.60}. Save `def model(...)` in a "
            "file; in a notebook, start its cell with %%writefile my_model.py."
        )
    if jobs is not None and not (isinstance(jobs, numbers.Integral) and 1 <= int(jobs) <= MOST_AT_ONCE):
        raise LmigenError(f"jobs must be a whole number from 1 to {MOST_AT_ONCE}, but got {jobs!r}.")
    if not (isinstance(timeout, numbers.Real) and float(timeout) > 0):
        raise LmigenError(f"timeout must be a positive number of seconds or inf, but got {timeout!r}.")
    if scheduler is not None and not (isinstance(scheduler, str) and scheduler.strip()):
        raise LmigenError(f"scheduler must be an address such as tcp://HOST:8786, but got {scheduler!r}.")
    if plot is not None:
        if plot not in FORMATS:
            raise LmigenError(f"plot must be one of {', '.join(FORMATS)}, but got {plot!r}.")
        plot_style()  # if matplotlib is missing, say so now and not after the sweep


def _declared_inputs(paths: Iterable[PathLike]) -> Inputs:
    listed = [paths] if isinstance(paths, str | os.PathLike) else paths
    inputs = {path: digest(path) for path in map(os.path.abspath, listed)}
    for path, found in inputs.items():
        if found == ABSENT:
            raise LmigenError(f"The sweep depends on {path}, which is not a file that can be read.")
    return inputs


def _default_folder(pool: Pool, job: Job) -> Path:
    """Where `lmigen build` would write, with the fixed settings."""
    name = pool.run(partial(model_name, job), pool.timeout).value
    return Path("generated", file_stem(name or job.model.stem))
