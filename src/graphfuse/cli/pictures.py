"""The ``--plot`` flag."""

import importlib
from pathlib import Path
from typing import Any

from graphfuse.files.atomic import atomic_write


class Picture:
    """A file to draw in, or none. What would stop the drawing shows before the solve."""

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
        if self._file is not None:
            import matplotlib.pyplot as plt

            figure = getattr(self._plot, function)(*arguments, **options).figure
            with atomic_write(self._file) as stream:
                figure.savefig(stream, format=self._format, dpi=150)
            plt.close(figure)
