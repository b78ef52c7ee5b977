"""The cost of a new process, beside the least that any Numba program pays."""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

from .workloads import best_times, points

BASELINE = """
import numba, scipy.sparse, numpy as np
@numba.njit(cache=True)
def total(values):
    return values.sum()
total(np.ones(3))
"""
SOLVE = """
import numpy as np, graphfuse as gf
A = np.load("rows.npy")
assert gf.solve(gf.SquaredLoss(A), gf.knn_graph(A), {alpha}).converged
"""
FIT = """
import numpy as np, graphfuse as gf
gf.ConvexClustering(2).fit(np.load("rows.npy"))
"""


class Startup:
    def setup(self):
        self.folder = tempfile.TemporaryDirectory()
        np.save(Path(self.folder.name, "rows.npy"), points("iris"))

    def teardown(self):
        self.folder.cleanup()

    def process(self, name, source, **environment):
        Path(self.folder.name, name).write_text(source)
        options = {"cwd": self.folder.name, "env": os.environ | environment, "check": True}
        return lambda: subprocess.run([sys.executable, name], **options)

    def ratio(self, ours, theirs):
        times = best_times(
            self.process("ours.py", ours), self.process("base.py", theirs), seconds=8
        )
        return times[0] / times[1]

    def cold(self, source, data):
        np.save(Path(self.folder.name, "rows.npy"), points(data))
        run = self.process("ours.py", source, NUMBA_CACHE_DIR=self.folder.name)
        started = time.perf_counter()
        run()
        return time.perf_counter() - started

    def track_import_over_numba(self):
        return self.ratio("import graphfuse", "import numba, scipy.sparse")

    def track_iris_over_one_kernel(self):
        return self.ratio(SOLVE.format(alpha=0.1), BASELINE)

    def track_cold_iris(self):
        return self.cold(SOLVE.format(alpha=0.1), "iris")

    def track_cold_fit_of_2000(self):
        return self.cold(FIT, "moons-2000")

    def track_cold_fit_of_20000(self):
        return self.cold(FIT, "moons-20000")

    track_import_over_numba.unit = track_iris_over_one_kernel.unit = "times"
    track_cold_iris.unit = track_cold_fit_of_2000.unit = track_cold_fit_of_20000.unit = "seconds"
