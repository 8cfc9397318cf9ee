"""lmigen build"""

from argparse import ArgumentParser, Namespace

from lmigen.cli import options


def add_arguments(parser: ArgumentParser) -> None:
    options.add_model(parser)
    options.add_folder(parser)
    options.add_solver(parser)
    options.add_json(parser)


def run(arguments: Namespace) -> int:
    from lmigen.build import build
    from lmigen.files.writer import write_files
    from lmigen.runtime.command import report

    loaded = options.loaded_model(arguments)
    folder = options.output_folder(arguments, loaded.model.name)
    built = build(loaded.model, loaded.settings, arguments.solver)
    # Whatever lmigen wrote here before belongs to an older result.
    write_files(folder, built.files, remove=["*"])
    code = report(built.result, arguments.json)
    if not arguments.json:
        print(f"files      {folder}: {', '.join(sorted(built.files))}")
    return code
