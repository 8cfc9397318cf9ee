"""lmigen build"""

import sys
from argparse import ArgumentParser, Namespace

from lmigen.cli import options
from lmigen.errors import LmigenError


def add_arguments(parser: ArgumentParser) -> None:
    options.add_model(parser)
    options.add_folder(parser)
    options.add_solver(parser)
    options.add_precision(parser)
    parser.add_argument(
        "--prefix", metavar="NAME", help="starts every name in the C (default: the model's name)"
    )
    parser.add_argument(
        "--peak",
        action="append",
        metavar="NAME=VALUE",
        help="the largest size of an input of the law; give one for each, to prove a bound on round-off",
    )
    parser.add_argument("--report", action="store_true", help="also simulate the law, and write report.html")
    options.add_json(parser)


def run(arguments: Namespace) -> int:
    from lmigen.deployment.build import build
    from lmigen.files.writer import write_files
    from lmigen.runtime.command import report
    from lmigen.runtime.solution import labelled

    loaded = options.loaded_model(arguments)
    folder = options.output_folder(arguments, loaded.model.name)
    choices = arguments.solver, arguments.precision, arguments.prefix, arguments.time_limit
    peaks = _peaks(arguments.peak) if arguments.peak else None
    built = build(loaded.model.specification(), loaded.settings, *choices, peaks)
    files, deployment, page = dict(built.files), built.deployment, None
    notes = [("rounding", deployment.drift)] if deployment and deployment.drift else []
    if built.result.specification.refusal and not built.refusal:
        notes.append(("no C", built.result.specification.refusal))
    if arguments.report:
        from lmigen.deployment.report import design_report

        page = design_report(built, loaded.settings)
        files["report.html"] = page.html
        notes = list(page.remarks)
    if deployment and deployment.law.roundoff:
        notes.insert(0, ("round-off", deployment.law.roundoff))
    # Whatever lmigen wrote here before belongs to an older result.
    write_files(folder, files, remove=["*"])
    code = report(built.result, arguments.json)
    remarks = sys.stderr if arguments.json else sys.stdout
    if deployment and not deployment.guarantee.startswith(built.result.guarantee):
        print(labelled("in the C", deployment.guarantee), file=remarks)
    for label, text in notes:
        print(labelled(label, text), file=remarks)
    if not arguments.json:
        print(labelled("files", f"{folder}: {', '.join(files)}"))
    if built.refusal:
        print(f"No C was written. {built.refusal}", file=sys.stderr)
        return 1
    return 1 if page and not page.passed else code


def _peaks(pairs: list[str]) -> dict[str, list[float]]:
    peaks = {}
    for pair in pairs:
        name, _, numbers = pair.rpartition("=")
        if name in peaks:
            raise LmigenError(f"--peak gives {name!r} twice. Give each input once.")
        try:
            peaks[name] = [float(number) for number in numbers.strip("[]()").split(",")]
        except ValueError:
            name = ""
        if not name:
            raise LmigenError(
                f"Cannot read --peak {pair}. Write it as u=2.5, or x=1,0.5 for each entry of x."
            )
    return peaks
