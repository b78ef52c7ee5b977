"""Both timing tables: the paper's ADMM by q, serial against parallel, and the default solver."""

import functools

import numpy as np

import graphfuse as gf
from benchmarks.paper.setting import ALPHA, BETA, NAMES, Setting
from benchmarks.report import header, row
from benchmarks.suite.workloads import best_times


def run(folder, out, tables):
    columns = "q = 1", "q = 2", "q = inf", "q = inf, parallel", "q = inf, auto"
    header("Milliseconds to a gap of 1e-6", "data", *columns, file=tables)
    for name in NAMES:
        setting = Setting(folder, name)
        solve = functools.partial(gf.solve, setting.loss(), setting.graph, ALPHA, beta=BETA)
        variants = [{"p": p, "solver": "admm", "n_jobs": 1} for p in (np.inf, 2, 1)]
        calls = [functools.partial(solve, **v) for v in (*variants, {"solver": "admm"}, {})]
        row(name, *1e3 * np.array(best_times(*calls)), file=tables)
