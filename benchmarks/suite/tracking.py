"""Updates against starting again, at a threshold too tight to absorb a change."""

import time
from typing import NamedTuple

import numpy as np

import graphfuse as gf

from .workloads import best_times, points

TOL = 1e-5  # the threshold is the error that this relative gap proves
# How many rows move at each step, and how far in each feature, in median neighbour distances.
CHANGES = {"10 rows by 3": (10, 3), "100 rows by 3": (100, 3), "all rows by 0.03": (None, 0.03)}
_SETTLING = 10  # steps that compile, and use up the first solve's margin


class Run(NamedTuple):
    seconds: np.ndarray
    actions: list
    restart: float
    threshold: float

    @property
    def speed_up(self):
        return self.restart / self.seconds.mean()


def _setting(rows, name, p):
    # On moons, alpha follows the distance between neighbours, which keeps the clusters' size.
    alphas = {"moons": 0.02 * (1e5 / len(rows)) ** 0.5, "roll": 0.06, "blobs": 0.3}
    alpha = alphas[name.split("-")[0]]
    loss = gf.SquaredLoss(rows)
    graph = gf.knn_graph(rows)
    (cold,) = best_times(lambda: gf.solve(loss, graph, alpha, p, tol=TOL), seconds=1)
    threshold = (TOL * gf.solve(loss, graph, alpha, p, tol=TOL).objective) ** 0.5
    return graph, alpha, cold, threshold


def _timed(updates):
    seconds = []
    actions = []
    for update in updates:
        started = time.perf_counter()
        actions.append(update().action)
        seconds.append(time.perf_counter() - started)
    return np.array(seconds[_SETTLING:]), actions[_SETTLING:]


def follow(change, p, name="moons-100000", n_steps=40):
    """Run a tracker on a fixed graph. Starting again is a cold solve."""
    rows = points(name)
    rng = np.random.default_rng(0)
    count, distance = CHANGES[change]
    graph, alpha, cold, threshold = _setting(rows, name, p)
    near = np.median(np.linalg.norm(np.subtract(*rows[graph.edges.T]), axis=1))
    tracker = gf.Tracker(gf.SquaredLoss(rows), graph, alpha, threshold=threshold, p=p)

    def updates():
        for _ in range(_SETTLING + n_steps):
            moving = rng.choice(len(rows), count or len(rows), replace=False)
            rows[moving] += distance * near * rng.normal(size=(len(moving), rows.shape[1]))
            yield lambda: tracker.update(gf.SquaredLoss(rows))

    return Run(*_timed(updates()), cold, threshold)


def slide(name, p, n_steps=120, batch=10):
    """Run a stream through a sliding window. Starting again is a new graph and a cold solve."""
    kind, n, *features = name.split("-")
    n = int(n)
    total = _SETTLING + n_steps
    rows = points("-".join([kind, str(n + batch * total), *features]))
    _, alpha, cold, threshold = _setting(rows[:n], name, p)
    (search,) = best_times(lambda: gf.knn_graph(rows[:n]), seconds=1)
    stream = gf.Stream(rows[:n], alpha, threshold=threshold, p=p)
    updates = (
        lambda k=k: stream.update(rows[n + k : n + k + batch], remove=range(k, k + batch))
        for k in range(0, batch * total, batch)
    )
    return Run(*_timed(updates), search + cold, threshold)


class Tracking:
    params = (list(CHANGES), [1, 2])
    param_names = ["change", "p"]
    unit = "times"

    def track_speed_up(self, change, p):
        return follow(change, p).speed_up


class Streaming:
    params = (["moons-100000", "blobs-100000-50"], [1, 2])
    param_names = ["data", "p"]
    timeout = 600

    def setup_cache(self):
        return {(name, p): slide(name, p).seconds for name in self.params[0] for p in (1, 2)}

    def track_updates_per_second(self, seconds, name, p):
        return 1 / seconds[name, p].mean()

    def track_slowest_update(self, seconds, name, p):
        return seconds[name, p].max()

    track_updates_per_second.unit = "updates/s"
    track_slowest_update.unit = "seconds"
