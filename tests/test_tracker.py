import gc
import pickle
import tracemalloc

import numpy as np
import pytest
from truth import INF, blobs, check_certificate, clarabel, divergence, make_loss, minus_conjugate

import graphfuse as gf
from graphfuse.tracking.identity import inherit_ids

A = blobs(30, 2)
GRAPH = gf.knn_graph(A, 4)
NORMS = [
    {},
    {"p": 2},
    {"p": INF},
    {"beta": 0.03},
    {"p": 2, "beta": 0.2, "s": 2},
    {"beta": 1, "s": INF},
]


def check_step(step, loss, graph, alpha, **norms):
    check_certificate(step.solution, loss, graph, alpha, **norms)
    exact = clarabel(loss, graph, alpha, **norms)[1]
    assert np.linalg.norm(step.solution.x - exact) <= step.error_bound + 1e-4


@pytest.mark.parametrize("norms", NORMS)
@pytest.mark.parametrize("kind", ["squared", "ridge", "entry weights"])
@pytest.mark.parametrize(("trigger", "threshold"), [("certified", 0.05), ("conjugate", 0.05)])
def test_bound_holds_over_a_stream(trigger, threshold, kind, norms):
    rng = np.random.default_rng(0)
    data = A.copy()
    graph = GRAPH
    tracker = gf.Tracker(make_loss(kind, data), graph, 0.3, trigger, threshold, **norms)
    refits = []
    for k in range(40):
        previous = None
        data += 0.002 * rng.normal(size=data.shape)  # in place
        if k % 8 == 3:
            data[rng.integers(len(data))] += 0.5
        if k % 8 == 7:
            previous = np.append(rng.permutation(len(data))[1:], -1)
            data = np.vstack([data[previous[:-1]], rng.normal(size=2)])
            graph = gf.knn_graph(data, 4)
        loss = make_loss(kind, data)
        step = tracker.update(loss, graph, previous)
        refits.append(step.refitted)
        assert step.refitted == (step.metric > threshold)
        assert trigger == "conjugate" or step.error_bound <= threshold
        if k % 5 == 2:
            check_step(step, loss, graph, 0.3, **norms)
    assert 0 < sum(refits) < len(refits)


def test_slow_drift_adds_up():
    tracker = gf.Tracker(gf.SquaredLoss(A), GRAPH, 0.3, trigger="conjugate")
    assert tracker.threshold == 10
    V = divergence(GRAPH, 0.3, tracker.solution.dual)
    creep = 3 * V / np.sum(V**2)  # changes the conjugate by 3 at each step
    steps = [tracker.update(gf.SquaredLoss(A + k * creep)) for k in range(1, 5)]
    np.testing.assert_allclose([step.metric for step in steps], [3, 6, 9, 12])
    assert [step.refitted for step in steps] == [False, False, False, True]
    assert tracker.update(gf.SquaredLoss(A + 4 * creep)).metric == 0


def test_ridge_metric_is_the_change_in_the_conjugate():
    old = make_loss("ridge", A)
    new = make_loss("ridge", 1.1 * A)
    tracker = gf.Tracker(old, GRAPH, 0.3, trigger="conjugate")
    V = divergence(GRAPH, 0.3, tracker.solution.dual)
    expected = abs(minus_conjugate(new, V) - minus_conjugate(old, V))
    assert tracker.update(new).metric == pytest.approx(expected)


def test_only_the_certificate_sees_an_orthogonal_change():
    paper = gf.Tracker(gf.SquaredLoss(A), GRAPH, 0.3, trigger="conjugate")
    ours = gf.Tracker(gf.SquaredLoss(A), GRAPH, 0.3)
    V = divergence(GRAPH, 0.3, paper.solution.dual)
    change = 5 * np.random.default_rng(0).normal(size=A.shape)
    loss = gf.SquaredLoss(A + change - V * np.sum(change * V) / np.sum(V**2))
    missed = paper.update(loss)
    caught = ours.update(loss)
    assert (missed.refitted, caught.refitted) == (False, True)
    assert missed.error_bound > 30
    assert caught.error_bound <= ours.threshold
    for step in (missed, caught):
        check_step(step, loss, GRAPH, 0.3)


@pytest.mark.parametrize("norms", [{}, {"p": 2}, {"beta": 0.002}])
@pytest.mark.parametrize("kind", ["squared", "ridge"])
def test_a_local_change_gets_a_local_repair(kind, norms):
    data = np.random.default_rng(0).random((3000, 2))
    graph = gf.knn_graph(data, 6)
    tracker = gf.Tracker(make_loss(kind, data), graph, 0.01, threshold=0.05, **norms)
    before = tracker.solution
    saved = before.x.copy()
    data[[10, 2000]] += 0.3
    loss = make_loss(kind, data)
    step = tracker.update(loss)
    assert step.action == "repaired"
    assert step.error_bound <= 0.05
    assert (step.solution.x == saved).all(axis=1).mean() > 0.8
    assert np.array_equal(before.x, saved)
    check_certificate(step.solution, loss, graph, 0.01, **norms)


@pytest.mark.parametrize("norms", NORMS)
def test_a_shift_only_moves_the_centres(norms):
    tracker = gf.Tracker(gf.SquaredLoss(A), GRAPH, 0.3, **norms)
    before = tracker.solution
    loss = gf.SquaredLoss(A + 3)
    step = tracker.update(loss)
    assert step.action == "repaired"
    assert np.array_equal(step.solution.dual, before.dual)
    check_step(step, loss, GRAPH, 0.3, **norms)


def test_duals_and_cluster_ids_follow_reordered_rows():
    tracker = gf.Tracker(gf.SquaredLoss(A), GRAPH, 1.0)
    ids = tracker.cluster_ids
    order = np.random.default_rng(0).permutation(len(A))
    step = tracker.update(gf.SquaredLoss(A[order]), gf.knn_graph(A[order], 4), order)
    assert not step.refitted
    assert np.array_equal(step.cluster_ids, ids[order])


def test_ids_through_a_split_a_merge_and_an_arrival():
    old = np.array([7, 7, 7, 4, 4, 5, -1])
    ids, next_id = inherit_ids(old, np.array([0, 1, 1, 2, 2, 2, 3]), 8)
    assert (ids.tolist(), next_id) == ([8, 7, 7, 4, 4, 4, 9], 10)
    assert inherit_ids(np.array([-1, -1]), np.array([0, 0]), 3)[0].tolist() == [3, 3]


def test_default_threshold_follows_the_scale():
    for scale in (1e-6, 1e6):
        tracker = gf.Tracker(gf.SquaredLoss(scale * A + 5), GRAPH, 0.3 * scale)
        assert tracker.threshold == pytest.approx(1e-3 * scale * np.linalg.norm(A - A.mean(axis=0)))
    assert tracker.update(gf.SquaredLoss(np.ones_like(A))).error_bound == 0


def test_a_rejected_or_interrupted_update_changes_nothing():
    interrupt = []

    def callback(_):
        if interrupt:
            raise KeyboardInterrupt

    tracker = gf.Tracker(gf.SquaredLoss(A), GRAPH, 0.3, callback=callback)
    twin = pickle.loads(pickle.dumps(tracker))
    moved = gf.SquaredLoss(blobs(30, 2, seed=5))
    for arguments, message in [
        ((A,), "new_loss must be"),
        ((make_loss("ridge", A),), "like the first"),
        ((gf.SquaredLoss(A[:, 0]),), "2 features"),
        ((gf.SquaredLoss(A, allow_missing=True),), "whether its modulus is 0"),
        ((gf.SquaredLoss(A[1:]),), "pass previous_rows"),
        ((moved, gf.grid_graph(5)), "5 nodes"),
        ((moved, None, np.arange(30)[::-1]), "graph too"),
        ((moved, GRAPH, np.zeros(30)), "more than once"),
        ((moved, GRAPH, np.arange(30) + 1), "out of range"),
    ]:
        with pytest.raises((TypeError, ValueError), match=message):
            tracker.update(*arguments)
    interrupt.append(True)
    with pytest.raises(KeyboardInterrupt):
        tracker.update(moved)
    interrupt.clear()
    assert np.array_equal(tracker.update(moved).solution.x, twin.update(moved).solution.x)


def test_memory_stays_flat():
    rng = np.random.default_rng(0)
    tracker = gf.Tracker(gf.SquaredLoss(A), GRAPH, 0.3, threshold=0.03)

    def run(count):
        refits = 0
        for k in range(count):
            data = A + 1e-3 * rng.normal(size=A.shape) + 0.1 * (k // 50 % 2) * A[::-1]
            refits += tracker.update(gf.SquaredLoss(data)).refitted
        gc.collect()
        return refits

    run(200)
    tracemalloc.start()
    refits = run(10_000)
    retained = tracemalloc.get_traced_memory()[0]
    tracemalloc.stop()
    assert refits >= 200
    assert retained < 100_000


def test_a_new_gamma_changes_every_row():
    targets = np.r_[5.0, np.zeros(29)]  # so only one row's own minimiser moves
    tracker = gf.Tracker(gf.RidgeLoss(A, targets, 1.0), GRAPH, 0.3)
    loss = gf.RidgeLoss(A, targets, 2.0)
    check_step(tracker.update(loss), loss, GRAPH, 0.3)


def test_a_threshold_that_is_missed_is_told():
    tracker = gf.Tracker(gf.SquaredLoss(np.zeros_like(A)), GRAPH, 0.3, threshold=1e-4, max_iter=1)
    with pytest.warns(gf.ConvergenceWarning, match="error bound .* is above the threshold"):
        step = tracker.update(gf.SquaredLoss(A))
    assert step.error_bound > 1e-4
    check_step(step, gf.SquaredLoss(A), GRAPH, 0.3)
