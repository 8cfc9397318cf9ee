"""lmigen new"""

import ast
from argparse import ArgumentParser, Namespace
from pathlib import Path

from lmigen.errors import LmigenError
from lmigen.resources import shipped_folder


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("example", nargs="?", metavar="EXAMPLE", help="leave out to list the examples")


def run(arguments: Namespace) -> int:
    examples = {path.stem: path for path in sorted(shipped_folder("models").glob("*.py"))}
    if arguments.example is None:
        width = max(map(len, examples))
        for name, path in examples.items():
            summary = ast.get_docstring(ast.parse(path.read_text(encoding="utf-8"))) or ""
            print(f"{name:<{width}}  {summary.splitlines()[0]}")
        return 0
    name = arguments.example.removesuffix(".py")
    if name not in examples:
        raise LmigenError(f"There is no example {name!r}. Choose from: {', '.join(examples)}.")
    target = Path(f"{name}.py")
    try:
        with target.open("xb") as file:
            file.write(examples[name].read_bytes())
    except FileExistsError:
        raise LmigenError(f"{target} exists already, and was left as it is. Move it away first.") from None
    except OSError as error:
        raise LmigenError(
            f"Cannot write {target}: {error.strerror}. Change to a folder you may write in."
        ) from None
    print(f"Wrote {target}. Next: lmigen build {target}")
    return 0
