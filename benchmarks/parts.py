"""Counts for one data set in many parts: ``python -m benchmarks.parts``.

A few cores cannot show scaling. So `distributed.cluster`'s own tasks run here one after another, on
a client that notes on which worker each would run, what it would fetch, and its CPU time.
"""

import argparse
import time
from collections import Counter, defaultdict

import dask.array
import numpy as np
from dask.sizeof import sizeof

from benchmarks.report import header, row
from graphfuse.distributed.clustering import JobSettings, run_job
from graphfuse.distributed.stages import Stages
from graphfuse.distributed.workers import Workers


def places(n=400_000):
    """Two noisy rings in the plane."""
    rng = np.random.default_rng(0)
    radii = rng.integers(1, 3, (n, 1))
    angles = rng.uniform(0, 2 * np.pi, n)
    return radii * np.c_[np.cos(angles), np.sin(angles)] + rng.normal(0, 0.08, (n, 2)), {}


def embeddings(n=20_000, d=64):
    """Forty topics, each spread over twelve directions of its own, with noise in all."""
    rng = np.random.default_rng(0)
    topics = [
        rng.normal(size=d) + rng.normal(size=(n // 40, 12)) @ rng.normal(0, 0.3, (12, d))
        for _ in range(40)
    ]
    return rng.permutation(np.vstack(topics)) + rng.normal(0, 0.5, (n, d)), {"metric": "cosine"}


class Held:
    """A result, and the workers that have it."""

    def __init__(self, value, worker):
        self.value = value
        self.home = worker
        self.workers = {worker}


class CountingClient:
    def __init__(self, n_workers):
        self.n_workers = n_workers
        self.stage = None
        self.tasks = Counter()
        self.moved = Counter()
        self.calls = Counter()
        self.seconds = defaultdict(Counter)

    def begin(self, stage):
        self.stage = stage

    def nthreads(self):
        return dict.fromkeys(range(self.n_workers), 1)

    def compute(self, blocks):
        values = dask.compute(*blocks, scheduler="sync")
        return [Held(value, k % self.n_workers) for k, value in enumerate(values)]

    def gather(self, value, met=None):
        if isinstance(value, Held):
            if met is not None:
                met.append(value)
            return value.value
        if type(value) is dict:
            return {key: self.gather(item, met) for key, item in value.items()}
        return [self.gather(item, met) for item in value] if type(value) is list else value

    def submit(self, function, *arguments, workers=None, **_):
        values = self.gather(list(arguments), inputs := [])
        worker = workers[0] if workers else max(inputs, key=lambda held: sizeof(held.value)).home
        for held in inputs:
            if worker not in held.workers:
                held.workers.add(worker)
                self.moved[self.stage] += sizeof(held.value)
        start = time.process_time()
        result = function(*values)
        self.seconds[self.stage][worker] += time.process_time() - start
        self.tasks[self.stage] += 1
        self.calls[function.__name__] += 1
        return Held(result, worker)


def count(rows, options, n_parts):
    client = CountingClient(n_parts)
    workers = Workers(client)
    X = dask.array.from_array(rows, (-(-len(rows) // n_parts), -1))
    run_job(
        workers, X, JobSettings.checked(len(rows), None, options), Stages(workers, client.begin)
    )
    return client


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--parts", type=int, nargs="+", default=[2, 8, 32, 128])
    counts = parser.parse_args().parts
    for source in (places, embeddings):
        rows, options = source()
        count(rows[:: len(rows) // 5000], options, 2)  # loads the kernels
        header(
            f"{source.__name__}, {len(rows):,} x {rows.shape[1]}",
            *("parts", "rounds", "tasks", "graph, MB", "path, MB", "solve, MB"),
            *(f"busiest {stage}, s" for stage in ("graph", "path", "solve")),
            "all parts, s",
        )
        for n_parts in counts:
            client = count(rows, options, n_parts)
            row(
                *(n_parts, client.calls["advanced"] // n_parts, client.tasks.total()),
                *(client.moved[stage] / 1e6 for stage in client.seconds),
                *(max(seconds.values()) for seconds in client.seconds.values()),
                sum(seconds.total() for seconds in client.seconds.values()),
            )


if __name__ == "__main__":
    main()
