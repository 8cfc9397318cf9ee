"""Users' names and text, made safe for generated Python and for file names."""

import keyword
import re
import unicodedata
from collections.abc import Hashable, Iterable

_SPELLED = {"+": " plus ", "-": " minus ", "**": " pow ", "/": " over ", "'": " prime "}


class PythonNames:
    """Gives each key one identifier, as near to its name as Python and the other names allow."""

    def __init__(self, reserved: Iterable[str]) -> None:
        self._taken = {*reserved, *keyword.kwlist, "__debug__"}
        self._names: dict[Hashable, str] = {}

    def __call__(self, key: Hashable, name: str) -> str:
        if key not in self._names:
            stem = identifier(name)
            candidates = (
                stem + ("" if n == 0 else "_" if n == 1 else f"_{n}") for n in range(len(self._taken) + 1)
            )
            self._names[key] = next(candidate for candidate in candidates if candidate not in self._taken)
            self._taken.add(self._names[key])
        return self._names[key]

    def share(self, key: Hashable, name: str) -> None:
        """Give this key the one identifier of all the keys that share the name."""
        self._names[key] = self(("shared", name), name)


def identifier(name: str) -> str:
    # Python itself compares identifiers in this form.
    text = unicodedata.normalize("NFKC", name)
    if not text.isidentifier():
        for sign, word in _SPELLED.items():
            text = text.replace(sign, word)
        text = "_".join("".join(c if f"_{c}".isidentifier() else " " for c in text).split())[:40]
        text = unicodedata.normalize("NFKC", text if text.isidentifier() else f"x_{text}")
    return text


def printable(text: str) -> str:
    """On one line, with control characters spelled out."""
    return "".join(c if c.isprintable() else ascii(c)[1:-1] for c in text)


def docstring_text(text: str) -> str:
    lines = (printable(line).replace("\\", "\\\\").replace('"', '\\"') for line in text.split("\n"))
    return "\n".join(line.rstrip() for line in lines)


def file_stem(name: str) -> str:
    return re.sub(r"[^\w-]+", "_", name).strip("_-")[:80] or "model"
