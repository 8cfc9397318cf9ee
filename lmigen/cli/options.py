"""The arguments that several commands share."""

from __future__ import annotations

from argparse import ArgumentParser, Namespace
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any

from lmigen.emit.names import file_stem
from lmigen.errors import LmigenError

if TYPE_CHECKING:
    from lmigen.files.model_file import LoadedModel
    from lmigen.model import Model
    from lmigen.results.result import Result


def add_model(parser: ArgumentParser) -> None:
    parser.add_argument("model", metavar="MODEL", help="a Python file that defines model(**settings)")
    parser.add_argument(
        "--set", action="append", default=[], metavar="NAME=VALUE", help="change a setting; may be repeated"
    )


def add_tighten(parser: ArgumentParser) -> None:
    about = "halve the parameter set until the objective is within this share of its best (1e-3)"
    parser.add_argument("--tighten", type=float, nargs="?", const=1e-3, metavar="TOLERANCE", help=about)


def add_folder(parser: ArgumentParser) -> None:
    parser.add_argument("-o", "--output", metavar="DIR", type=Path, help="default: generated/<model name>")


def add_solver(parser: ArgumentParser) -> None:
    parser.add_argument("--solver", metavar="NAME", help="BUILTIN (default), or an SDP solver of cvxpy's")
    parser.add_argument(
        "--time-limit", type=float, metavar="SECONDS", help="stop then, with the best certified point so far"
    )
    add_tighten(parser)


def add_json(parser: ArgumentParser) -> None:
    parser.add_argument("--json", action="store_true", help="print one JSON object and nothing else")


def loaded_model(arguments: Namespace, result: Mapping[str, Any] | None = None) -> LoadedModel:
    """A design that solves to find its own cells takes them from the `result`, if there is one."""
    from lmigen.files.settings import parse_settings
    from lmigen.model import open_model
    from lmigen.results.stored import recalling

    with recalling(lambda name: result):
        return _tightened(open_model(arguments.model, parse_settings(arguments.set)), arguments)


def model_as_built(arguments: Namespace) -> LoadedModel:
    """As `loaded_model`, with the result in the model's output folder, if that belongs to it."""
    from lmigen.audit.matching import stored_point
    from lmigen.files.settings import parse_settings
    from lmigen.model import open_model
    from lmigen.results.stored import read_result, recalling

    recalled = []

    def built(name: str) -> Mapping[str, Any] | None:
        for folder in (output_folder(arguments, name), Path("generated", file_stem(name))):
            with suppress(LmigenError):
                recalled.append(read_result(folder))
                return recalled[-1]
        return None

    with recalling(built):
        loaded = open_model(arguments.model, parse_settings(arguments.set))
    try:
        for record in recalled:
            stored_point(loaded.model.specification().expansion, loaded.settings, record)
    except LmigenError:
        return loaded_model(arguments)
    return _tightened(loaded, arguments)


def _tightened(loaded: LoadedModel, arguments: Namespace) -> LoadedModel:
    if getattr(arguments, "tighten", None) is not None:
        own = loaded.model.specification().expansion.tightening
        loaded.model.tighten(arguments.tighten, *(own[1:] if own else ()))
    return loaded


def solved(model: Model, arguments: Namespace) -> Result:
    return model.solve(arguments.solver, time_limit=arguments.time_limit)


def output_folder(arguments: Namespace, model_name: str) -> Path:
    return arguments.output or Path("generated", file_stem(model_name))


def add_precision(parser: ArgumentParser) -> None:
    parser.add_argument("--precision", choices=["double", "float32"], default="double", help="of the C")
