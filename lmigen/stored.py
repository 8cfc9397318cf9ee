"""result.json: a result, with the settings and data that it belongs to."""

import json
import math
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from lmigen.errors import LmigenError
from lmigen.expansion.record import Expansion
from lmigen.files.text import read_text
from lmigen.result import Result
from lmigen.version import __version__

FORMAT = "lmigen result"
FORMAT_VERSION = 1
_TYPES = {"model": str, "status": str} | dict.fromkeys(
    ("settings", "outputs", "unknowns", "degrees", "data"), dict
)


def storable(value: Any) -> Any:
    """As strict JSON holds it. Anything else, infinity included, becomes its text."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {str(key): storable(item) for key, item in value.items()}
    if isinstance(value, list | tuple | range):
        return [storable(item) for item in value]
    if value is None or isinstance(value, str | int) or (isinstance(value, float) and math.isfinite(value)):
        return value
    return str(value)


def problem_record(expansion: Expansion) -> dict[str, Any]:
    """What it takes to read the unknowns, and to tell one problem from another."""
    polynomials = (*expansion.knowns, *expansion.unknowns)
    parameters = {
        s.name: {"vertices": s.size, "interval": s.interval, "rates": s.stated_rates}
        for s in expansion.simplexes
    }
    return storable(
        {
            "parameters": parameters,
            "degrees": {
                q.name: {axis.name: degree for axis, degree in q.degrees} for q in polynomials if q.degrees
            },
            "data": {
                k.name: k.floats if k.degrees else k.floats[0] for k in expansion.knowns if not k.is_literal
            },
        }
    )


def result_text(result: Result, settings: Mapping[str, Any]) -> str:
    record = {"format": FORMAT, "format_version": FORMAT_VERSION, "lmigen": __version__}
    record |= {"model": result.expansion.name, "settings": storable(settings)} | result.as_json()
    record |= {"unknowns": storable(result.unknowns)} | problem_record(result.expansion)

    def laid_out(value: Any) -> str:
        """A line for each matrix, where json's own layout has one for each number."""
        if not isinstance(value, dict) or not value:
            return json.dumps(value)
        return "{\n" + ",\n".join(f"    {json.dumps(k)}: {json.dumps(v)}" for k, v in value.items()) + "\n  }"

    return (
        "{\n"
        + ",\n".join(f"  {json.dumps(key)}: {laid_out(value)}" for key, value in record.items())
        + "\n}\n"
    )


def read_result(path: str | os.PathLike[str]) -> dict[str, Any]:
    """The record in a result.json, or in the one inside this folder."""
    file = Path(path) / "result.json" if Path(path).is_dir() else Path(path)
    try:
        record = json.loads(read_text(file))
    except (ValueError, RecursionError) as error:
        raise LmigenError(
            f"{file} is not valid JSON ({error}). Write it again with `lmigen build`."
        ) from None
    if not isinstance(record, dict) or record.get("format") != FORMAT:
        raise LmigenError(
            f"{file} is not a result of lmigen. Pass the result.json that `lmigen build` wrote."
        )
    if record.get("format_version") != FORMAT_VERSION:
        raise LmigenError(
            f"{file} has format version {record.get('format_version')}, and this lmigen reads version "
            f"{FORMAT_VERSION}. Upgrade lmigen."
        )
    for key, kind in _TYPES.items():
        if not isinstance(record.get(key), kind):
            raise LmigenError(
                f"{file} is damaged: its {key!r} is missing or wrong. Write it again with `lmigen build`."
            )
    return record
