"""Time the command line's table reader beside pandas."""

import functools
import tempfile
import tracemalloc
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.report import header, row
from benchmarks.suite.workloads import best_times
from graphfuse.files.tables import Format, read_table
from graphfuse.kernels.threads import allowed_threads


def read(file):
    table = read_table(file, Format(n_threads=allowed_threads()))
    return table.numbers(table.features(None, []))


if __name__ == "__main__":
    header("Reading a table", "file", "ours, s", "pandas, s", "ratio", "peak over the array")
    rng = np.random.default_rng(0)
    for name, shape, options in [
        ("tall.csv", (500_000, 4), {}),
        ("decimal-commas.csv", (500_000, 4), {"sep": ";", "decimal": ","}),
        ("tall.csv.gz", (500_000, 4), {}),
        ("wide.csv", (100, 20_000), {}),
    ]:
        with tempfile.TemporaryDirectory() as folder:
            file = Path(folder, name)
            frame = pd.DataFrame(rng.normal(size=shape)).add_prefix("x")
            frame.to_csv(file, index=False, **options)
            calls = functools.partial(read, file), functools.partial(pd.read_csv, file, **options)
            ours, theirs = best_times(*calls)
            tracemalloc.start()  # it misses Arrow's own buffers, which hold one batch
            size = read(file).nbytes
            row(name, ours, theirs, ours / theirs, tracemalloc.get_traced_memory()[1] / size)
            tracemalloc.stop()
