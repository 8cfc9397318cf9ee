"""The command line of a solver script."""

import argparse
import json
import sys
from collections.abc import Callable, Collection

from .datafiles import read_data_file
from .errors import LmigenError
from .solution import Solution


def report(answer: Solution, as_json: bool) -> int:
    """Print the answer and return the exit code."""
    print(json.dumps(answer.as_json()) if as_json else answer)
    return 0 if answer.solved else 1


def run_script(solve: Callable[..., Solution], data_names: Collection[str]) -> int:
    parser = argparse.ArgumentParser(description="Solve the LMIs in this file and certify the answer.")
    parser.add_argument("--solver", help="any SDP solver that cvxpy has (default: CLARABEL)")
    parser.add_argument("--data", metavar="FILE", help="new data of the same shapes: .npz, .mat or .json")
    parser.add_argument("--json", action="store_true", help="print one JSON object and nothing else")
    arguments = parser.parse_args()
    try:
        stored = read_data_file(arguments.data) if arguments.data else {}
        # A name that Python reserves, such as lambda, has an underscore here.
        data = {name if name in data_names else name + "_": value for name, value in stored.items()}
        unused = [name for name in stored if name not in data_names and name + "_" not in data_names]
        data = {name: value for name, value in data.items() if name in data_names}
        if arguments.data and not data:
            raise LmigenError(f"{arguments.data} holds none of this problem's data: {', '.join(data_names)}.")
        if unused:
            print(f"Using {', '.join(data)}; the problem has no {', '.join(unused)}.", file=sys.stderr)
        return report(solve(arguments.solver, **data), arguments.json)
    except LmigenError as error:
        print(f"error: {error}", file=sys.stderr)
        return 2
