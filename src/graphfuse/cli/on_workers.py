"""The commands cluster and smooth with --scheduler or --workers. Each returns its summary."""

import contextlib
import hashlib
import logging
import re
import shutil
import uuid
import warnings
from argparse import Namespace
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import dask.array
import numpy as np
from distributed import Client, KilledWorker

from graphfuse.cli import datasets, inputs
from graphfuse.cli.outputs import ProgressLine, describe, tell
from graphfuse.distributed import solve
from graphfuse.distributed.clustering import JobSettings, run_job
from graphfuse.distributed.stages import RECORD, Result, Stages
from graphfuse.distributed.workers import Futures, Workers
from graphfuse.files.atomic import make_folder
from graphfuse.files.checkpoint import Checkpoint
from graphfuse.files.folders import check_replaceable, publish
from graphfuse.files.locks import locked
from graphfuse.losses.squared import SquaredLoss
from graphfuse.solvers.options import Options
from graphfuse.solvers.solution import ConvergenceWarning
from graphfuse.solvers.solver import warn_unless_converged
from graphfuse.support.validation import as_count

# The flags that work only without workers.
_ALWAYS_LOCAL = "save allow_missing delimiter decimal header encoding skip_lines no_totals"
_LOCAL_IN_CLUSTER = "plot edges connect beta s solver levels probabilities"
_LOCAL_IN_SMOOTH = "exposure trials delta"
_DRAFT = "output"  # the folder of results, while it is written
_STAGE_FILE = re.compile(
    r"\.?(job|(graph|groups|clusters|path|solution|solve)-\w+-\d+)\.gf(\.\w+\.tmp)?"
)


def _refuse_local_flags(args: Namespace, names: str) -> None:
    for name in f"{_ALWAYS_LOCAL} {names}".split():
        value = getattr(args, name)
        is_switch_off = value is False and name != "header"  # there, False is --no-header
        if value is not None and not is_switch_off:
            flag = name.replace("_", "-")
            raise ValueError(f"--{flag} is not available with --scheduler or --workers")


def _is_stage_file(file: Path) -> bool:
    return _STAGE_FILE.fullmatch(file.name) is not None


@contextlib.contextmanager
def _connected(args: Namespace) -> Iterator[Any]:
    if args.scheduler is not None:
        client = Client(args.scheduler)
    else:
        client = Client(
            n_workers=as_count("--workers", args.workers),
            threads_per_worker=1,
            host="127.0.0.1",
            dashboard_address=None,
            # Even with no dashboard the scheduler serves HTTP, by default on the port 8787.
            scheduler_kwargs={"dashboard_address": "127.0.0.1:0"},
            silence_logs=logging.CRITICAL,  # a task's error comes back, and is reported once
        )
    with client:
        try:
            yield client
        except KilledWorker as error:
            raise ValueError(
                f"workers died {error.allowed_failures + 1} times on the task {error.task}; a part "
                "of the data may be too large for their memory"
            ) from None


class _Output:
    """The folder of results, and beside it the one that holds the job until it is done."""

    def __init__(self, args: Namespace, job: dict[str, Any]) -> None:
        self.job = job
        self.stages = None
        if args.out is None:
            return
        self._target = args.out.resolve()
        self._as_zarr = args.out.suffix.lower() == ".zarr"
        if args.out.suffix.lower() not in ("", ".zarr", ".parquet", ".pq"):
            raise ValueError(f"--out {args.out}: workers write a folder, named *.zarr or *.parquet")
        if self._as_zarr and args.id_column:
            raise ValueError("--id-column needs a Parquet folder for --out, not Zarr")
        data = args.data.resolve()
        if self._target.is_relative_to(data) or data.is_relative_to(self._target):
            raise ValueError(f"--out {args.out} overlaps the data; choose another name")
        check_replaceable(self._target)
        self.stages = self._target.with_name(f"{self._target.name}.stages")

    @contextlib.contextmanager
    def running(self) -> Iterator[None]:
        """Start or resume the job's stages, and keep other jobs away from them."""
        if self.stages is None:
            yield
            return
        with locked([self._target]):
            self._start()
            try:
                yield
            except BaseException:
                if not Checkpoint(self.stages / RECORD, self.job).read():  # no stage is finished
                    self._clear()
                raise
            self._clear()

    def _start(self) -> None:
        assert self.stages is not None
        record = Checkpoint(self.stages / RECORD, self.job)
        if (self.stages / RECORD).exists():
            try:
                record.read()
            except ValueError:
                raise ValueError(
                    f"{self.stages} holds the stages of a job with other data or options; delete "
                    "it, or choose another --out"
                ) from None
            return
        if self.stages.exists():
            is_ours = self.stages.is_dir() and all(map(_is_stage_file, self.stages.iterdir()))
            if not is_ours:
                raise ValueError(f"{self.stages} is needed for the job's stages; move it away")
        make_folder(self.stages)
        record.write()

    def write(self, client: Any, data: datasets.Dataset, labels: Any, fitted: Any = None) -> None:
        if self.stages is not None:
            draft = self.stages / _DRAFT
            shutil.rmtree(draft, ignore_errors=True)
            datasets.write_dataset(client, draft, data, labels, fitted, as_zarr=self._as_zarr)
            publish(draft, self._target)

    def _clear(self) -> None:
        assert self.stages is not None
        shutil.rmtree(self.stages / _DRAFT, ignore_errors=True)
        for file in sorted(filter(_is_stage_file, self.stages.iterdir()), reverse=True):
            file.unlink()
        with contextlib.suppress(OSError):  # someone else has put a file there
            self.stages.rmdir()


class _Announcer:
    """Prints a line for each stage, also to a batch job's log."""

    def __init__(self, progress: ProgressLine, total: int) -> None:
        self._progress = progress
        self._total = total
        self._count = 0

    def __call__(self, stage: str) -> None:
        self._count += 1
        self._progress.show("")
        tell(f"stage {self._count} of {self._total}: {stage}")


def _digest(source: Path, linked: Iterable[Path] = ()) -> str:
    if not (source.is_file() or source.is_dir()):  # a pipe may bring anything the next time
        return uuid.uuid4().hex
    fingerprint = datasets.fingerprint(source.resolve(), linked)
    return hashlib.sha256(repr(fingerprint).encode()).hexdigest()


def _job(args: Namespace, data: datasets.Dataset, options: dict[str, Any]) -> dict[str, Any]:
    files = _digest(args.data, [part.file for part in data.parts])
    chosen = {name: getattr(args, name) for name in ("columns", "drop", "id_column", "table")}
    return {"data": files} | chosen | {k: v for k, v in options.items() if k != "n_jobs"}


def cluster(args: Namespace, progress: ProgressLine) -> dict[str, Any]:
    """Cluster the rows of a data set."""
    _refuse_local_flags(args, _LOCAL_IN_CLUSTER)
    data = datasets.open_dataset(args)
    names = ("alpha", "n_neighbors", "weights", "metric", "min_cluster_size", "label_noise")
    options = {name: getattr(args, name) for name in names}
    options |= inputs.solver_options(args)
    settings = JobSettings.checked(len(data.values), args.n_clusters, options)
    job = _job(args, data, options | {"k": args.n_clusters})
    announce = _Announcer(progress, total=4 if args.out else 3)
    output = _Output(args, job)
    with output.running(), _connected(args) as client:
        workers = Workers.of(client)
        stages = Stages(workers, announce, output.stages, job)
        found, proof = run_job(workers, data.values, settings, stages, progress.callback)
        if args.out:
            announce("output")
        output.write(client, data, found.labels)
    figures = {name: getattr(proof, name) for name in ("objective", "gap", "n_iter")}
    sizes = {"n_rows": len(data.values), "n_features": len(data.names)}
    return sizes | {"alpha": found.alpha, "n_clusters": found.n_clusters} | figures


def _solve_stage(workers: Workers, values: Any, args: Namespace, options: dict[str, Any]) -> Result:
    graph = inputs.read_edges(args.edges, len(values))
    heights = values.chunks[0]
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        solution = solve(workers.client, SquaredLoss(values), graph, args.alpha, **options)
    labels = np.split(solution.labels, np.cumsum(heights)[:-1])
    fitted: Any = solution.x
    on_workers = {
        "labels": [workers.put(some, at=k) for k, some in enumerate(labels)],
        "fitted": workers.compute(fitted.rechunk((heights, -1))),
    }
    return on_workers, describe(solution) | {"converged": solution.converged}


def _stacked(chunks: Futures, like: Any) -> Any:
    """Return the Dask array of these chunks, which have the heights and the type of `like`'s."""
    arrays = [
        dask.array.from_delayed(chunk, (height, *like.shape[1:]), like.dtype)
        for chunk, height in zip(chunks, like.chunks[0], strict=True)
    ]
    return dask.array.concatenate(arrays)


def smooth(args: Namespace, progress: ProgressLine) -> dict[str, Any]:
    """Fit a data set's values on an edge list."""
    _refuse_local_flags(args, _LOCAL_IN_SMOOTH)
    if args.alpha == "auto" or args.loss not in (None, "squared"):
        raise ValueError("with --scheduler or --workers, smooth needs --alpha and the squared loss")
    data = datasets.open_dataset(args)
    options = inputs.solver_options(args)
    job = _job(args, data, options | {"alpha": args.alpha, "edges": _digest(args.edges)})
    announce = _Announcer(progress, total=2 if args.out else 1)
    values = data.values
    output = _Output(args, job)
    with output.running(), _connected(args) as client:
        workers = Workers.of(client)
        stages = Stages(workers, announce, output.stages, job)
        on_workers, figures = stages.run(
            "solve", {}, lambda: _solve_stage(workers, values, args, options)
        )
        warn_unless_converged(Namespace(**figures), Options.from_keywords(options))
        if args.out:
            announce("output")
        labels = _stacked(on_workers["labels"], like=values[:, 0].astype(np.int64))
        fitted = _stacked(on_workers["fitted"], like=values.astype(float))
        output.write(client, data, labels, fitted)
    return {"n_rows": len(values), "n_features": len(data.names), "loss": "squared"} | figures
