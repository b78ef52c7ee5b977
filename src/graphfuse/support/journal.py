"""Changes in place that can be taken back."""

from typing import Any

import numpy as np

from graphfuse.support.arrays import Array, Indices, put_rows


class Journal:
    """Notes what a write replaces before it writes, so that it may be interrupted anywhere."""

    def __init__(self) -> None:
        # An array, some rows and their old values; or an object, a name and its old value.
        self._entries: list[tuple[Any, Any, Any]] = []
        self.is_open = False

    def begin(self) -> None:
        """Start a change that will be committed or undone as a whole."""
        self._entries = []
        self.is_open = True

    def commit(self) -> None:
        """Keep the changes."""
        self.is_open = False
        self._entries = []

    def write(self, array: Array, rows: Indices, values: Any) -> None:
        """Replace some rows of an array."""
        self._entries.append((array, rows, array.take(rows, axis=0)))
        put_rows(array, rows, values)

    def assign(self, owner: object, **attributes: Any) -> None:
        """Replace some attributes of an object."""
        for name, value in attributes.items():
            self._entries.append((owner, name, getattr(owner, name)))
            setattr(owner, name, value)

    def rows_written(self, array: Array) -> list[Indices]:
        """Return the rows of each write to an array."""
        return [rows for owner, rows, _ in self._entries if owner is array]

    def undo(self) -> None:
        """Put everything back. If this is interrupted too, calling it again finishes the job."""
        while self._entries:
            owner, key, old = self._entries[-1]
            if isinstance(owner, np.ndarray):
                put_rows(owner, key, old)
            else:
                setattr(owner, key, old)
            self._entries.pop()
