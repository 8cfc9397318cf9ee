"""lmigen build"""

import sys
from argparse import ArgumentParser, Namespace

from lmigen.cli import options


def add_arguments(parser: ArgumentParser) -> None:
    options.add_model(parser)
    options.add_folder(parser)
    options.add_solver(parser)
    options.add_precision(parser)
    parser.add_argument(
        "--prefix", metavar="NAME", help="starts every name in the C (default: the model's name)"
    )
    parser.add_argument("--report", action="store_true", help="also simulate the law, and write report.html")
    options.add_json(parser)


def run(arguments: Namespace) -> int:
    from lmigen.build import Build, build
    from lmigen.files.writer import write_files
    from lmigen.rounding import BrokenByRounding
    from lmigen.runtime.command import report
    from lmigen.runtime.solution import labelled

    loaded = options.loaded_model(arguments)
    folder = options.output_folder(arguments, loaded.model.name)
    built = build(
        loaded.model,
        loaded.settings,
        arguments.solver,
        arguments.precision,
        arguments.prefix,
        arguments.time_limit,
    )
    page, notes = None, []
    if built.law and built.law.precision == "float32" and loaded.model._loop:
        from lmigen.studies.simulation.driver import rounding_remark

        try:
            notes = [("rounding", rounding_remark(loaded.model, built.result, built.law))]
        except BrokenByRounding as refusal:
            built = Build(built.result, built.design, refusal=str(refusal))
    files = built.files
    if arguments.report:
        from lmigen.studies.report import design_report

        page = design_report(loaded.model, built, loaded.settings)
        files["report.html"] = page.html
        notes = list(page.remarks)
    # Whatever lmigen wrote here before belongs to an older result.
    write_files(folder, files, remove=["*"])
    code = report(built.result, arguments.json)
    remarks = sys.stderr if arguments.json else sys.stdout
    if built.law and not built.law.guarantee.startswith(built.result.guarantee):
        print(labelled("in the C", built.law.guarantee), file=remarks)
    for label, text in notes:
        print(labelled(label, text), file=remarks)
    if not arguments.json:
        print(labelled("files", f"{folder}: {', '.join(files)}"))
    if built.refusal:
        print(f"No C was written. {built.refusal}", file=sys.stderr)
        return 1
    return 1 if page and not page.passed else code
