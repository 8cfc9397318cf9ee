"""The main job: from a model file to a certified result and its files."""

import os
from collections.abc import Mapping
from dataclasses import dataclass

from lmigen.emit.script import script_files
from lmigen.errors import LmigenError
from lmigen.files.model_file import LoadedModel, load_model
from lmigen.model import Model
from lmigen.result import Result
from lmigen.stored import result_text


@dataclass(frozen=True)
class Build:
    result: Result
    files: dict[str, str | bytes]


def open_model(path: str | os.PathLike[str], settings: Mapping[str, object]) -> LoadedModel:
    loaded = load_model(path, settings)
    if not isinstance(loaded.model, Model):
        raise LmigenError(
            f"model() in {path} returned {loaded.model!r:.60}, and not a Model. End it with `return m`."
        )
    loaded.model.description = loaded.model.description or loaded.description
    return loaded


def build(model: Model, settings: Mapping[str, object], solver: str | None) -> Build:
    """Writes nothing, so that a failure or an interruption leaves the previous build whole."""
    files = script_files(model._expansion())
    result = model.solve(solver)
    files["result.json"] = result_text(result, settings)
    return Build(result, files)
