"""The paper's setting for each data set. It does not state its scaling or its alphas."""

import graphfuse as gf
from benchmarks import data

NAMES = data.CLUSTERING + data.REGRESSION
ALPHA = 0.1
BETA = 0.05
GAMMA = 5.0


class Setting:
    """Features in [-1, 1], a standardised target, and the paper's number of neighbours."""

    def __init__(self, folder, name):
        features, self.labels = data.load(folder, name)
        self.name = name
        self.rows = data.scaled(features)
        self.y = (self.labels - self.labels.mean()) / self.labels.std()
        self.n_neighbors = 10 if name in ("iris", "moon") else 5
        self.graph = gf.knn_graph(self.rows, self.n_neighbors)

    def loss(self, change=0.0):
        if self.name in data.REGRESSION:
            return gf.RidgeLoss(self.rows + change, self.y, GAMMA)
        return gf.SquaredLoss(self.rows + change)
