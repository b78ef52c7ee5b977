"""What one file of `track` does: to a `Tracker` if there is an alpha, or else to a `Stream`."""

from argparse import Namespace
from collections import Counter
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from graphfuse.cli import inputs
from graphfuse.cli.outputs import describe, describe_stream
from graphfuse.cli.resuming import recording_shortfalls
from graphfuse.files.tables import naming
from graphfuse.graphs.evolving import GraphSeries
from graphfuse.support.arrays import Indices
from graphfuse.support.validation import as_table
from graphfuse.tracking.stream import Stream, rows_and_solution
from graphfuse.tracking.tracker import Tracker


class Snapshot(NamedTuple):
    """Where things stand after one file."""

    follower: Any  # the Tracker or the Stream
    ids: list[str]  # from --id-column, in the order of the follower's rows
    labels: Indices  # this and the next are in the order of the file's rows
    cluster_ids: Indices
    record: dict[str, Any]


def check_flags(args: Namespace) -> None:
    """Refuse what only a `Tracker` can do without an alpha, and what only a `Stream` can with."""
    if args.alpha is None:
        misplaced = {
            "--beta": args.beta is not None,
            "--s": args.s is not None,
            "--connect": args.connect,
            "--allow-missing": args.allow_missing,
            "--trigger conjugate": args.trigger == "conjugate",
        }
        cause = "needs --alpha: without one, track follows complete rows on their own graph"
    else:
        misplaced = {
            "--min-cluster-size": args.min_cluster_size is not None,
            "--label-noise": args.label_noise,
        }
        cause = "is for clusters that are chosen, so leave --alpha out"
    for flag, is_given in misplaced.items():
        if is_given:
            raise ValueError(f"{flag} {cause}")


def _row_ids(data: inputs.Data, file: Path) -> list[str]:
    ids = [name.strip() for name in data.row_names or []]
    counts = Counter(ids)
    if len(counts) < len(ids):
        repeated, count = counts.most_common(1)[0]
        raise ValueError(f"{file}: the id {repeated!r} is on {count} rows")
    return ids


def respelled(saved_ids: list[str], data: inputs.Data) -> list[str]:
    """Return a checkpoint's ids as `data` spells them. Up to format 3, some types differed."""
    spellings = data.spellings_in_format_3()
    renamed = {old.strip(): name.strip() for name, old in spellings.items()}
    present = set(renamed.values())
    return [name if name in present else renamed.get(name, name) for name in saved_ids]


def _previous(ids: list[str], old_ids: list[str], n_rows: int, n_old: int, file: Path) -> Indices:
    """Return where each row was before, or -1 for a new one."""
    if not ids:
        if n_rows != n_old:
            raise ValueError(f"{file}: the number of rows changed; match them with --id-column")
        return np.arange(n_rows)
    old_rows = {name: row for row, name in enumerate(old_ids)}
    return np.array([old_rows.get(name, -1) for name in ids])


def skip(follower: Any, ids: list[str], records: list[dict[str, Any]]) -> Snapshot:
    """Keep things as the last of some records has them, for a file with no rows."""
    last = records[-1] if records else {}
    record = {name: value for name, value in last.items() if name != "file"}
    record |= {"action": "kept", "converged": True}
    if "events" in record:
        record["events"] = []
    no_labels = np.empty(0, np.int64)
    return Snapshot(follower, ids, no_labels, no_labels, record)


def update_tracker(
    tracker: Tracker | None,
    old_ids: list[str],
    file: Path,
    data: inputs.Data,
    args: Namespace,
    graphs: GraphSeries,
) -> Snapshot:
    """Start a tracker, or give it the next file's problem."""
    ids = _row_ids(data, file)
    options = inputs.solver_options(args)
    coordinates = inputs.coordinates_of(data.values, args)
    previous = None
    if tracker is not None:
        previous = _previous(ids, old_ids, len(data.values), len(tracker.cluster_ids), file)
    if args.edges:
        graph = inputs.read_edges(args.edges, len(data.values))
    else:
        graph = graphs.next(as_table("data", coordinates), previous)
    loss = inputs.build_loss(data.values, coordinates, graph, args)
    with recording_shortfalls() as shortfalls:
        if tracker is None:
            tracker = Tracker(loss, graph, args.alpha, args.trigger, args.threshold, **options)
            action = "solved"
            bound = tracker.solution.gap**0.5
        else:
            step = tracker.update(loss, graph, previous if ids else None)
            action = step.action
            bound = step.error_bound
    record = describe(tracker.solution) | {
        "action": action,
        "error_bound": bound if loss.modulus else None,
        "converged": not shortfalls,
    }
    return Snapshot(tracker, ids, tracker.solution.labels, tracker.cluster_ids, record)


def _numbered(cluster_ids: Indices) -> Indices:
    """Number the clusters from 0 in the order of their ids, and keep -1 for noise."""
    distinct, ranks = np.unique(cluster_ids, return_inverse=True)
    has_noise = distinct[0] < 0
    return ranks - 1 if has_noise else ranks


def update_stream(
    stream: Stream | None, old_ids: list[str], file: Path, data: inputs.Data, args: Namespace
) -> Snapshot:
    """Start a stream, or move, insert and remove rows until it holds those of the next file."""
    ids = _row_ids(data, file)
    values = data.values
    if stream is None:
        graph = inputs.read_edges(args.edges, len(values)) if args.edges else None
        with naming(file), recording_shortfalls() as shortfalls:
            stream = Stream(values, graph=graph, **inputs.stream_options(args))
        _, solution = rows_and_solution(stream)
        bound = solution.gap**0.5
        rows = stream.ids
        action = "solved"
        events = []
    else:
        if args.edges and ids != old_ids:
            raise ValueError(
                f"{file}: its ids are not those of the file before, in the same order; with "
                "--edges, that needs --alpha"
            )
        old_rows = stream.ids
        previous = _previous(ids, old_ids, len(values), len(old_rows), file)
        rows = old_rows[previous]
        stays = previous >= 0
        moved = stays.copy()
        # Rows that stand still cost nothing. On a sphere the stream holds other coordinates.
        if args.metric == "euclidean":
            old_values = rows_and_solution(stream)[0]
            moved &= (old_values[previous] != values).any(axis=1)
        with naming(file), recording_shortfalls() as shortfalls:
            change = stream.update(
                insert=values[~stays],
                move=(rows[moved], values[moved]),
                remove=np.setdiff1d(old_rows, rows[stays]),
            )
        rows[~stays] = change.inserted
        action = change.action
        bound = change.error_bound
        events = [{"kind": kind, "old": [*old], "new": [*new]} for kind, old, new in change.events]
    record = describe_stream(stream) | {"action": action, "error_bound": bound}
    record |= {"converged": not shortfalls, "events": events}
    cluster_ids = stream.cluster_ids(rows)
    ids_in_stream_order = [ids[k] for k in np.argsort(rows)] if ids else []
    return Snapshot(stream, ids_in_stream_order, _numbered(cluster_ids), cluster_ids, record)
