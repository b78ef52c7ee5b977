"""Write named columns as CSV that is safe in a spreadsheet, or as Parquet or Feather."""

import csv
import io
import re
from collections.abc import Container, Sequence
from pathlib import Path
from typing import Any

from graphfuse.files.atomic import atomic_write, is_terminal
from graphfuse.files.tables.table import TypedText, note
from graphfuse.support.validation import printable

Columns = list[tuple[str, Sequence[Any]]]

_PARQUET = (".parquet", ".pq")
_FEATHER = (".feather", ".arrow")
# Other programs go by the name, and would fail on CSV that bears one of these.
_PACKED = ".gz .bz2 .xz .zst .lz4 .zip .tar"
_OTHER_FORMATS = (
    ".xlsx .xlsm .xlsb .xls .ods .npy .npz .zarr .h5 .hdf5 .h5ad .nc .mat .pkl .pickle .rds .dta "
    ".sav .orc .avro .ipc .arrows .db .sqlite .duckdb"
)
_OTHER_TEXTS = ".json .jsonl .ndjson .geojson .xml .html"
# Spreadsheets skip what they cannot show, and some take the wide forms of the four signs too.
_FORMULA = r"(?=[\s\x00-\x1f\u200b-\u200f\u2060\ufeff]*[-=+@－＝＋＠])"
_AT_START = re.compile(_FORMULA)
_AFTER_BREAK = re.compile(r'(?<=[;\t\r\n])(?="*' + _FORMULA + ")")
_NUMBER = re.compile(r"[-+]?([0-9]+[.,]?[0-9]*|[.,][0-9]+)([eE][-+]?[0-9]+)?")
# Some spreadsheets start a cell at these. Before Python 3.11.9 the csv module quotes no lone \r.
_BREAKS = re.compile(r"[;\t\r]")


def _defused(value: Any, is_first: bool) -> Any:
    """Keep a spreadsheet from running text as a formula."""
    if not isinstance(value, str):
        return value
    if not is_first:  # a program that splits at semicolons heeds quotes only at a line's start
        value = _AFTER_BREAK.sub("'", value)
    if _AT_START.match(value) and not _NUMBER.fullmatch(value):
        return "'" + value
    return value


def _shown(value: Any) -> Any:
    return printable(value) if isinstance(value, str) else value


def as_csv(columns: Columns, *, has_header: bool = True, for_terminal: bool = False) -> bytes:
    """Return the lines of a CSV file, or without the header those to add to one."""
    cells = []
    for k, (name, values) in enumerate(columns):
        column = [name, *values] if has_header else values
        if for_terminal:
            column = [_shown(cell) for cell in column]
        is_first = k == 0
        cells.append([_defused(cell, is_first) for cell in column])
    is_risky = any(
        isinstance(cell, str) and _BREAKS.search(cell) for column in cells for cell in column
    )
    quoting: Any = csv.QUOTE_NONNUMERIC if is_risky else csv.QUOTE_MINIMAL
    text = io.StringIO()
    csv.writer(text, lineterminator="\n", quoting=quoting).writerows(zip(*cells, strict=True))
    return text.getvalue().encode()


def unique_name(name: str, taken: Container[str]) -> str:
    """Rename an input's column, such as "label", if need be. Readers refuse a repeated name."""
    while name in taken:
        name = f"input_{name}"
    return name


def _as_arrow(values: Sequence[Any]) -> Any:
    import pyarrow as pa

    from graphfuse.files.tables.arrow_values import without_views

    original = values.original if isinstance(values, TypedText) else values
    if isinstance(original, pa.ChunkedArray):
        chunks = original.chunks or [pa.nulls(0, original.type)]
        return pa.chunked_array(map(without_views, chunks))
    return pa.array(original)


def as_columnar(columns: Columns, *, is_parquet: bool, metadata: Any = None) -> Any:
    """Return the bytes of a Parquet or Feather file."""
    import pyarrow as pa
    import pyarrow.parquet

    fields: list[pa.Field] = []
    arrays: list[Any] = []
    for name, values in reversed(columns):  # so that results keep their names, and not the ids
        array = _as_arrow(values)
        taken = {field.name for field in fields}
        extension = values.extension if isinstance(values, TypedText) else None
        fields.insert(0, pa.field(unique_name(name, taken), array.type, metadata=extension or None))
        arrays.insert(0, array)
    table = pa.table(arrays, pa.schema(fields, metadata))
    sink = pa.BufferOutputStream()
    if is_parquet:
        pa.parquet.write_table(table, sink)
    else:
        with pa.ipc.new_file(sink, table.schema) as writer:
            writer.write_table(table.unify_dictionaries())
    return sink.getvalue()


def is_columnar(file: Path) -> bool:
    """Tell whether a name asks for Parquet or Feather."""
    return file.suffix.lower() in _PARQUET + _FEATHER


def check_table_name(file: Path | None) -> None:
    """Refuse an output whose name promises a format that is not written."""
    suffix = file.suffix.lower() if file else ""
    if suffix in f"{_PACKED} {_OTHER_FORMATS} {_OTHER_TEXTS}".split():
        raise ValueError(
            f"cannot write {file}: tables are not written as {suffix}; end the name in .csv, "
            ".parquet or .feather"
        )
    if file and suffix in (".tsv", ".tab"):
        note(file, "it is written as CSV, with commas and not tabs")


def check_events_name(file: Path | None) -> None:
    """Refuse a name that promises something other than lines of text."""
    if file and file.suffix.lower() in f"{_PACKED} {_OTHER_FORMATS}".split():
        raise ValueError(f"cannot write {file}: events are JSON Lines; end the name in .jsonl")


def check_ids(file: Path, name: str, ids: Sequence[str]) -> None:
    """Refuse ids that an output cannot hold, while no time has gone into the solve."""
    if not isinstance(ids, TypedText):
        return
    if is_columnar(file):
        try:
            as_columnar([(name, ids)], is_parquet=file.suffix.lower() in _PARQUET)
        except (ValueError, TypeError, NotImplementedError) as error:
            raise ValueError(f"cannot write column {name} to {file} ({error})") from None
    elif ids.fault:
        raise ValueError(
            f"cannot write column {name} to {file} as CSV: it holds {ids.fault}; convert it to "
            "text, or write Parquet or Feather"
        )


def write_table(file: Path, columns: Columns) -> None:
    """Replace a file atomically. Its suffix gives the format, which is CSV by default."""
    if is_columnar(file):
        content = as_columnar(columns, is_parquet=file.suffix.lower() in _PARQUET)
    else:
        content = as_csv(columns, for_terminal=is_terminal(file))
    with atomic_write(file) as stream:
        stream.write(content)
