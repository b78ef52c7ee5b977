"""The commands that solve many times and can resume: path and track. Each returns its summary."""

import hashlib
from argparse import Namespace
from pathlib import Path as File
from typing import Any

import numpy as np

from graphfuse.cli import inputs, snapshots
from graphfuse.cli.outputs import FIGURES, Picture, ProgressLine, check_destinations, describe
from graphfuse.cli.resuming import warn_of_shortfalls, with_threads
from graphfuse.files.atomic import make_folder
from graphfuse.files.checkpoint import Checkpoint, digest
from graphfuse.files.locks import locked
from graphfuse.files.storage import save
from graphfuse.files.tables import NoRowsError, common_format, listed, note, read_table
from graphfuse.files.tables.writing import check_table_name, write_table
from graphfuse.graphs.evolving import GraphSeries
from graphfuse.paths.api import choose_grid
from graphfuse.paths.path import Path, PathPoint, points_of
from graphfuse.solvers.options import Options
from graphfuse.solvers.problem import Problem
from graphfuse.solvers.solution import Start
from graphfuse.solvers.solver import Solver

# A checkpoint of `track` is tied to these. Older ones lack the later arguments, so those count only
# if they are given.
_TRACK_ARGUMENTS = (
    "alpha trigger threshold n_neighbors weights connect columns drop id_column delimiter decimal "
    "header encoding"
)
_LATER_TRACK_ARGUMENTS = "allow_missing skip_lines table n_clusters min_cluster_size label_noise"


def path(args: Namespace, progress: ProgressLine) -> dict[str, Any]:
    """Solve one file over a range of alpha."""
    check_table_name(args.out)
    check_destinations([args.out, args.save, args.checkpoint, args.plot], [args.data, args.edges])
    with locked([args.checkpoint, args.out]):
        return _solve_path(args, progress)


def _solve_path(args: Namespace, progress: ProgressLine) -> dict[str, Any]:
    options = Options(**inputs.solver_options(args))
    picture = Picture(args.plot)
    data = inputs.select(inputs.open_table(args.data, args), args)
    coordinates = inputs.coordinates_of(data.values, args)
    graph = inputs.build_graph(coordinates, args)
    loss = inputs.build_loss(data.values, coordinates, graph, args)
    problem = Problem.of(loss, graph, options)
    grid = choose_grid(problem, args.alphas)
    job = {"command": "path", "data": digest(loss.A), "graph": digest(graph.edges, graph.weights)}
    checkpoint = Checkpoint(args.checkpoint, job | {"alphas": args.alphas} | options.settings())
    state = checkpoint.read()
    points = points_of(state["path"]) if state else []
    last = state["last"] if state else None

    solver = Solver(problem, options)
    while (alpha := grid.next_alpha(points)) is not None:
        progress.show(f"alpha {len(points) + 1}: {alpha:.4g}")
        # Each solve depends only on the last solution, so a resumed job gives the same bits.
        solver.release()
        start = None if last is None else Start(last.x, last.centers, last.dual, last.alpha)
        last = solver.solve(alpha, start)
        del start  # it holds the old dual
        points.append(PathPoint.of(last))
        checkpoint.write(path=Path(points), last=last)

    result = Path(points)
    if args.save:
        save(args.save, result)
    if args.out:
        columns = [(f"label_at_{p.alpha:.8g}", p.labels.tolist()) for p in points_of(result)]
        write_table(args.out, [*data.ids.items(), *columns])
    picture.draw("dendrogram", result, row_names=data.row_names)
    warn_of_shortfalls(sum(not point.converged for point in points), len(points), "solves")
    return {
        "n_rows": graph.n_nodes,
        "n_alphas": len(result),
        "gap": max(point.gap for point in points),
        "steps": [describe(solution) for solution in result],
    }


def _stem(file: File) -> str:
    return File(file.stem).stem if file.suffix in (".gz", ".bz2", ".xz") else file.stem


def _file_digest(file: File) -> str:
    if str(file) == "-" or file.is_fifo():  # it would have no rows left for its turn
        raise ValueError(f"{file} is a pipe, but track reads its files twice; save it to a file")
    with open(file, "rb") as stream:
        return hashlib.file_digest(stream, "sha256").hexdigest()


def track(args: Namespace, progress: ProgressLine) -> dict[str, Any]:
    """Follow the clusters through a sequence of files."""
    snapshots.check_flags(args)
    files = args.data
    options = Options(**inputs.solver_options(args))
    digests = [_file_digest(file) for file in files]
    outputs = []
    if args.out:
        make_folder(args.out)
        outputs = [args.out / f"{k:05d}-{_stem(file)}.csv" for k, file in enumerate(files)]
    check_destinations([*outputs, args.save, args.checkpoint], [*files, args.edges])
    # Jobs on other files may share the folder.
    with locked([args.checkpoint, *outputs[:1]]):
        return _follow(args, options, digests, outputs, progress)


def _track_job(args: Namespace, options: Options) -> dict[str, Any]:
    """Return all that must be the same for a checkpoint to be resumed."""
    job = {"command": "track", "edges": _file_digest(args.edges) if args.edges else None}
    for name in _TRACK_ARGUMENTS.split():
        job[name] = getattr(args, name)
    if args.metric != "euclidean":
        job["metric"] = args.metric
    for name in _LATER_TRACK_ARGUMENTS.split():
        if getattr(args, name):
            job[name] = getattr(args, name)
    return job | options.settings()


def _follow(
    args: Namespace,
    options: Options,
    digests: list[str],
    outputs: list[File],
    progress: ProgressLine,
) -> dict[str, Any]:
    files = args.data
    checkpoint = Checkpoint(args.checkpoint, _track_job(args, options))
    follower = None
    steps = []
    ids = []
    names = []
    state = checkpoint.read()
    if state:
        if state["digests"] != digests[: len(state["digests"])]:
            checkpoint.refuse("a data file")
        if all(file.exists() for file in outputs[: len(state["steps"])]):
            steps = state["steps"]
            ids = state["ids"]
            names = state["names"]
            if state["tracker"] is not None:
                follower = with_threads(state["tracker"], options.n_jobs)
    ids_are_as_saved = bool(ids)
    given = common_format(files, inputs.format_of(args))
    graphs = GraphSeries(args.n_neighbors, args.weights, args.connect, args.n_jobs)
    for k, file in list(enumerate(files))[len(steps) :]:
        progress.show(f"file {k + 1} of {len(files)}")
        try:
            data = inputs.select(read_table(file, given), args)
        except NoRowsError as error:
            note(file, f"{error.finding}; the clusters stay as they were")
            data = inputs.Data(np.empty((0, len(names))), names, inputs.no_ids(args))
        if names and data.names != names:
            raise ValueError(
                f"{file}: its columns {data.names} are not those of the file before, {names}"
            )
        if ids_are_as_saved and len(data.values):
            ids = snapshots.respelled(ids, data)
            ids_are_as_saved = False
        if not len(data.values):
            step = snapshots.skip(follower, ids, steps)
        elif args.alpha is None:
            step = snapshots.update_stream(follower, ids, file, data, args)
        else:
            step = snapshots.update_tracker(follower, ids, file, data, args, graphs)
        follower = step.follower
        ids = step.ids
        names = data.names
        steps.append({"file": file.name} | step.record)
        if outputs:
            results = [("label", step.labels.tolist()), ("cluster_id", step.cluster_ids.tolist())]
            write_table(outputs[k], [*data.ids.items(), *results])
        checkpoint.write(
            tracker=follower, steps=steps, ids=ids, names=names, digests=digests[: k + 1]
        )

    if follower is None:
        raise ValueError(f"{listed(files)}: there are no rows of data to follow")
    if args.save:
        save(args.save, follower)
    warn_of_shortfalls(sum(not step["converged"] for step in steps), len(steps), "steps")
    refits = sum(step["action"] != "kept" for step in steps) - 1  # the first solve is no refit
    last = {name: steps[-1][name] for name in FIGURES}
    return {"n_files": len(files), "n_refits": refits} | last | {"steps": steps}
