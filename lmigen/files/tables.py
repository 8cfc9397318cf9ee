"""CSV: read as spreadsheets and loggers save it, and written so that text stays text."""

from __future__ import annotations

import csv
import io
import numbers
import os
import re
import warnings
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np

from lmigen.errors import LmigenError
from lmigen.files.text import read_text, suggest

TABLE_SUFFIXES = (".csv", ".tsv", ".txt")

_NUMBER = re.compile(
    r"[-+−]?((\d+([.,]\d*)?|[.,]\d+)(e[-+−]?\d+)?|inf|infinity|nan)", re.IGNORECASE | re.ASCII
)
# Also a mistyped or missing number, which must be reported and not skipped as a title.
_MEANT_AS_NUMBER = re.compile(r"\(?[-+−–]?[$€£]?[.,]?\d(?!.*[^\W\d]{3}).*|#[A-Z/0]+[!?]?|(?i:n/a|null)|NA|-")
_MAYBE_THOUSANDS = re.compile(r"[-+−]?[1-9]\d{0,2}[.,]\d{3}")
_MAYBE_DECIMAL_COMMA = re.compile(r"[-+−]?\d+(,\d+([eE][-+]?\d+)?)?")
_QUOTED = re.compile(r'"[^"]*"')
# What a spreadsheet would turn into a formula, a number or a date, or what would be read back as a comment.
_NEEDS_APOSTROPHE = re.compile(r"[\t\r]|\s*([-−=+@'#%]|[.,]?\d)")
_SETTLE_IT = "Save it with decimal points and no thousands separators, or pass decimal='.' or decimal=','."


class _Row(NamedTuple):
    line: int
    cells: list[str]

    @property
    def filled(self) -> list[str]:
        return [cell.strip() for cell in self.cells if cell.strip()]


@dataclass(frozen=True)
class Table:
    """The cells of a CSV file. `names` is empty if it has no header. A column is a name or an index."""

    path: Path
    names: tuple[str, ...]
    width: int
    _rows: list[_Row]
    _delimiter: str
    _decimal: str | None

    def __len__(self) -> int:
        return len(self._rows)

    @property
    def lines(self) -> list[int]:
        """Each row's line in the file, for messages."""
        return [row.line for row in self._rows]

    def text(self, column: str | int) -> list[str]:
        index = self._index(column)
        return [_without_apostrophe(row.cells[index]) for row in self._rows]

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
            raise LmigenError(
                f"{self.path} has no column {column!r}. {suggest(column, self.names, 'columns')}"
            )
        if self.names.count(column) > 1:
            raise LmigenError(f"{self.path} has more than one column named {column!r}. Rename the others.")
        return self.names.index(column)

    def _numbers(self, columns: Sequence[int], blank: float | None) -> np.ndarray:
        values = np.empty((len(self._rows), len(columns)))
        marked: dict[str, list[tuple[int, str]]] = {".": [], ",": []}
        for i, row in enumerate(self._rows):
            for j, column in enumerate(columns):
                cell = row.cells[column].strip()
                if _NUMBER.fullmatch(cell):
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

    def _not_a_number(self, row: _Row, column: int) -> LmigenError:
        cell = row.cells[column].strip()
        place = f"{self.path}:{row.line}: column {repr(self.names[column]) if self.names else column + 1}"
        if not cell:
            return LmigenError(f"{place} is empty. Fill it in, or delete the row.")
        fix = (
            "Write plain numbers, with no units, dates or thousands separators."
            if _holds_numbers(row)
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
                f"{self.path}:{line}: the {mark!r} in {cell!r} may mark decimals or thousands. {_SETTLE_IT}"
            )

    def _likely_marks(self) -> set[str]:
        """The decimal marks that some cell proves, or else the one that goes with the delimiter."""
        cells = (cell for row in self._rows for cell in row.filled if _NUMBER.fullmatch(cell))
        proven = {
            mark for cell in cells if not _MAYBE_THOUSANDS.fullmatch(cell) for mark in ".," if mark in cell
        }
        return proven or {"," if self._delimiter == ";" else "."}


def read_table(path: str | os.PathLike[str], *, decimal: str | None = None) -> Table:
    """Read a CSV file, finding its encoding, delimiter, decimal mark and header. Titles are skipped."""
    if decimal not in (None, ".", ","):
        raise LmigenError(f"decimal must be '.' or ',', but got {decimal!r}.")
    file = Path(path)
    text = read_text(file)
    if declared := re.match(r'"?sep=(.)"?(?=[\r\n])', text):
        delimiter, text = declared[1], text[declared.end() :]
    else:
        delimiter = _find_delimiter(file, text, decimal)
    rows = _split(file, text, delimiter)
    if not rows:
        raise LmigenError(f"{file} is empty.")
    header, body = _find_header(rows)
    width = _used_width([header] if header else body)
    for row in body:
        if len(row.cells) < width or _used_width([row]) > width:
            raise LmigenError(
                f"{file}:{row.line}: this row has {len(row.cells)} cell(s), not {width}. "
                "Make the rows equally long. With decimal commas, use semicolons between the cells."
            )
    names = tuple(_without_apostrophe(cell.strip()) for cell in header.cells[:width]) if header else ()
    return Table(file, names, width, body, delimiter, decimal)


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
    return bool(_NEEDS_APOSTROPHE.match(text) or _NUMBER.fullmatch(text.strip()))


def _without_apostrophe(cell: str) -> str:
    return cell[1:] if cell.startswith("'") and _needs_apostrophe(cell[1:]) else cell


def _is_numeric(cell: str) -> bool:
    return bool(_NUMBER.fullmatch(cell) or _MEANT_AS_NUMBER.fullmatch(cell))


def _holds_numbers(row: _Row) -> bool:
    return any(map(_is_numeric, row.filled))


def _is_comment(text: str) -> bool:
    return text.startswith(("#", "%", "//")) and not _is_numeric(re.split("[,;\t]", text)[0])


def _used_width(rows: list[_Row]) -> int:
    """Spreadsheets pad rows with empty cells, which do not count."""
    return max((i + 1 for row in rows for i, cell in enumerate(row.cells) if cell.strip()), default=0)


def _find_delimiter(path: Path, text: str, decimal: str | None) -> str:
    """The one that splits most lines alike. A file of one column gets a character that no text contains."""
    lines = [line for line in re.split(r"[\r\n]+", _QUOTED.sub("q", text)) if line.strip()]
    lines = [line for line in lines if not _is_comment(line)]

    def agreeing_lines(delimiter: str) -> int:
        counts = Counter(line.count(delimiter) for line in lines if delimiter in line)
        # A title alone may hold any character.
        return max(counts.values()) if counts and (counts.total() > 1 or delimiter in lines[-1]) else 0

    # Where another delimiter fits as well as the comma, the commas are decimal.
    best = max("\t;|,", key=agreeing_lines)
    if not agreeing_lines(best):
        words = lines[-1].split() if lines else []
        return " " if len(words) > 1 and all(map(_NUMBER.fullmatch, words)) else "\0"
    if best == "," and decimal != "." and _is_one_column(path, [line.strip() for line in lines], decimal):
        return "\0"
    return best


def _is_one_column(path: Path, lines: list[str], decimal: str | None) -> bool:
    """Whether lines such as 0,5 are numbers with a decimal comma, and not pairs of whole numbers."""
    start = next((i for i, line in enumerate(lines) if _MAYBE_DECIMAL_COMMA.fullmatch(line)), len(lines))
    above, body = lines[:start], lines[start:]
    if not body or not all(map(_MAYBE_DECIMAL_COMMA.fullmatch, body)):
        return False
    if above and "," in above[-1] and not decimal:
        return False
    if decimal == "," or any(re.search(r",0\d", line) for line in body):
        return True
    example = next((line for line in body if "," in line), body[0])
    doubt = f"{path}: {example!r} may be two numbers, or one with a decimal comma."
    if above or not all("," in line for line in body):
        raise LmigenError(f"{doubt} {_SETTLE_IT}")
    # This is also how a small matrix of whole numbers looks, which is too common to refuse.
    warnings.warn(f"{doubt} It is read as two. Pass decimal='.' or decimal=',' to say which.", stacklevel=2)
    return False


def _split(path: Path, text: str, delimiter: str) -> list[_Row]:
    """The rows that are not blank."""
    csv.field_size_limit(max(csv.field_size_limit(), len(text)))
    lines: Iterable[str] = io.StringIO(text, newline="")
    if delimiter == " ":
        lines = (line.strip() for line in lines)
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=True)
    try:
        rows = [_Row(reader.line_num, cells) for cells in reader]
    except csv.Error as error:
        raise LmigenError(f"{path}:{reader.line_num}: the quotes do not pair up ({error}).") from error
    return [row for row in rows if row.filled]


def _find_header(rows: list[_Row]) -> tuple[_Row | None, list[_Row]]:
    """Part the header, if there is one, and the data from the titles and comments above them."""
    comments = next((i for i, row in enumerate(rows) if not _is_comment(row.filled[0])), len(rows))
    last_comment, rows = rows[comments - 1] if comments else None, rows[comments:]
    if not rows:
        return last_comment, []
    width = Counter(_used_width([row]) for row in reversed(rows)).most_common(1)[0][0]

    def is_title(row: _Row, below: _Row) -> bool:
        if _is_numeric(row.filled[0]):
            return False
        if width == 1 and not _holds_numbers(row):
            # The header is the last line of text above the numbers, unless that may be a value: "about 3".
            header_below = not any(map(_is_numeric, " ".join(below.filled).split()))
            return len(row.filled) == 1 and header_below and _holds_numbers(rows[-1])
        return _used_width([row]) < width

    start = next((i for i in range(len(rows) - 1) if not is_title(rows[i], rows[i + 1])), len(rows) - 1)
    first = rows[start]
    if not _holds_numbers(first):
        return first, rows[start + 1 :]
    if start and len(rows[start - 1].filled) > 1:
        # A header that is too short, as with decimal commas between commas. The caller reports the mismatch.
        return rows[start - 1], rows[start:]
    if last_comment and start == 0:
        # numpy.savetxt writes its header as a comment.
        names = " ".join(last_comment.cells).lstrip("#%/ ").split()
        if len(names) == width > 1 and len(last_comment.filled) >= width:
            return _Row(last_comment.line, names), rows
    return None, rows[start:]
