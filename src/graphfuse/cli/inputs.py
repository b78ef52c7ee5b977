"""From a command's arguments to its data, graph and options."""

from argparse import Namespace
from pathlib import Path
from typing import Any, NamedTuple

from graphfuse.files.tables import Format, Table, naming, read_table
from graphfuse.files.tables.table import TypedText
from graphfuse.files.tables.writing import check_ids
from graphfuse.graphs.graph import Graph, arrays_of
from graphfuse.graphs.knn import knn_graph
from graphfuse.kernels.threads import resolve_threads
from graphfuse.losses.missing import with_missing
from graphfuse.losses.squared import SquaredLoss
from graphfuse.preprocessing.coordinates import (
    CoordinateMap,
    checked_rows,
    missing_cells,
    require_observed_rows,
)
from graphfuse.support.arrays import Array

_SOLVER_OPTIONS = ("p", "beta", "s", "solver", "tol", "max_iter", "n_jobs")


class Data(NamedTuple):
    """The chosen columns of one file."""

    values: Array
    names: list[str]
    ids: dict[str, list[str]]  # the id column under its name, or nothing

    @property
    def row_names(self) -> list[str] | None:
        """The ids, if there are any."""
        return next(iter(self.ids.values()), None)

    def spellings_in_format_3(self) -> dict[str, str]:
        """Return each id as a checkpoint up to format 3 has it, if the ids have a type."""
        names = self.row_names
        if not isinstance(names, TypedText):
            return {}
        return dict(zip(names, names.as_in_format_3(), strict=True))


def no_ids(args: Namespace) -> dict[str, list[str]]:
    """Return the ids of a file with no rows."""
    return {args.id_column: []} if args.id_column else {}


def format_of(args: Namespace) -> Format:
    """Return what the arguments say about the data files."""
    return Format(
        delimiter=args.delimiter,
        decimal=args.decimal,
        header=args.header,
        encoding=args.encoding,
        allow_missing=getattr(args, "allow_missing", None),
        n_threads=resolve_threads(args.n_jobs),
        skip_lines=frozenset(args.skip_lines or ()),
        no_totals=args.no_totals,
        table=args.table,
    )


def open_table(file: Path, args: Namespace) -> Table:
    """Read a data file in the format that the arguments give."""
    return read_table(file, format_of(args))


class ColumnChoice(NamedTuple):
    """The positions of the columns to read."""

    features: list[int]
    ids: list[int]  # one, or none


def choose_columns(
    table: Table,
    args: Namespace,
    also_excluded: tuple[int, ...] = (),
    also_chosen: list[str] | None = None,
) -> ColumnChoice:
    """Apply --columns, --drop and --id-column."""
    chosen = args.columns
    if chosen and also_chosen:
        distinct = dict.fromkeys(table.find(chosen + also_chosen))
        # Positions from the end, since a position from 0 is often another column's name.
        chosen = [str(k - len(table.names)) for k in distinct]
    id_columns = [table.find_one(args.id_column)] if args.id_column else []
    excluded = [*table.find(args.drop or []), *id_columns, *also_excluded]
    return ColumnChoice(table.features(chosen, excluded), id_columns)


def read_columns(table: Table, choice: ColumnChoice) -> Data:
    """Read the numbers first, as they tell at once whether the table fits in memory."""
    values = table.numbers(choice.features)
    ids = {table.names[k]: table.text(k) for k in choice.ids}
    return Data(values, [table.names[k] for k in choice.features], ids)


def select(
    table: Table,
    args: Namespace,
    also_excluded: tuple[int, ...] = (),
    also_chosen: list[str] | None = None,
) -> Data:
    """Read the columns that the arguments choose, with ids that --out can hold."""
    data = read_columns(table, choose_columns(table, args, also_excluded, also_chosen))
    if args.out:
        for name, ids in data.ids.items():
            check_ids(args.out, name, ids)
    return data


def read_edges(file: Path, n_rows: int) -> Graph:
    """Read two row numbers, counted from 0, and perhaps a weight, from each line."""
    table = read_table(file, Format(no_totals=True, is_edge_list=True))
    values = table.numbers(table.features(None, []))
    with naming(file):
        if values.shape[1] not in (2, 3):
            raise ValueError(f"an edge list has 2 or 3 columns, not {values.shape[1]}")
        weights = values[:, 2] if values.shape[1] == 3 else None
        return Graph(values[:, :2], weights, n_rows)


def coordinates_of(values: Array, args: Namespace) -> Array:
    """Return complete rows whose Euclidean distances rank as those of --metric."""
    if args.metric == "euclidean" and not args.allow_missing:
        return values
    rows = checked_rows("data", values, args.metric, args.allow_missing)
    if not args.edges:  # a row with no values has no neighbours of its own
        require_observed_rows("data", missing_cells(rows))
    mapping = CoordinateMap.of("data", rows, args.metric, args.allow_missing)
    return mapping.coordinates("data", rows)


def build_graph(coordinates: Array, args: Namespace) -> Graph:
    """Return the user's edges, or the neighbour graph."""
    if args.edges:
        return read_edges(args.edges, len(coordinates))
    return knn_graph(coordinates, args.n_neighbors, args.weights, args.connect, n_jobs=args.n_jobs)


def build_loss(values: Array, coordinates: Array, graph: Graph, args: Namespace) -> SquaredLoss:
    """Return the squared loss of the coordinates, without the cells that were missing."""
    missing = missing_cells(values) if args.allow_missing else None
    if missing is not None:
        coordinates = with_missing(coordinates, missing, *arrays_of(graph))
    return SquaredLoss(coordinates, allow_missing=args.allow_missing)


def solver_options(args: Namespace) -> dict[str, Any]:
    """Return the options of `solve` that were given."""
    options = {name: getattr(args, name, None) for name in _SOLVER_OPTIONS}
    return {name: value for name, value in options.items() if value is not None}


def stream_options(args: Namespace) -> dict[str, Any]:
    """Return the arguments of `Stream` that `track` and `stream` share."""
    names = "alpha n_neighbors weights threshold n_clusters metric min_cluster_size label_noise"
    return {name: getattr(args, name) for name in names.split()} | solver_options(args)


def column_positions(data: Data, table: Table, keys: list[str]) -> list[int]:
    """Return where some of the table's columns are among the chosen ones."""
    names = [table.names[k] for k in table.find(keys)]
    absent = set(names) - set(data.names)
    if absent:
        raise ValueError(
            f"{table.file}: column {min(absent)} is needed, but is not among those used"
        )
    return [data.names.index(name) for name in names]
