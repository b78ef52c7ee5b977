"""The commands and their flags."""

import argparse
from pathlib import Path
from typing import Any, NoReturn

from graphfuse import __version__
from graphfuse.cli import demo, fitting, jobs, warmup
from graphfuse.graphs.knn import WEIGHTINGS


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise ValueError(f"{message} (see {self.prog} --help)")


def _names(text: str) -> list[str]:
    return [name.strip() for name in text.split(",")]


def numbers(text: str) -> list[float]:
    """Read a comma-separated list; argparse puts this function's name in its message."""
    return [float(number) for number in text.split(",")]


def _delimiter(text: str) -> str:
    delimiter = {"tab": "\t", "\\t": "\t", "space": " "}.get(text, text)
    if len(delimiter) != 1 or delimiter in '"\r\n':
        raise argparse.ArgumentTypeError("give one character, 'tab' or 'space'")
    return delimiter


def _add_data(command: Any, *, many: bool = False) -> None:
    formats = ".npy, CSV, TSV, a whitespace table or LIBSVM"
    command.add_argument("data", type=Path, nargs="+" if many else None, help=formats)
    add = command.add_argument_group(
        "reading (columns go by name, or by position from 0)"
    ).add_argument
    add("--columns", type=_names, action="extend", metavar="A,B", help="use only these")
    add(
        "--drop",
        type=_names,
        action="extend",
        metavar="A,B",
        help="leave these out; -1 is the last",
    )
    add("--id-column", metavar="NAME", help="copy this column to the output")
    add("--delimiter", type=_delimiter, help="a character, 'tab' or 'space' (default: detected)")
    add("--decimal", choices=[".", ","], metavar="MARK", help=". or , (default: detected)")
    add(
        "--header", action=argparse.BooleanOptionalAction, help="whether a row of names comes first"
    )
    add("--encoding", help="such as cp1250 (default: UTF-8, or what a byte-order mark says)")


def _add_problem(command: Any, *, n_neighbors: int = 10, p: int = 1, full: bool = True) -> None:
    add = command.add_argument_group("graph").add_argument
    add(
        "--edges", type=Path, metavar="FILE", help="lines of: row, row[, weight]; rows count from 0"
    )
    add("--n-neighbors", type=int, default=n_neighbors, metavar="K", help="default: %(default)s")
    add("--weights", choices=WEIGHTINGS, default="inverse", help="default: %(default)s")
    if full:
        add("--connect", action="store_true", help="join the components by short edges")
    add = command.add_argument_group("solver").add_argument
    add("--p", type=float, help=f"the norm of a difference: 1, 2 or inf (default: {p})")
    if full:
        add("--beta", type=float, help="the weight of the dual regulariser (default: 0)")
        add("--s", type=float, help="its norm: 1, 2 or inf (default: 1)")
        add("--solver", choices=["auto", "admm"], help="default: auto")
    add("--tol", type=float, help="the relative gap to reach (default: 1e-6)")
    add("--max-iter", type=int, metavar="N", help="default: 100000")
    add("--n-jobs", type=int, metavar="N", help="the most threads (default: all allowed)")


def build_parser() -> argparse.ArgumentParser:
    """Return the parser. The chosen command's function is in ``run``."""
    parser = _Parser(prog="graphfuse", description="Certified convex clustering and network lasso.")
    parser.add_argument("--version", action="version", version=f"graphfuse {__version__}")
    commands = parser.add_subparsers(required=True, metavar="COMMAND")

    def add_command(run: Any, description: str) -> Any:
        # No abbreviations: a later flag could make one ambiguous and break a script.
        command = commands.add_parser(
            run.__name__, help=description, description=description, allow_abbrev=False
        )
        command.set_defaults(run=run)
        command.add_argument("--json", action="store_true", help="print the summary as JSON")
        return command

    def add_files(command: Any, **helps: str) -> None:
        for name, text in helps.items():
            command.add_argument(f"--{name}", type=Path, metavar="PATH", help=text)

    resume = "keep progress here, and resume from it"
    command = add_command(fitting.cluster, "cluster the rows of a table")
    amount = command.add_mutually_exclusive_group()
    amount.add_argument("--n-clusters", type=int, metavar="K", help="default: chosen from the data")
    amount.add_argument("--alpha", type=float, help="the strength of fusion, instead")
    add_files(command, out="a CSV file for the labels", save="a file for the Solution")
    _add_data(command)
    _add_problem(command)

    command = add_command(fitting.regress, "fit a linear model for each row, fused along a graph")
    command.add_argument("--target", metavar="NAME", help="the column to predict")
    command.add_argument(
        "--graph-features", type=_names, metavar="A,B", help="columns for the graph only"
    )
    command.add_argument("--alpha", type=float, default=1.0, help="fusion (default: %(default)s)")
    command.add_argument("--gamma", type=float, default=0.1, help="ridge (default: %(default)s)")
    add_files(command, out="a CSV file for the labels and models")
    _add_data(command)
    _add_problem(command, n_neighbors=5, p=2, full=False)

    command = add_command(jobs.path, "solve over a range of alpha")
    command.add_argument("--alphas", type=numbers, metavar="A,B", help="default: no to full fusion")
    add_files(
        command, out="a CSV file for the labels", save="a file for the Path", checkpoint=resume
    )
    _add_data(command)
    _add_problem(command)

    command = add_command(jobs.track, "follow the clusters through a sequence of files")
    command.add_argument("--alpha", type=float, required=True, help="the strength of fusion")
    command.add_argument("--trigger", choices=["certified", "conjugate"], default="certified")
    command.add_argument("--threshold", type=float, help="the trigger's limit, as for Tracker")
    add_files(
        command, out="a folder for the labels", save="a file for the Tracker", checkpoint=resume
    )
    _add_data(command, many=True)
    _add_problem(command)

    add_command(demo.demo, "find the ten digits in scikit-learn's images, then follow some changes")
    command = add_command(warmup.warmup, "compile the kernels into the cache")
    command.add_argument(
        "--features", type=int, nargs="+", default=[1, 2, 3, 4, 8, 16], metavar="D",
        help="only for data with these numbers of features (default: any)",
    )  # fmt: skip
    return parser
