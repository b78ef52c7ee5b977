import gc
import io
import pickle
import sys
import tracemalloc
from pathlib import Path

import numpy as np
import pytest
from hypothesis import settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, initialize, invariant, rule
from scipy.spatial.distance import cdist
from truth import INF, assert_same_optimum, blobs, check_certificate

import graphfuse as gf
from graphfuse.tracking.identity import inherit_ids


def reloaded(stream):
    buffer = io.BytesIO()
    gf.save(buffer, stream)
    return gf.load(buffer)


def assert_is_a_neighbour_graph(graph, rows, k):
    """With ties, any choice among the equally near is right."""
    distances = cdist(rows, rows) + np.diag(np.full(len(rows), INF))
    k = min(k, len(rows) - 1)
    linked = graph.to_sparse().toarray() > 0
    assert linked.sum() == 2 * len(graph.edges)
    if k:
        nearest = np.sort(distances, axis=1)[:, :k]
        found = np.sort(np.where(linked, distances, INF), axis=1)[:, :k]
        np.testing.assert_allclose(found, nearest, rtol=1e-12)
        reach = nearest[:, -1] * (1 + 1e-12)
        assert (distances <= np.maximum.outer(reach, reach))[linked].all()


class Checked:
    """A stream, beside a plain record of what it should hold."""

    def __init__(self, rows, alpha, k=4, **options):
        self.stream = gf.Stream(rows, alpha, k, **options)
        self.rows = dict(enumerate(rows))
        self.alpha = alpha
        self.k = k
        self.next_row = len(rows)
        self.options = options
        self.norms = {name: options[name] for name in ("p", "beta") if name in options}
        self.used_names = set(self.stream.cluster_ids().tolist())
        self.actions = set()

    def update(self, insert=(), move=((), ()), remove=()):
        stream = self.stream
        before = dict(zip(stream.ids.tolist(), stream.cluster_ids().tolist(), strict=True))
        change = stream.update(insert, move, remove)
        self.actions.add(change.action)
        assert change.inserted.tolist() == [self.next_row + k for k in range(len(insert))]
        self.next_row += len(insert)
        self.rows |= zip([*move[0], *change.inserted], [*move[1], *insert], strict=True)
        for gone in remove:
            del self.rows[gone]
        assert stream.ids.tolist() == sorted(self.rows)
        assert change.error_bound <= stream.threshold
        if not self.rows:
            return change
        old = np.array([before.get(i, -1) for i in stream.ids])
        new = stream.cluster_ids()
        assert np.array_equal(change.relabelled, stream.ids[(old >= 0) & (old != new)])
        solution = stream.snapshot()[2]
        assert solution.gap == pytest.approx(change.error_bound**2)
        self.check_names(old, new, solution.labels)
        return change

    def check_names(self, old, new, labels):
        """Ties aside, the ids are those that the rule gives for all rows at once."""
        assert len(set(zip(labels, new, strict=True))) == len(set(new)) == labels.max() + 1
        expected = inherit_ids(old, labels, max(self.used_names, default=0) + 1)[0]
        assert np.sum(new == old) == np.sum(expected == old)
        for name in set(new.tolist()) & self.used_names:
            assert (old[new == name] == name).any()
        self.used_names |= set(new.tolist())

    def check(self):
        if not self.rows:
            return
        loss, graph, solution = self.stream.snapshot()
        assert np.array_equal(loss.A, [self.rows[i] for i in sorted(self.rows)])
        assert np.array_equal(solution.centers, self.stream.centers(self.stream.ids))
        if "graph" not in self.options:
            assert_is_a_neighbour_graph(graph, loss.A, self.k)
        if "threshold" not in self.options:
            spread = np.linalg.norm(loss.A - loss.A[0] - (loss.A - loss.A[0]).mean(axis=0))
            assert self.stream.threshold == pytest.approx(1e-3 * spread)
        check_certificate(solution, loss, graph, self.alpha, **self.norms)
        assert_same_optimum(solution, gf.solve(loss, graph, self.alpha, **self.norms))


class Machine(RuleBasedStateMachine):
    @initialize(
        n=st.sampled_from([0, 1, 7, 60, 400]),
        d=st.sampled_from([1, 2, 6]),
        alpha=st.sampled_from([0.0, 0.02, 0.3, 50.0]),
        options=st.sampled_from([{}, {"p": 2}, {"p": INF}, {"beta": 0.01}, {"threshold": 0.2}]),
        repeats=st.booleans(),
        seed=st.integers(0, 999),
    )
    def start(self, n, d, alpha, options, repeats, seed):
        self.rng = np.random.default_rng(seed)
        self.d = d
        self.repeats = repeats
        self.checked = Checked(self.draw(n), alpha, **options)

    def draw(self, n):
        rows = self.rng.normal(size=(n, self.d))
        return np.where(self.rng.random((n, 1)) < 0.6 * self.repeats, np.sign(rows), rows)

    @rule(counts=st.tuples(*[st.sampled_from([0, 1, 1, 2, 3, 30])] * 3), small=st.booleans())
    def update(self, counts, small):
        ids = self.rng.permutation(self.checked.stream.ids)
        moved = ids[: counts[1]]
        removed = ids[counts[1] :][: counts[2]]
        values = self.draw(len(moved))
        if small and len(moved):
            values = [self.checked.rows[i] for i in moved] + 1e-3 * values
        self.checked.update(self.draw(counts[0]), (moved, values), removed)

    @rule(by_file=st.booleans())
    def reload(self, by_file):
        old = self.checked.stream
        new = self.checked.stream = reloaded(old) if by_file else pickle.loads(pickle.dumps(old))
        assert np.array_equal(old.centers(), new.centers())
        assert np.array_equal(old.cluster_ids(), new.cluster_ids())
        if len(old.ids):
            assert old.snapshot()[2].gap == pytest.approx(new.snapshot()[2].gap)

    @invariant()
    def is_right(self):
        self.checked.check()


TestMachine = Machine.TestCase
TestMachine.settings = settings(max_examples=60, stateful_step_count=15)


@pytest.mark.parametrize(
    ("alpha", "options"),
    [*((alpha, {"p": p}) for alpha in (0.01, 1.0) for p in (1, 2, INF)), (0.01, {"beta": 0.001})],
)
def test_a_sliding_window_is_repaired_locally(alpha, options):
    rng = np.random.default_rng(0)
    checked = Checked(rng.random((2500, 2)), alpha, 6, threshold=0.03, **options)
    for step in range(100):
        moved = [1000 + step], [checked.rows[1000 + step] + 0.02]
        checked.update(rng.random((2, 2)), moved, [2 * step, 2 * step + 1])
    checked.check()
    assert "repaired" in checked.actions
    loss, graph, _ = checked.stream.snapshot()
    fresh = gf.knn_graph(loss.A, 6)
    assert np.array_equal(graph.edges, fresh.edges)
    np.testing.assert_allclose(graph.weights / fresh.weights, graph.weights[0] / fresh.weights[0])


def test_large_clusters_split_and_merge():
    line = np.arange(3000.0)[:, None] / 3000
    checked = Checked(line, 1e4, 2, threshold=0.5)
    assert len(checked.update(remove=range(1000, 1010)).relabelled) == 1000
    assert len(checked.update(line[1000:1010]).relabelled) == 1000
    assert not checked.stream.cluster_ids().any()


@pytest.mark.parametrize("p", [1, 2])
def test_a_fixed_graph(p):
    rng = np.random.default_rng(0)
    graph = gf.grid_graph((40, 50))
    graph = gf.Graph(np.r_[graph.edges[::-1, ::-1], graph.edges[:3], [[5, 5]]])
    checked = Checked(rng.normal(size=(2000, 2)), 0.3, graph=graph, p=p)
    for count in (1, 3, 2000, 2):
        checked.update(move=(rng.permutation(2000)[:count], rng.normal(size=(count, 2))))
        checked.stream = reloaded(checked.stream)
        checked.check()
    assert np.array_equal(checked.stream.snapshot()[1].edges, graph.edges)
    assert checked.actions == {"repaired", "solved"}
    with pytest.raises(ValueError, match="only move"):
        checked.stream.update(remove=[0])


def test_it_shrinks_to_nothing_and_grows_again():
    checked = Checked(blobs(30, 2), 0.3)
    checked.update(remove=range(30))
    stream = checked.stream = reloaded(checked.stream)
    assert (stream.ids.size, stream.centers([]).shape, stream.cluster_ids().size) == (0, (0, 2), 0)
    with pytest.raises(ValueError, match="no rows"):
        stream.snapshot()
    for row in blobs(12, 2):
        checked.update([row])
        checked.check()


@pytest.mark.parametrize("wild", [1e7, 1e30, 1e120])
def test_a_wild_row_leaves_no_trace(wild):
    checked = Checked(np.random.default_rng(0).random((500, 2)), 0.05)
    checked.update(remove=checked.update([[wild, 0.0]]).inserted)
    checked.check()


def state_of(stream):
    loss, graph, solution = stream.snapshot()
    arrays = loss.A, graph.edges, graph.weights, solution.x, solution.dual, solution.labels
    return [stream.ids, stream.cluster_ids(), *arrays, solution.gap]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"remove": [99]}, r"remove must hold ids.*remove\[0\] is 99"),
        ({"remove": [1, 3]}, r"remove\[1\] is 3"),
        ({"remove": [1.5]}, "is 1.5"),
        ({"remove": [np.nan]}, "is NaN"),
        ({"remove": [-1]}, "is -1"),
        ({"remove": [True]}, "booleans"),
        ({"remove": [2, 2]}, "repeat id 2"),
        ({"remove": [2], "move": ([2], [[0, 0]])}, "repeat id 2"),
        ({"move": ([1, 2], [[0, 0]])}, "2 ids, but 1 rows"),
        ({"move": np.zeros((2, 2))}, "must be a pair"),
        ({"move": ([1], [[0, np.inf]])}, "must be finite"),
        ({"insert": [[0, np.nan]], "remove": [1]}, "insert must be finite"),
        ({"insert": [[0, 1, 2]]}, "2 columns"),
        ({"insert": [[0, 1]], "weights": [1, 2]}, r"weights must have shape \(1,\)"),
        ({"insert": [0, 1, 2, 3]}, "2 columns"),
    ],
)
def test_a_refused_update_changes_nothing(arguments, message):
    stream = gf.Stream(blobs(30, 2), 0.3)
    stream.update(remove=3)
    before = state_of(stream)
    with pytest.raises((TypeError, ValueError), match=message):
        stream.update(**arguments)
    assert all(map(np.array_equal, before, state_of(stream)))


PACKAGE = Path(gf.__file__).parent
WRITERS = tuple(str(PACKAGE / part) for part in ("tracking", "neighbors", "support/journal.py"))


def interrupted(call, tried):
    """Raise KeyboardInterrupt at the first line not yet tried, in the code that writes a stream."""

    def trace(frame, event, _):
        file = frame.f_code.co_filename
        if not file.startswith(WRITERS):
            return None
        if event == "line" and (file, frame.f_lineno) not in tried:
            tried.add((file, frame.f_lineno))
            raise KeyboardInterrupt
        return trace

    outer_trace = sys.gettrace()
    sys.settrace(trace)
    try:
        call()
    except KeyboardInterrupt:
        return True
    finally:
        sys.settrace(outer_trace)
    return False


def update_after_interrupts(stream, *edit):
    """Interrupt an update that removes row 0 once at each line, until it gets through."""
    twin = reloaded(stream)
    twin.update(*edit)  # which also compiles
    before = state_of(stream)
    tried = set()
    while interrupted(lambda: stream.update(*edit), tried) and stream.ids[0] == 0:
        assert all(map(np.array_equal, before, state_of(stream)))
    assert len(tried) > 500
    assert np.array_equal(stream.ids, twin.ids)
    assert np.array_equal(stream.snapshot()[1].edges, twin.snapshot()[1].edges)
    return twin


@pytest.mark.parametrize("count", [2, 40], ids=["in place", "afresh"])
def test_an_update_may_be_interrupted_at_each_line_that_it_runs(count):
    rng = np.random.default_rng(0)
    stream = gf.Stream(rng.random((500, 2)), 0.01, 4, threshold=0.01)
    update_after_interrupts(stream, rng.random((count, 2)), ([300], [[0.5, 0.5]]), range(count))
    loss, graph, solution = stream.snapshot()
    assert np.array_equal(graph.edges, gf.knn_graph(loss.A, 4).edges)
    check_certificate(solution, loss, graph, 0.01)


def test_memory_and_rounding_stay_flat():
    rng = np.random.default_rng(0)
    stream = gf.Stream(rng.random((300, 2)), 0.01, 4, threshold=0.05)

    def slide(count):
        for _ in range(count):
            stream.update(rng.random(2), remove=stream.ids[0])
        gc.collect()
        return tracemalloc.get_traced_memory()[0]

    slide(100)
    tracemalloc.start()
    sizes = slide(200), slide(750), slide(750)
    tracemalloc.stop()
    assert np.diff(sizes).min() < 25_000  # a leak shows in both spans, and a late kernel in one
    loss, graph, solution = stream.snapshot()
    check_certificate(solution, loss, graph, 0.01)


def test_the_default_threshold_follows_rows_that_move_far_away():
    rows = np.random.default_rng(0).normal(size=(36, 2))
    stream = gf.Stream(rows, 0.3, graph=gf.grid_graph((6, 6)))
    before = stream.threshold
    stream.update(move=(range(36), rows + 1e8))
    assert stream.threshold == pytest.approx(before)
