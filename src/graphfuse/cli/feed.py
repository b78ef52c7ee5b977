"""The input of `stream`: batches of rows, less those that a checkpoint has had."""

import hashlib
import json
from argparse import Namespace
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from graphfuse.cli import inputs
from graphfuse.files.checkpoint import Checkpoint
from graphfuse.files.tables import NoRowsError, Table, note, read_batches
from graphfuse.files.tables.source import is_pipe
from graphfuse.files.tables.table import note_open_line

# How far an input was read: its `n_rows`, their `digest` and the `names` of the columns. If the
# last line had no line break, `open_line` has the `digest` of the rows above it, and its `row`;
# if that is the only row, also the file's `content`. `has_grown` marks one that a longer input has
# extended since.
Position = dict[str, Any]


class Arrival(NamedTuple):
    """New rows, or else the whole of one that was taken from a half-written line."""

    data: inputs.Data
    corrected_row: int | None = None


class _Batch(NamedTuple):
    data: inputs.Data
    is_open: bool  # whether its last line has no line break, and so may be half written


def _part(data: inputs.Data, rows: slice) -> inputs.Data:
    ids = {name: cells[rows] for name, cells in data.ids.items()}
    return inputs.Data(data.values[rows], data.names, ids)


def _as_bytes(ids: list[str]) -> bytes:
    return "".join(map(json.dumps, ids)).encode()


def _n_settled(position: Position) -> int:
    """Count the rows that an input cannot change by growing: all but that of an open line."""
    return position["n_rows"] - 1 if "open_line" in position else position["n_rows"]


def _settled_digest(position: Position) -> str:
    return position["open_line"]["digest"] if "open_line" in position else position["digest"]


def _whole_rows(table: Table, args: Namespace) -> _Batch | None:
    """Read a batch. A last line that may be half written is left out if it is no valid row."""
    try:
        return _Batch(inputs.select(table, args), is_open=table.open_line is not None)
    except ValueError:
        if table.open_line is None:
            raise
    above = table.without_open_line()
    batch = None if above is None else _Batch(inputs.select(above, args), is_open=False)
    note_open_line(args.data, table.open_line)
    return batch


def _read(args: Namespace) -> Iterator[_Batch]:
    given = inputs.format_of(args)._replace(max_wait=args.max_wait, may_grow=bool(args.checkpoint))
    # In a batch that is larger than the window, the first rows would never get a label.
    size = min(args.batch_size, args.window or args.batch_size)
    try:
        for table in read_batches(args.data, given, size):
            batch = _whole_rows(table, args)
            if batch is None:
                return
            yield batch
    except NoRowsError as error:
        note(args.data, error.finding)


class _InputPass:
    """One pass over the input. It fingerprints the rows, however they are cut into batches."""

    def __init__(self, args: Namespace, checkpoint: Checkpoint, names: list[str] | None) -> None:
        self._batches = _read(args)
        self._checkpoint = checkpoint
        self.names = names
        self._rest: _Batch | None = None
        self._values = hashlib.sha256()
        self._ids = hashlib.sha256()
        self._ids_in_format_3 = hashlib.sha256()  # of the rows that `reaches` has skipped
        self._whole_batch: inputs.Data | None = None  # as read: its parts lose the ids' type
        self.n_rows = 0
        self.digest_above_open_line: str | None = None

    @property
    def digest(self) -> str:
        return self._values.hexdigest() + self._ids.hexdigest()

    def _count(self, data: inputs.Data) -> None:
        self._values.update(np.ascontiguousarray(data.values, "<f8").tobytes())
        self._ids.update(_as_bytes(data.row_names or []))
        self.n_rows += len(data.values)

    def take(self, most: int | None = None) -> inputs.Data | None:
        """Return the next batch or the first rows of it, or None at the end."""
        batch = self._rest
        self._rest = None
        if batch is None:
            batch = next(self._batches, None)
            if batch is None:
                return None
            self._whole_batch = batch.data
        data, is_open = batch
        if self.names not in (None, data.names):
            self._checkpoint.refuse("the list of columns")
        self.names = data.names
        if most is not None and most < len(data.values):
            self._rest = _Batch(_part(data, slice(most, None)), is_open)
            data = _part(data, slice(most))
            is_open = False
        self._count(_part(data, slice(-1)))
        self.digest_above_open_line = self.digest if is_open else None
        self._count(_part(data, slice(-1, None)))
        return data

    def reaches(self, position: Position) -> bool:
        """Skip to the end of a position's settled rows, and tell whether they are the same."""
        n_rows = _n_settled(position)
        while self.n_rows < n_rows:
            skipped = self.take(n_rows - self.n_rows)
            if skipped is None:
                return False
            assert self._whole_batch is not None
            spellings = self._whole_batch.spellings_in_format_3()
            respelled = [spellings.get(name, name) for name in skipped.row_names or []]
            self._ids_in_format_3.update(_as_bytes(respelled))
        digest_in_format_3 = self._values.hexdigest() + self._ids_in_format_3.hexdigest()
        is_same = _settled_digest(position) in (self.digest, digest_in_format_3)
        return self.n_rows == n_rows and is_same


class Feed:
    """Remembers how far each input of a job was read. `state` is the checkpoint's, if any."""

    def __init__(
        self, args: Namespace, checkpoint: Checkpoint, state: dict[str, Any] | None
    ) -> None:
        self._args = args
        self._checkpoint = checkpoint
        self._earlier: list[Position] = []
        self._names: list[str] | None = None
        self._n_rows = 0  # of all inputs
        if state:
            self._earlier = [*state.get("earlier_inputs", []), state["input"]]
            self._names = state["input"]["names"]
            self._n_rows = state["run"]["n_rows"]
        self._position: Position = {}

    def state(self) -> dict[str, Any]:
        """Return what a checkpoint needs to go on after the last arrival."""
        return {"input": self._position, "earlier_inputs": self._earlier}

    def _start(self) -> _InputPass:
        return _InputPass(self._args, self._checkpoint, self._names)

    def _candidates(self) -> list[Position]:
        """Return the earlier inputs that this one may repeat or extend, the shortest first."""
        if is_pipe(self._args.data):  # it can be read only once
            return [] if self._args.new_rows else self._earlier[-1:]
        candidates = self._earlier
        if not self._args.new_rows:  # an input that was cut or edited must then be refused
            candidates = [position for position in candidates if "has_grown" not in position]
        return sorted(candidates, key=_n_settled)

    def _is_same_input(self, reading: _InputPass, position: Position) -> bool:
        if _n_settled(position) or not self._args.new_rows:
            return reading.reaches(position)
        # With no settled row to go by, only the bytes tell a file that grew from the next one.
        before = bytes.fromhex(position["open_line"].get("content", ""))
        with open(self._args.data, "rb") as stream:
            return bool(before) and stream.read(len(before)) == before

    def _resume(self) -> tuple[_InputPass, Position | None]:
        """Return the input after the most rows that the checkpoint has had, and their position."""
        args = self._args
        reading = self._start()
        candidates = self._candidates()
        same = [position for position in candidates if self._is_same_input(reading, position)]
        if same:
            longest = same[-1]
            if reading.n_rows != _n_settled(longest):  # a longer candidate has led beyond it
                reading = self._start()
                reading.reaches(longest)
            note(args.data, f"the checkpoint has had its first {longest['n_rows']:,} rows")
            return reading, longest
        if self._earlier and not args.new_rows:
            raise ValueError(
                f"{args.data} does not start with the {self._earlier[-1]['n_rows']:,} rows that "
                f"the checkpoint {args.checkpoint} has had; pass --new-rows if it follows them, or "
                "name another checkpoint"
            )
        if candidates:  # comparing with them has used up some rows
            reading = self._start()
        return reading, None

    def _move_to(self, reading: _InputPass, last_row: int) -> None:
        self._position = {
            "n_rows": reading.n_rows,
            "digest": reading.digest,
            "names": reading.names,
        }
        if not reading.digest_above_open_line:
            return
        file = self._args.data
        open_line = {"digest": reading.digest_above_open_line, "row": last_row}
        if reading.n_rows == 1 and not is_pipe(file):
            open_line["content"] = file.read_bytes().hex()
        self._position["open_line"] = open_line
        is_final = self._args.new_rows and is_pipe(file)
        remedy = "" if is_final else "; if it grows, the next run corrects that row"
        note(file, f"its last line has no line break, and is taken as row {last_row}{remedy}")

    def arrivals(self) -> Iterator[Arrival]:
        """Yield what is new to the checkpoint."""
        reading, earlier = self._resume()
        if earlier and self._args.new_rows:
            earlier["has_grown"] = True  # the shorter file may be given again, and is not new then
        elif earlier:
            self._earlier.remove(earlier)
        if earlier and "open_line" in earlier:
            row = earlier["open_line"]["row"]
            data = reading.take(1)
            if data and reading.digest != earlier["digest"]:  # that line has grown since
                self._move_to(reading, row)
                yield Arrival(data, corrected_row=row)
        while data := reading.take():
            self._n_rows += len(data.values)
            self._move_to(reading, self._n_rows - 1)
            yield Arrival(data)
