"""lmigen generate"""

from argparse import ArgumentParser, Namespace

from lmigen.cli import options


def add_arguments(parser: ArgumentParser) -> None:
    options.add_model(parser)
    options.add_folder(parser)


def run(arguments: Namespace) -> int:
    from lmigen.emit.script import script_files
    from lmigen.files.writer import write_files

    model = options.loaded_model(arguments).model
    files, folder = script_files(model._expansion()), options.output_folder(arguments, model.name)
    write_files(folder, files, remove=["solve.npz"])
    print(f"Wrote {', '.join(str(folder / name) for name in files)}")
    return 0
