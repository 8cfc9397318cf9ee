"""The arguments that several commands share."""

from __future__ import annotations

from argparse import ArgumentParser, Namespace
from pathlib import Path
from typing import TYPE_CHECKING

from lmigen.emit.names import file_stem

if TYPE_CHECKING:
    from lmigen.files.model_file import LoadedModel
    from lmigen.model import Model
    from lmigen.results.result import Result


def add_model(parser: ArgumentParser) -> None:
    parser.add_argument("model", metavar="MODEL", help="a Python file that defines model(**settings)")
    parser.add_argument(
        "--set", action="append", default=[], metavar="NAME=VALUE", help="change a setting; may be repeated"
    )


def add_folder(parser: ArgumentParser) -> None:
    parser.add_argument("-o", "--output", metavar="DIR", type=Path, help="default: generated/<model name>")


def add_solver(parser: ArgumentParser) -> None:
    parser.add_argument("--solver", metavar="NAME", help="BUILTIN (default), or an SDP solver of cvxpy's")
    parser.add_argument(
        "--time-limit", type=float, metavar="SECONDS", help="stop then, with the best certified point so far"
    )


def add_json(parser: ArgumentParser) -> None:
    parser.add_argument("--json", action="store_true", help="print one JSON object and nothing else")


def loaded_model(arguments: Namespace) -> LoadedModel:
    from lmigen.files.settings import parse_settings
    from lmigen.model import open_model

    return open_model(arguments.model, parse_settings(arguments.set))


def solved(model: Model, arguments: Namespace) -> Result:
    return model.solve(arguments.solver, time_limit=arguments.time_limit)


def output_folder(arguments: Namespace, model_name: str) -> Path:
    return arguments.output or Path("generated", file_stem(model_name))


def add_precision(parser: ArgumentParser) -> None:
    parser.add_argument("--precision", choices=["double", "float32"], default="double", help="of the C")
