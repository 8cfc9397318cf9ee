"""CSV: read as spreadsheets and loggers save it, and written so that text stays text."""

from __future__ import annotations

import numbers
import os
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from lmigen.errors import LmigenError
from lmigen.files.layout import (
    NUMBER,
    SETTLE_IT,
    Row,
    data_rows,
    find_delimiter,
    find_header,
    holds_numbers,
    split_rows,
    used_width,
    without_row_ends,
)
from lmigen.files.text import UnknownCodePage, read_text, suggest

TABLE_SUFFIXES = (".csv", ".tsv", ".txt")

_MAYBE_THOUSANDS = re.compile(r"[-+−]?[1-9]\d{0,2}[.,]\d{3}")
# What a spreadsheet would turn into a formula, a number or a date, or what would be read back as a comment.
_NEEDS_APOSTROPHE = re.compile(r"[\t\r]|\s*([-−=+@'#%]|[.,]?\d)")


@dataclass(frozen=True)
class Table:
    """The cells of a CSV file. `names` is empty if it has no header. A column is a name or an index."""

    path: Path
    names: tuple[str, ...]
    width: int
    _rows: list[Row]
    _delimiter: str
    _decimal: str | None
    _undecoded: UnknownCodePage | None

    def __len__(self) -> int:
        return len(self._rows)

    @property
    def lines(self) -> list[int]:
        """Each row's line in the file, for messages."""
        return [row.line for row in self._rows]

    def text(self, column: str | int) -> list[str]:
        index = self._index(column)
        cells = [_without_apostrophe(row.cells[index]) for row in self._rows]
        self._check_decoded(cells)
        return cells

    def numbers(self, column: str | int, *, blank: float | None = None) -> np.ndarray:
        """A column as floats. An empty cell is an error, unless `blank` gives it a value."""
        return self._numbers([self._index(column)], blank)[:, 0]

    def matrix(self) -> np.ndarray:
        return self._numbers(range(self.width), None)

    def _index(self, column: str | int) -> int:
        if isinstance(column, int):
            return column
        if not self.names:
            raise LmigenError(
                f"{self.path} has no header. Add a first line that names the column {column!r}."
            )
        if column not in self.names:
            self._check_decoded(self.names)
            raise LmigenError(
                f"{self.path} has no column {column!r}. {suggest(column, self.names, 'columns')}"
            )
        if self.names.count(column) > 1:
            raise LmigenError(f"{self.path} has more than one column named {column!r}. Rename the others.")
        return self.names.index(column)

    def _check_decoded(self, cells: Iterable[str]) -> None:
        if self._undecoded and any("\ufffd" in cell for cell in cells):
            raise self._undecoded

    def _numbers(self, columns: Sequence[int], blank: float | None) -> np.ndarray:
        values = np.empty((len(self._rows), len(columns)))
        marked: dict[str, list[tuple[int, str]]] = {".": [], ",": []}
        for i, row in enumerate(self._rows):
            for j, column in enumerate(columns):
                cell = row.cells[column].strip()
                if NUMBER.fullmatch(cell):
                    values[i, j] = float(cell.replace(",", ".").replace("−", "-"))
                    if "." in cell or "," in cell:
                        marked["." if "." in cell else ","].append((row.line, cell))
                elif cell or blank is None:
                    raise self._not_a_number(row, column)
                else:
                    values[i, j] = blank
        for mark, cells in marked.items():
            self._check_decimal_mark(mark, cells, marked["," if mark == "." else "."])
        return values

    def _not_a_number(self, row: Row, column: int) -> LmigenError:
        cell = row.cells[column].strip()
        self._check_decoded([cell])
        place = f"{self.path}:{row.line}: column {repr(self.names[column]) if self.names else column + 1}"
        if not cell:
            return LmigenError(f"{place} is empty. Fill it in, or delete the row.")
        fix = (
            "Write plain numbers, with no units, dates or thousands separators."
            if holds_numbers(row)
            else "If this line is not data, delete it. A title above the header can start with #."
        )
        return LmigenError(f"{place} holds {cell!r}, which is not a number. {fix}")

    def _check_decimal_mark(
        self, mark: str, cells: list[tuple[int, str]], others: list[tuple[int, str]]
    ) -> None:
        """Refuse cells in which `mark` may separate thousands: 1.234 is a thousand times more in Berlin."""
        if not cells or mark == self._decimal:
            return
        line, cell = cells[0]
        if self._decimal:
            raise LmigenError(
                f"{self.path}:{line}: {cell!r} has a {mark!r}, but the decimal mark is {self._decimal!r}. "
                "Remove any thousands separators."
            )
        if others:
            raise LmigenError(
                f"{self.path}:{line}: {cell!r} and {others[0][1]!r} on line {others[0][0]} have different "
                "decimal marks. Use one mark, and no thousands separators."
            )
        if all(_MAYBE_THOUSANDS.fullmatch(each) for _, each in cells) and self._likely_marks() != {mark}:
            raise LmigenError(
                f"{self.path}:{line}: the {mark!r} in {cell!r} may mark decimals or thousands. {SETTLE_IT}"
            )

    def _likely_marks(self) -> set[str]:
        """The decimal marks that some cell proves, or else the one that goes with the delimiter."""
        cells = (cell for row in self._rows for cell in row.filled if NUMBER.fullmatch(cell))
        proven = {
            mark for cell in cells if not _MAYBE_THOUSANDS.fullmatch(cell) for mark in ".," if mark in cell
        }
        return proven or {"," if self._delimiter == ";" else "."}


def read_table(path: str | os.PathLike[str], *, decimal: str | None = None) -> Table:
    """Read a CSV file, finding its encoding, delimiter, decimal mark and header. Titles are skipped."""
    if decimal not in (None, ".", ","):
        raise LmigenError(f"decimal must be '.' or ',', but got {decimal!r}.")
    file = Path(path)
    try:
        text, undecoded = read_text(file), None
    except UnknownCodePage as refusal:
        if "\0" in refusal.text:
            raise
        # Numbers are the same in every code page, so only a use of the other text is refused.
        text, undecoded = refusal.text, refusal
    if declared := re.match(r'"?sep=(.)"?(?=[\r\n])', text):
        delimiter, text = declared[1], text[declared.end() :]
    else:
        text = without_row_ends(text)
        delimiter = find_delimiter(file, text, decimal)
    rows = split_rows(file, text, delimiter)
    if not rows:
        raise LmigenError(f"{file} is empty.")
    header, body = find_header(rows)
    body = data_rows(file, header, body, is_ended=text.endswith(("\r", "\n")))
    width = used_width([header] if header else body)
    for row in body:
        if len(row.cells) < width or used_width([row]) > width:
            raise LmigenError(
                f"{file}:{row.line}: this row has {len(row.cells)} cell(s), not {width}. "
                "Make the rows equally long. With decimal commas, use semicolons between the cells."
            )
    names = tuple(_without_apostrophe(cell.strip()) for cell in header.cells[:width]) if header else ()
    return Table(file, names, width, body, delimiter, decimal, undecoded)


def format_table(names: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    """CSV text that `read_table` reads back whole. None is an empty cell, and floats keep every digit."""
    text = "".join(",".join(map(_format_cell, row)) + "\n" for row in [names, *rows])
    # Without the byte-order mark, Excel reads UTF-8 in a legacy code page.
    return text if text.isascii() else "\ufeff" + text


def _format_cell(value: object) -> str:
    if value is None:
        return ""
    if isinstance(value, numbers.Real):
        return str(value if isinstance(value, numbers.Integral) else float(value))
    text = str(value)
    if _needs_apostrophe(text):
        text = "'" + text
    return '"' + text.replace('"', '""') + '"' if re.search(r'[\s,;|"]', text) else text


def _needs_apostrophe(text: str) -> bool:
    return bool(_NEEDS_APOSTROPHE.match(text) or NUMBER.fullmatch(text.strip()))


def _without_apostrophe(cell: str) -> str:
    return cell[1:] if cell.startswith("'") and _needs_apostrophe(cell[1:]) else cell
