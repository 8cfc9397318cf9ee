"""The main job: from a model file to a certified result and its files."""

import os
from collections.abc import Mapping
from dataclasses import dataclass, field

from lmigen.emit.c import c_files
from lmigen.emit.c.text import checked_prefix
from lmigen.emit.script import script_files
from lmigen.errors import LmigenError
from lmigen.files.model_file import LoadedModel, load_model
from lmigen.language.law.record import BoundLaw
from lmigen.model import Model
from lmigen.result import Result
from lmigen.rounding import BrokenByRounding, rounded_law
from lmigen.stored import result_text


@dataclass(frozen=True)
class Build:
    result: Result
    design: dict[str, str | bytes]  # the script and result.json
    law: BoundLaw | None = None
    c: dict[str, str] = field(default_factory=dict)
    refusal: str = ""  # why a solved model with a law got no C

    @property
    def files(self) -> dict[str, str | bytes]:
        return {**self.design, **self.c}


def open_model(path: str | os.PathLike[str], settings: Mapping[str, object]) -> LoadedModel:
    loaded = load_model(path, settings)
    if not isinstance(loaded.model, Model):
        kind = "None" if loaded.model is None else f"a {type(loaded.model).__name__}"
        raise LmigenError(f"model() in {path} returned {kind}, and not a Model. End it with `return m`.")
    loaded.model.description = loaded.model.description or loaded.description
    return loaded


def build(
    model: Model,
    settings: Mapping[str, object],
    solver: str | None = None,
    precision: str = "double",
    prefix: str | None = None,
    time_limit: float | None = None,
) -> Build:
    """Writes nothing, so that a failure or an interruption leaves the previous build whole."""
    if model._law is None and (precision != "double" or prefix is not None):
        raise LmigenError(f"{model.name!r} has no update law, so there is no C. State one with m.law().")
    if prefix is not None:
        checked_prefix(prefix)
    files = script_files(model._expansion())
    result = model.solve(solver, time_limit=time_limit)
    files["result.json"] = result_text(result, settings)
    if model._law is None or not result.solved:
        return Build(result, files)
    try:
        law = rounded_law(model, result, precision)
    except BrokenByRounding as refusal:
        return Build(result, files, refusal=str(refusal))
    return Build(result, files, law, c_files(law, model.name, prefix))
