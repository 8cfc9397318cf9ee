"""The one place where a user's bytes become text."""

from __future__ import annotations

import difflib
import json
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

from lmigen.errors import LmigenError

# Those of Windows, DOS and the classic Mac, in which spreadsheets and loggers still save.
_CODE_PAGES = (*(f"cp{n}" for n in (*range(1250, 1259), 437, 850, 866, 874, 932, 936, 949, 950)), "mac_roman")


class UnknownCodePage(LmigenError):
    """`text` is the file's, with U+FFFD for each byte that could not be read."""

    text: str


def read_bytes(path: Path) -> bytes:
    try:
        return path.read_bytes()
    except OSError as error:
        raise LmigenError(f"Cannot read {path}: {error.strerror}.") from error


def read_text(path: Path, encoding: str | None = None) -> str:
    """The text of a file in UTF-8, -16 or -32, with or without a byte-order mark, or else in `encoding`."""
    data = read_bytes(path)
    detected = json.detect_encoding(data)
    try:
        text = data.decode(encoding if encoding and detected == "utf-8" else detected)
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        refusal = UnknownCodePage(
            f"{path}:{line}: byte {error.object[error.start]:#04x} is not {error.encoding.upper()}, and the "
            "file does not say which code page it uses. Save it as UTF-8 text (in Excel, as 'CSV UTF-8')."
        )
        refusal.text = data.decode(errors="replace")
        raise refusal from error
    if "\0" in text:
        raise LmigenError(f"{path} is not a text file. Save it as UTF-8 text.")
    return text.lstrip("\ufeff")


def as_misread(name: str, path: Path) -> set[str]:
    """How `UnknownCodePage.text` shows this name, if the file holds it in some legacy code page."""
    data, shown = read_bytes(path), set()
    for code_page in _CODE_PAGES:
        with suppress(UnicodeEncodeError):
            if (encoded := name.encode(code_page)) in data:
                shown.add(encoded.decode(errors="replace"))
    return shown


def typing_hint(names: Iterable[str]) -> str:
    """A sentence to add to a message that shows these names."""
    is_misread = any("\ufffd" in name for name in names)
    return " In place of \ufffd, type the character that your editor shows." if is_misread else ""


def suggest(name: str, known: Iterable[str], plural: str) -> str:
    """The sentences that follow "there is no `name`": the closest known name, then all of them."""
    known = list(known)
    by_lower_case = {each.lower(): each for each in known}
    closest = difflib.get_close_matches(name.lower(), by_lower_case, n=1)
    guess = f"Did you mean {by_lower_case[closest[0]]!r}? " if closest else ""
    listed = f"Its {plural} are: {', '.join(known)}." if known else f"It has no {plural}."
    return guess + listed + typing_hint(known)
