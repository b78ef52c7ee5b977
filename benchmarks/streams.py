"""An untuned `Stream` beside tuned stream clusterers: the window's clusters, and rows a second.

Each peer first tries a grid of settings on the very batches that are scored, and keeps the best.
Then all methods run one after another at their settings, which gives the figures.
Times are CPU times of the process, so run this on one thread.
"""

import argparse
import importlib.util
import time
from pathlib import Path

import numpy as np
from scipy.spatial.distance import pdist
from sklearn.cluster import DBSCAN
from sklearn.metrics import pairwise_distances_argmin
from sklearn.model_selection import ParameterGrid

import graphfuse as gf
from benchmarks import labelled
from benchmarks.report import header, row
from benchmarks.suite.live import drifting

_UNTIMED = 3  # batches, in which code may compile


class Ours:
    module = "graphfuse"

    def __init__(self, first, metric):
        self.stream = gf.Stream(first, metric=metric, window=len(first))

    @staticmethod
    def grid(first):
        return [{}]

    def update(self, arriving, leaving):
        self.stream.update(insert=arriving)

    def labels(self, window):
        return self.stream.cluster_ids()


def radii(first, shares):
    """Return the distances within which these shares of the pairs lie, to suit any unit."""
    distances = pdist(first[:: -(-len(first) // 2000)])
    return np.quantile(distances[distances > 0], shares).tolist()


class IncrementalDbscan:
    module = "incdbscan"

    def __init__(self, first, metric, **setting):
        from incdbscan import IncrementalDBSCAN

        self.model = IncrementalDBSCAN(**setting).insert(first)

    @staticmethod
    def grid(first):
        eps = radii(first, (0.001, 0.002, 0.005, 0.01, 0.02, 0.05, 0.1))
        return list(ParameterGrid({"eps": eps, "min_pts": [2, 5, 15, 50]}))

    def update(self, arriving, leaving):
        self.model.insert(arriving).delete(leaving)

    def labels(self, window):
        return self.model.get_cluster_labels(window).astype(int)


class BatchDbscan:
    """Finds the clusters of `IncrementalDbscan` sooner, so it stands in while that is tuned."""

    def __init__(self, first, metric, eps, min_pts):
        self.model = DBSCAN(eps, min_samples=min_pts)

    def update(self, arriving, leaving):
        pass

    def labels(self, window):
        return self.model.fit_predict(window)


class Dbstream:
    module = "river"

    def __init__(self, first, metric, **setting):
        from river.cluster import DBSTREAM

        self.model = DBSTREAM(cleanup_interval=100, **setting)
        self.update(first, None)

    @staticmethod
    def grid(first):
        values = {
            "clustering_threshold": radii(first, (0.002, 0.005, 0.015, 0.05, 0.15)),
            # It has no window: a row's weight halves in a half or an eighth of one instead.
            "fading_factor": [2 / len(first), 8 / len(first)],
            "intersection_factor": [0.1, 0.5],
            "minimum_weight": [1, 3],
        }
        return list(ParameterGrid(values))

    def update(self, arriving, leaving):
        for values in arriving.tolist():
            self.model.learn_one(dict(enumerate(values)))
        self.centers = self.model.centers  # it only clusters when it is asked

    def labels(self, window):
        """Return what `predict_one` would, but for all rows at once."""
        centers = [list(center.values()) for center in self.centers.values()]
        return pairwise_distances_argmin(window, centers or window[:1])


METHODS = {"Stream": Ours, "DBSTREAM": Dbstream, "incdbscan": IncrementalDbscan}
STAND_INS = {IncrementalDbscan: BatchDbscan}


def follow(method, setting, case, window, batch):
    """Return the mean score of the window after each batch, and the rows taken in a second."""
    rows = case.rows
    scores = []
    seconds = []
    model = method(rows[:window], case.metric, **setting)
    for end in range(window + batch, len(rows) + 1, batch):
        start = end - window
        started = time.process_time()
        model.update(rows[end - batch : end], rows[start - batch : start])
        seconds.append(time.process_time() - started)
        scores.append(labelled.score(case.classes[start:end], model.labels(rows[start:end])))
    return np.mean(scores), batch / np.mean(seconds[_UNTIMED:] or seconds)


def best_setting(method, case, window, batch):
    """Return the setting of the grid that scores most."""
    grid = method.grid(case.rows[:window])
    if len(grid) == 1:
        return grid[0]
    stand_in = STAND_INS.get(method, method)
    return max(grid, key=lambda setting: follow(stand_in, setting, case, window, batch)[0])


def streams(args):
    if args.folder is None:
        total = args.window + args.batches * args.batch
        return {"drifting blobs": labelled.Labelled(*drifting(total, 8))}
    files = sorted(args.folder.glob("*.npz")) if args.folder.is_dir() else [args.folder]
    return {file.stem: labelled.read(file, cosine=file.stem in args.cosine) for file in files}


def compare(args):
    title = f"A window of {args.window} rows, and up to {args.batches} batches of {args.batch}"
    header(title, "stream", "method", "ARI of the window", "rows a CPU second", "setting")
    used = slice(args.window + args.batches * args.batch)
    for stream, whole in streams(args).items():
        case = whole._replace(rows=whole.rows[used], classes=whole.classes[used])
        if len(case.rows) < args.window + args.batch:
            row(stream, "skipped: it is shorter than the window and a batch")
            continue
        settings = {}
        for name in args.methods:
            if importlib.util.find_spec(METHODS[name].module):
                settings[name] = best_setting(METHODS[name], case, args.window, args.batch)
            else:
                row(stream, name, f"skipped: {METHODS[name].module} is not installed")
        for name, setting in settings.items():
            score, speed = follow(METHODS[name], setting, case, args.window, args.batch)
            shown = ", ".join(f"{key}={value:.3g}" for key, value in setting.items())
            row(stream, name, f"{score:z.2f}", speed, shown or "defaults")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "folder",
        type=Path,
        nargs="?",
        help="of .npz files with X and y in order of arrival, or one such file; default: synthetic",
    )
    parser.add_argument("--cosine", nargs="+", default=[], help="the streams that are embeddings")
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=list(METHODS))
    parser.add_argument("--window", type=int, default=2000)
    parser.add_argument("--batch", type=int, default=100)
    parser.add_argument("--batches", type=int, default=20)
    compare(parser.parse_args())
