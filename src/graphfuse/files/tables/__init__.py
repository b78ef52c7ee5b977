"""Read a table of any supported format. Libraries split and parse; we detect and explain."""

import tokenize
from pathlib import Path

import numpy as np

from graphfuse.files.tables.libsvm import is_libsvm, read_libsvm, used_indices
from graphfuse.files.tables.source import Source
from graphfuse.files.tables.table import ArrayTable, Format, Table, naming
from graphfuse.support.arrays import Array

__all__ = ["Format", "Table", "common_format", "naming", "read_table"]

# NumPy reads the header as Python source, and lets all of these through.
_DAMAGE = (ValueError, TypeError, SyntaxError, tokenize.TokenError, OverflowError, RecursionError)


def _read_npy(source: Source) -> Array:
    try:
        if source.is_plain_file:
            return np.lib.format.open_memmap(source.file, mode="r")
        with source.binary() as stream:
            return np.lib.format.read_array(stream, allow_pickle=False)
    except _DAMAGE as error:
        raise ValueError(f"it is damaged, or is no .npy file of numbers ({error})") from None


def read_table(file: Path, given: Format) -> Table:
    """Read .npy, LIBSVM, or a table with any common delimiter. Each may be compressed."""
    with naming(file):
        source = Source(file, given.encoding)
        if source.is_npy:
            return ArrayTable(file, _read_npy(source), given)
        if given.delimiter is None and is_libsvm(source):
            return read_libsvm(source, given)
        from graphfuse.files.tables.delimited import DelimitedTable  # loads Arrow

        return DelimitedTable(source, given)


def common_format(files: list[Path], given: Format) -> Format:
    """Return a format in which LIBSVM files, which omit zeros, all have the same columns."""
    indices: set[int] = set()
    for file in files if given.delimiter is None else ():
        with naming(file):
            if (source := Source(file, given.encoding)).is_npy or not is_libsvm(source):
                break
            indices |= used_indices(source)
    return given._replace(indices=(min(indices), max(indices))) if indices else given
