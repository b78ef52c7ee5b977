"""The tracker's mean update against a cold solve to the same certified error, on 100,000 rows."""

import collections
import time

import numpy as np

import graphfuse as gf

from .workloads import best_times, problem

# The share of the rows that move at each step, and how far, in median neighbour distances.
CHANGES = {
    "0.1% of rows by 1": (0.001, 1.0),
    "0.1% of rows by 10": (0.001, 10.0),
    "all rows by 0.01": (1.0, 0.01),
    "all rows by 0.3": (1.0, 0.3),
}
ALPHA = 0.3


def follow(change, p):
    """Return the speed-up over the whole stream, and how often each action was taken."""
    loss, graph = problem("moons-100000")
    rows, rng, (share, distance) = loss.A.copy(), np.random.default_rng(0), CHANGES[change]
    step_size = distance * np.median(np.linalg.norm(np.subtract(*rows[graph.edges.T]), axis=1))
    # Small moves need a long stream, so that the refits which they add up to are counted.
    n_steps = 400 if share * distance**2 < 0.01 else 40
    warm_up = gf.Tracker(loss, graph, ALPHA, p=p)
    for moved in (rows + (np.arange(len(rows)) == 0)[:, None], 1.01 * rows):
        warm_up.update(gf.SquaredLoss(moved))

    tracker, spent, actions = gf.Tracker(loss, graph, ALPHA, p=p), 0.0, collections.Counter()
    for _ in range(n_steps):
        moving = rng.choice(len(rows), int(share * len(rows)), replace=False)
        rows[moving] += step_size * rng.normal(size=(len(moving), 2)) / np.sqrt(2)
        loss = gf.SquaredLoss(rows)
        started = time.perf_counter()
        step = tracker.update(loss)
        spent += time.perf_counter() - started
        actions[step.action] += 1
    tol = tracker.threshold**2 / step.solution.objective
    (cold,) = best_times(lambda: gf.solve(loss, graph, ALPHA, p, tol=tol), seconds=1)
    return cold * n_steps / spent, dict(actions)


class Tracking:
    params = (list(CHANGES), [1, 2])
    param_names = ["change", "p"]
    unit = "times"

    def track_speed_up(self, change, p):
        return follow(change, p)[0]
