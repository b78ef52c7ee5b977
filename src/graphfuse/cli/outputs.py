"""Check a command's destinations, and write its picture, progress, notes and summary."""

import importlib
import json
import logging
import os
import re
import sys
import time
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from graphfuse.files.atomic import atomic_write, check_writable, is_stream
from graphfuse.files.locks import check_unlocked
from graphfuse.files.tables import NOTES, listed
from graphfuse.solvers.solution import Progress, Solution
from graphfuse.support.validation import printable
from graphfuse.tracking.stream import Stream, rows_and_solution

FIGURES = ("alpha", "n_clusters", "objective", "gap", "n_iter")
_SECONDS_BETWEEN_REPORTS = 0.1


def check_destinations(outputs: Iterable[Path | None], inputs: Iterable[Path | None]) -> None:
    """Fail before the solve if an output cannot be written, or would replace a file in use."""
    taken = {os.path.realpath(file) for file in inputs if file}
    for file in filter(None, outputs):
        is_regular_or_new = os.path.isfile(file) or not os.path.exists(file)
        if is_regular_or_new and os.path.realpath(file) in taken:
            raise ValueError(f"{file} is also an input or another output; choose another name")
        if not is_stream(file):
            taken.add(os.path.realpath(file))
        try:
            check_writable(file)
        except OSError as error:
            cause = f"cannot write {file}: {error.strerror}" if error.strerror else error
            raise ValueError(cause) from None
        check_unlocked(file)


class Picture:
    """The file of ``--plot``, or none. What would stop the drawing shows before the solve."""

    def __init__(self, file: Path | None) -> None:
        self._file = file
        if file is None:
            return
        try:
            self._plot = importlib.import_module("graphfuse.plot")
        except ImportError:
            raise ValueError("--plot needs matplotlib: install graphfuse's plot extra") from None
        from matplotlib.backend_bases import FigureCanvasBase

        self._format = file.suffix[1:].lower() or "png"
        if self._format not in FigureCanvasBase.get_supported_filetypes():
            raise ValueError(f"--plot cannot write {file}: end its name in .png, .pdf or .svg")

    def draw(self, function: str, *arguments: Any, **options: Any) -> None:
        """Write what a function of `graphfuse.plot` draws."""
        if self._file is None:
            return
        import matplotlib.pyplot as plt

        ax = getattr(self._plot, function)(*arguments, **options)
        with atomic_write(self._file) as stream:
            ax.figure.savefig(stream, format=self._format, dpi=150)
        plt.close(ax.figure)


def tell(message: object) -> None:
    """Print one line on stderr. It may quote a file, which must not command the terminal."""
    line = re.sub(r"[ \t\r\n]+", " ", str(message)).strip()
    if sys.stderr:  # if it is closed, `print` would fall back on stdout, and spoil the summary
        print("graphfuse:", printable(line), file=sys.stderr, flush=True)


class ProgressLine:
    """One line on stderr that is rewritten in place, and only on a terminal."""

    def __init__(self) -> None:
        self._shown_at = -1.0
        is_terminal = sys.stderr is not None and sys.stderr.isatty()
        self.callback = self._report if is_terminal else None

    def show(self, text: str) -> None:
        """Replace the line."""
        if self.callback:
            print(f"\r\x1b[K{text}", end="", file=sys.stderr, flush=True)

    def _report(self, progress: Progress) -> None:
        if time.monotonic() > self._shown_at + _SECONDS_BETWEEN_REPORTS:
            self._shown_at = time.monotonic()
            self.show(
                f"iteration {progress.n_iter}: gap {progress.gap:.2g} of {progress.objective:.6g}"
            )


class Notes(logging.Handler):
    """Prints each of the readers' notes once, however many files cause it, and keeps them."""

    _MOST_KEPT = 10_000  # a stream may never end

    def __init__(self, progress: ProgressLine) -> None:
        super().__init__()
        self._progress = progress
        self._files: dict[str, dict[str, None]] = {}  # of each message, in order

    def emit(self, record: logging.LogRecord) -> None:
        """Take what `note` logs: a file and a message."""
        file, message = map(str, record.args or ())
        if message not in self._files:
            self._progress.show("")
            tell(f"{file}: {message}")
        if message in self._files or len(self._files) < self._MOST_KEPT:
            self._files.setdefault(message, {})[file] = None

    def kept(self) -> list[str]:
        """Return the notes for the summary, each with all its files."""
        return [f"{listed(list(files))}: {message}" for message, files in self._files.items()]

    def __enter__(self) -> "Notes":
        NOTES.addHandler(self)
        return self

    def __exit__(self, *_: object) -> None:
        NOTES.removeHandler(self)


def describe(solution: Solution) -> dict[str, Any]:
    """Return a solution's figures for a summary."""
    return {name: getattr(solution, name) for name in FIGURES}


def describe_stream(stream: Stream) -> dict[str, Any]:
    """Return a stream's figures for a summary. Its solution counts groups, not clusters."""
    ids = stream.cluster_ids()
    n_clusters = len(set(ids[ids >= 0].tolist()))
    _, solution = rows_and_solution(stream)
    return describe(solution) | {"n_clusters": n_clusters}


def describe_fit(model: Any) -> dict[str, Any]:
    """Return a fitted estimator's figures for a summary."""
    figures = {"alpha": model.alpha_}
    if hasattr(model, "labels_"):
        figures["n_clusters"] = int(model.labels_.max()) + 1
    return figures | {"objective": model.objective_, "gap": model.gap_, "n_iter": model.n_iter_}


def print_summary(summary: dict[str, Any], as_json: bool) -> None:
    """Print everything as JSON, or the top-level figures for a reader."""
    if as_json:
        print(json.dumps(summary))
        return
    for name, value in summary.items():
        if not isinstance(value, list):
            shown = f"{value:.6g}" if isinstance(value, float) else value
            title = "iterations" if name == "n_iter" else name.removeprefix("n_")
            print(f"{title:<10} {shown}")
