"""lmigen sweep"""

from argparse import ArgumentParser, Namespace
from collections import Counter

from lmigen.cli import options
from lmigen.emit.figures import FORMATS


def add_arguments(parser: ArgumentParser) -> None:
    options.add_model(parser)
    add = parser.add_argument
    add(
        "--grid",
        action="append",
        default=[],
        metavar="NAME=VALUES",
        help="sweep a setting over a list such as 0,0.5,1 or a range such as 0:0.25:1; may be repeated",
    )
    add("--cells", metavar="FILE", help="a CSV file with a column for each setting and a row for each cell")
    options.add_folder(parser)
    options.add_solver(parser)
    add("--show", metavar="NAME", help="the result to print and plot (default: the first scalar output)")
    add("--plot", nargs="?", const="png", choices=FORMATS, help="also write a plot (default: png)")
    add("-j", "--jobs", type=int, metavar="N", help="worker processes (default: one for each core)")
    add("--timeout", type=float, metavar="SECONDS", help="for each cell (default: 3600)")
    add("--scheduler", metavar="ADDRESS", help="solve on the Dask cluster that has this scheduler")
    add(
        "--depends",
        action="append",
        default=[],
        metavar="FILE",
        help="a file that the model reads through a C library or another program; may be repeated",
    )


def run(arguments: Namespace) -> int:
    from lmigen.files.settings import parse_settings
    from lmigen.sweeps.driver import TIMEOUT, sweep
    from lmigen.sweeps.table import FAILURES

    table = sweep(
        arguments.model,
        parse_settings(arguments.grid),
        cells=arguments.cells,
        settings=parse_settings(arguments.set),
        output=arguments.output,
        solver=arguments.solver,
        time_limit=arguments.time_limit,
        tighten=arguments.tighten,
        jobs=arguments.jobs,
        timeout=TIMEOUT if arguments.timeout is None else arguments.timeout,
        scheduler=arguments.scheduler,
        depends=arguments.depends,
        plot=arguments.plot,
        show=arguments.show,
    )
    statuses = Counter(row["status"] for row in table.rows)
    files = [table.path.name]
    if arguments.plot:
        files.append(f"sweep.{arguments.plot}")
    print(table.pivot(arguments.show), end="\n\n")
    print("cells     ", ", ".join(f"{count} {status}" for status, count in statuses.most_common()))
    print(f"files      {table.path.parent}: {', '.join(files)}")
    return 1 if statuses.keys() & FAILURES else 0
