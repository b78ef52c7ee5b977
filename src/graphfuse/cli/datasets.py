"""Data sets that only Dask workers read and write: Zarr, and folders of Parquet files."""

import re
from argparse import Namespace
from pathlib import Path
from typing import Any, NamedTuple

import dask
import dask.array
import numpy as np
import pyarrow as pa
import pyarrow.parquet
import zarr

from graphfuse.cli import inputs
from graphfuse.files.tables import Table
from graphfuse.files.tables.writing import write_table
from graphfuse.support.arrays import Array

_ZARR_MARKS = ("zarr.json", ".zarray", ".zgroup")
_VALUES_A_CHUNK = 1 << 22  # chunks of a store that are far smaller are read together


class Dataset(NamedTuple):
    """The chosen columns of a data set."""

    values: Any  # a Dask array
    names: list[str]
    ids: list[Any] | None = None  # for each chunk, the delayed id column under its name


def fingerprint(folder: Path) -> list[tuple[str, int, int]]:
    """Return the name, the size and the time of each file, which tell whether data has changed."""
    files = sorted(filter(Path.is_file, folder.rglob("*"))) if folder.is_dir() else [folder]
    return [(str(file), file.stat().st_size, file.stat().st_mtime_ns) for file in files]


def _open_zarr(folder: Path, args: Namespace) -> Dataset:
    if args.id_column:
        raise ValueError(f"--id-column is for Parquet files, but {folder} is a Zarr store")
    store = zarr.open(str(folder), mode="r")
    if isinstance(store, zarr.Group):
        arrays = sorted(store.array_keys())
        if (name := args.table or (arrays[0] if len(arrays) == 1 else None)) not in arrays:
            raise ValueError(
                f"{folder}: choose one of its arrays with --table: {', '.join(arrays)}"
            )
        store = store[name]
    elif args.table:
        raise ValueError(f"--table is for a Zarr group, but {folder} is one array")
    assert isinstance(store, zarr.Array)
    if store.ndim not in (1, 2) or not store.size:
        raise ValueError(f"{folder} must be a non-empty table, but has shape {store.shape}")
    if store.dtype.kind not in "biuf":
        raise ValueError(f"{folder} must hold real numbers, not values of type {store.dtype}")
    width = store.size // store.shape[0]
    height = store.chunks[0] * max(_VALUES_A_CHUNK // (store.chunks[0] * width), 1)
    values = dask.array.from_zarr(store, chunks=(height, width)[: store.ndim]).reshape(-1, width)
    table = Table(folder, list(map(str, range(width))), inputs.format_of(args))
    dropped = table.find(args.drop or [])
    kept = [k for k in table.find(args.columns or table.names) if k not in dropped]
    return Dataset(values if kept == list(range(width)) else values[:, kept], list(map(str, kept)))


def _parquet_files(folder: Path) -> list[Path]:
    """List a folder as Spark and Arrow do, with part.2 before part.10."""

    def order(file: Path) -> list[Any]:
        return [int(run) if k % 2 else run for k, run in enumerate(re.split(r"(\d+)", str(file)))]

    def is_data(file: Path) -> bool:
        return file.is_file() and not any(n[0] in "._" for n in file.relative_to(folder).parts)

    return sorted(filter(is_data, folder.rglob("*")), key=order) if folder.is_dir() else [folder]


def _count_rows(file: Path) -> int:
    try:
        return pyarrow.parquet.read_metadata(file).num_rows
    except pa.ArrowException as error:
        raise ValueError(
            f"{file} is not a whole Parquet file ({error}); workers read Parquet or Zarr"
        ) from None


def _read_values(file: Path, args: Namespace, first: Path, names: list[str]) -> Array:
    data = inputs.select(inputs.open_table(file, args), args)
    if data.names != names:
        odd = sorted({*names} ^ {*data.names})
        difference = f"only one has {odd[0]}" if odd else "their order differs"
        raise ValueError(f"{file} has other columns than {first}: {difference}")
    return data.values


def _read_ids(file: Path, args: Namespace) -> tuple[str, Any]:
    table = inputs.open_table(file, args)
    column = table.find_one(args.id_column)
    return table.names[column], table.text(column)


def _open_parquet(folder: Path, args: Namespace) -> Dataset:
    counts = {file: count for file in _parquet_files(folder) if (count := _count_rows(file))}
    if not counts:
        raise ValueError(f"{folder} holds no Zarr array and no Parquet file with rows")
    names = inputs.select(inputs.open_table(first := next(iter(counts)), args), args).names
    read, read_ids = (dask.delayed(function, pure=False) for function in (_read_values, _read_ids))
    chunks = [
        dask.array.from_delayed(read(file, args, first, names), (count, len(names)), np.float64)
        for file, count in counts.items()
    ]
    ids = [read_ids(file, args) for file in counts] if args.id_column else None
    return Dataset(dask.array.concatenate(chunks), names, ids)


def open_dataset(args: Namespace) -> Dataset:
    """Describe the data of a command. The client reads no more than one file of it."""
    folder = args.data.resolve(strict=True)  # workers may run elsewhere
    is_zarr = any((folder / mark).exists() for mark in _ZARR_MARKS)
    return (_open_zarr if is_zarr else _open_parquet)(folder, args)


def _write_part(
    file: Path, ids: Any, labels: Array, names: list[str], fitted: Array | None
) -> None:
    columns: list[Any] = [*([ids] if ids else []), ("label", labels)]
    if fitted is not None:
        columns += zip([f"fitted_{name}" for name in names], fitted.T, strict=True)
    write_table(file, columns)


def write_dataset(
    client: Any, folder: Path, data: Dataset, labels: Any, fitted: Any, *, as_zarr: bool
) -> None:
    """Have the workers fill a new folder with labels, and with fitted values unless None."""
    heights = data.values.chunks[0]
    if as_zarr:
        arrays = {None: labels} if fitted is None else {"label": labels, "fitted": fitted}
        if fitted is not None:
            zarr.open_group(str(folder), mode="w-")
        tasks = []
        for name, array in arrays.items():
            chunks = max(heights), *array.shape[1:]  # Zarr's are all of one size
            known = {"shape": array.shape, "chunks": chunks, "dtype": array.dtype}
            store = zarr.open_array(str(folder), mode="w-", path=name or "", **known)
            tasks.append(array.rechunk(chunks).store(store, lock=False, compute=False))
    else:
        folder.mkdir()
        nothing, write = [None] * len(heights), dask.delayed(_write_part, pure=False)
        values = nothing if fitted is None else fitted.rechunk((heights, -1)).to_delayed().ravel()
        pieces = zip(
            data.ids or nothing, labels.rechunk((heights,)).to_delayed(), values, strict=True
        )
        tasks = [
            write(folder / f"part-{k:06}.parquet", ids, some, data.names, block)
            for k, (ids, some, block) in enumerate(pieces)
        ]
    client.gather(client.compute(tasks))
