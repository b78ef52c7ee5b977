"""Cluster paths, coloured by the true classes."""

import matplotlib.pyplot as plt
import numpy as np

import graphfuse as gf
from benchmarks import data
from benchmarks.paper.setting import Setting


def run(folder, out, tables):
    figure, axes = plt.subplots(1, 4, figsize=(15, 3.8), layout="constrained")
    for ax, name in zip(axes, data.CLUSTERING, strict=True):
        setting = Setting(folder, name)
        n = len(setting.rows)
        chosen = np.random.default_rng(0).permutation(n)[: 200 if n > 1000 else n]
        rows = setting.rows[chosen]
        graph = gf.knn_graph(rows, setting.n_neighbors, connect=True)
        path = gf.solve_path(gf.SquaredLoss(rows), graph, p=2)
        gf.plot.cluster_path(path, setting.labels[chosen], ax=ax).set_title(name)
    figure.savefig(out / "cluster_paths.png", dpi=100)
