"""Draw the README's picture."""

from pathlib import Path

import matplotlib.pyplot as plt
from sklearn.datasets import make_moons

import graphfuse as gf

if __name__ == "__main__":
    rows, moon = make_moons(400, noise=0.07, random_state=0)
    path = gf.solve_path(gf.SquaredLoss(rows), gf.knn_graph(rows, connect=True), p=2)
    figure, ax = plt.subplots(figsize=(7, 3.6), layout="constrained")
    gf.plot.cluster_path(path, moon, ax=ax)
    figure.savefig(Path(__file__).parents[1] / "docs" / "cluster-path.png", dpi=100)
