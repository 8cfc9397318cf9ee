"""A sweep's folder. Each finished cell goes at once into a database, of which sweep.csv is a view."""

from __future__ import annotations

import itertools
import json
import os
import sqlite3
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from lmigen.emit.figures import FORMATS
from lmigen.errors import LmigenError
from lmigen.files.text import read_bytes
from lmigen.files.writer import write_files
from lmigen.sweeps.inputs import Inputs, changed_error, digest, is_listing
from lmigen.sweeps.table import FAILURES, PENDING, Sweep, read_sweep, sweep_text

TABLE = "sweep.csv"
DATABASE = ".lmigen-sweep.db"
_MANIFEST = ".lmigen-sweep-files.json"  # apart from the build's, which clears out its old files
_APPLICATION_ID = int.from_bytes(b"LMIs")
_VERSION = 1


class Store:
    """It holds the folder's lock until it is closed, or its process ends. No cell is ever deleted."""

    def __init__(self, folder: Path, inputs: Inputs) -> None:
        """Every cell depends on `inputs`, and on the files that it reads itself."""
        self.folder = folder
        self._common, self._current = inputs, dict(inputs)
        self._stamps = {path: _stamp(path) for path in inputs}
        with self._explained():
            folder.mkdir(parents=True, exist_ok=True)
            self._database = sqlite3.connect(folder / DATABASE, timeout=0, isolation_level=None)
            try:
                self._lock_and_check()
            except BaseException:
                self.close()
                raise

    def close(self) -> None:
        self._database.close()

    def find(self, key: str) -> dict[str, Any] | None:
        """The cell's result, if it came from files that are still the same."""
        with self._explained():
            query = "SELECT inputs, result FROM cells WHERE key = ? ORDER BY rowid DESC"
            for text, result in self._database.execute(query, [key]).fetchall():
                inputs = json.loads(text)
                same = all(self._digest(path) == found for path, found in inputs.items())
                if same and self._common.keys() <= inputs.keys():
                    return json.loads(result)
        return None

    def add(self, key: str, inputs: Inputs, result: dict[str, Any]) -> None:
        # No worker sees a declared file change. It may be large, so it is hashed again only once touched.
        touched = {path: digest(path) for path, stamp in self._stamps.items() if _stamp(path) != stamp}
        for path, found in (touched | inputs).items():
            if not is_listing(path) and self._current.setdefault(path, found) != found:
                raise changed_error(path)
        with self._explained():
            row = key, json.dumps(self._common | inputs), json.dumps(result)
            self._database.execute("INSERT INTO cells VALUES (?, ?, ?)", row)

    def begin(self, sweep: Sweep) -> Path | None:
        """Write the first table. If the one there has results that it lacks, keep that one and say where."""
        table = self.folder / TABLE
        files: dict[str, str | bytes] = {}
        kept = None
        if table.is_file() and not _is_covered(table, sweep):
            copies = (self.folder / f"sweep.{n}.csv" for n in itertools.count(1))
            old = read_bytes(table)
            kept = next(c for c in copies if not c.exists() or (c.is_file() and read_bytes(c) == old))
            files[kept.name] = old
        self._write(sweep, files)
        return kept

    def write_table(self, sweep: Sweep) -> None:
        self._write(sweep, {})

    def _write(self, sweep: Sweep, files: dict[str, str | bytes]) -> None:
        table, text = self.folder / TABLE, sweep_text(sweep).encode()
        same = table.is_file() and read_bytes(table) == text
        outdated = [] if same else [f"sweep.{each}" for each in FORMATS]
        write_files(self.folder, files | {TABLE: text}, remove=outdated, manifest=_MANIFEST)

    def write_plot(self, file_format: str, content: bytes) -> None:
        write_files(self.folder, {f"sweep.{file_format}": content}, manifest=_MANIFEST)

    def _digest(self, path: str) -> str:
        if path not in self._current:
            self._current[path] = digest(path)
        return self._current[path]

    def _lock_and_check(self) -> None:
        run = self._database.execute
        run("PRAGMA locking_mode = EXCLUSIVE")
        run("BEGIN EXCLUSIVE")
        if not run("SELECT 1 FROM sqlite_master").fetchall():
            run(f"PRAGMA application_id = {_APPLICATION_ID}")
            run(f"PRAGMA user_version = {_VERSION}")
            run("CREATE TABLE cells (key TEXT, inputs TEXT, result TEXT)")
            run("CREATE INDEX by_key ON cells (key)")
        run("COMMIT")
        if run("PRAGMA application_id").fetchone() != (_APPLICATION_ID,):
            raise sqlite3.DatabaseError("lmigen did not write it")
        if run("PRAGMA user_version").fetchone() != (_VERSION,):
            raise LmigenError(
                f"{self.folder / DATABASE} is from a newer lmigen. Upgrade lmigen, or choose another folder."
            )

    @contextmanager
    def _explained(self) -> Iterator[None]:
        try:
            yield
        except (OSError, sqlite3.Error, json.JSONDecodeError) as error:
            if getattr(error, "sqlite_errorname", "") == "SQLITE_BUSY":
                raise LmigenError(
                    f"Another sweep is running in {self.folder}. Wait for it, or choose another folder."
                ) from None
            raise LmigenError(
                f"Cannot keep cells in {self.folder / DATABASE}: {getattr(error, 'strerror', error)}. "
                "Mend that, move the file away, or choose another folder."
            ) from error


def _stamp(path: str) -> tuple[int, int] | None:
    with suppress(OSError):
        status = os.stat(path)
        return status.st_mtime_ns, status.st_size
    return None


def _is_covered(table: Path, sweep: Sweep) -> bool:
    """Whether `sweep` has each finished row of this table."""
    with suppress(LmigenError):
        old = read_sweep(table)
        names = list(old.rows[0])
        new = {tuple(str(row.get(name)) for name in names) for row in sweep.rows}
        finished = (row for row in old.rows if row["status"] not in (*FAILURES, PENDING))
        return all(tuple(map(str, row.values())) in new for row in finished)
    return False
