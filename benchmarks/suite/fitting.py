"""A whole fit, from raw rows to labels, and the neighbour graph within it."""

import graphfuse as gf

from .workloads import labelled


class Fit:
    params = ["iris", "digits", "moons-200000", "blobs-100000-8", "blobs-40000-50"]
    param_names = ["data"]
    timeout = 300

    def setup(self, name):
        self.rows, classes = labelled(name)
        self.model = gf.ConvexClustering(len(set(classes))).fit(self.rows)

    def time_fit(self, name):
        self.model.fit(self.rows)

    def peakmem_fit(self, name):
        self.model.fit(self.rows)

    def time_graph(self, name):
        gf.knn_graph(self.rows)
