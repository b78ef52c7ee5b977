"""A stream that chooses its clusters: their quality, ids and events."""

import gc
import pickle
import tracemalloc

import numpy as np
import pandas as pd
import pytest
from hypothesis import settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, initialize, invariant, rule
from sklearn.datasets import make_moons
from sklearn.metrics import adjusted_rand_score as agreement
from sklearn.preprocessing import normalize
from test_stream import assert_is_a_neighbour_graph, reloaded, state_of, update_after_interrupts
from truth import blobs, check_certificate

import graphfuse as gf
from graphfuse.tracking.events import History, Moves, detect_events
from graphfuse.tracking.phases import Phase, Schedule, SolveReasons


class Listener:
    """Knows a stream only from its changes, and checks that they tell all."""

    def __init__(self, stream):
        self.stream = stream
        self.kinds = []
        self.clusters = self.read()
        self.used_names = set(self.clusters.values())

    def read(self):
        return dict(zip(self.stream.ids.tolist(), self.stream.cluster_ids().tolist(), strict=True))

    def update(self, *edits, **named):
        change = self.stream.update(*edits, **named)
        before = self.clusters
        after = self.clusters = self.read()
        assert change.error_bound <= self.stream.threshold
        assert set(after) == set(before) - set(change.removed) | set(change.inserted)
        staying = sorted(before.keys() & after.keys())
        assert change.relabelled.tolist() == [row for row in staying if before[row] != after[row]]
        alive = set(before.values()) - {-1}
        for kind, old, new in change.events:
            assert set(old) <= alive
            assert not (set(new) - set(old)) & self.used_names
            shapes = {"born": (0, 1), "ended": (1, 0), "merged": (2, 1), "split": (1, 2)}
            assert (min(len(old), 2), min(len(new), 2)) == shapes[kind]
            alive = alive - set(old) | set(new)
            self.kinds.append(kind)
        assert alive == set(after.values()) - {-1}
        self.used_names |= alive
        return change


def around(rng, places, n):
    return np.array(places)[rng.integers(len(places), size=n)] + rng.normal(size=(n, 2))


class Machine(RuleBasedStateMachine):
    @initialize(
        n=st.sampled_from([0, 1, 7, 60, 400]),
        d=st.sampled_from([2, 6]),
        wish=st.sampled_from(
            [
                *[{}] * 2,
                {"n_clusters": 3},
                {"min_cluster_size": 5},
                {"label_noise": True},
                {"alpha": 0.3},
                {"alpha": 0.3, "min_cluster_size": 4, "label_noise": True},
                {"threshold": 0.1, "p": 2},
            ]
        ),
        metric=st.sampled_from(["euclidean", "cosine"]),
        window=st.sampled_from([None, 5, 150]),
        repeats=st.booleans(),
        seed=st.integers(0, 999),
    )
    def start(self, n, d, wish, metric, window, repeats, seed):
        self.rng = np.random.default_rng(seed)
        self.d = d
        self.repeats = repeats
        self.wish = wish
        self.window = window or np.inf
        self.place = normalize if metric == "cosine" else np.asarray
        rows = self.draw(n)
        self.listener = Listener(gf.Stream(rows, metric=metric, window=window, **wish))
        self.rows = dict(enumerate(rows))
        self.weights = {}

    def draw(self, n):
        rows = self.rng.normal(size=(n, self.d)) + 8 * self.rng.choice([-1, 1], (n, 1))
        return np.where(self.rng.random((n, 1)) < 0.6 * self.repeats, np.sign(rows), rows)

    @rule(counts=st.tuples(*[st.sampled_from([0, 0, 1, 2, 3, 30, 200])] * 3), heavy=st.booleans())
    def update(self, counts, heavy):
        ids = self.rng.permutation(self.listener.stream.ids)
        moved = ids[: counts[1]]
        removed = ids[counts[1] :][: counts[2]]
        new = self.draw(counts[0])
        values = self.draw(len(moved))
        weights = self.rng.uniform(0.5, 3, len(new)) if heavy else np.ones(len(new))
        change = self.listener.update(new, (moved, values), removed, weights=weights)
        assert len(self.listener.clusters) == min(len(ids) - len(removed) + len(new), self.window)
        self.rows |= zip(moved, values, strict=True)
        self.rows |= zip(change.inserted[::-1], new[::-1], strict=False)
        self.weights |= zip(change.inserted[::-1], weights[::-1], strict=False)

    @rule()
    def refuse(self):
        with pytest.raises(ValueError, match="weights must be positive"):
            self.listener.stream.update(self.draw(2), weights=[1, 0])

    @rule(by_file=st.booleans())
    def reload(self, by_file):
        old = self.listener.stream
        self.listener.stream = reloaded(old) if by_file else pickle.loads(pickle.dumps(old))

    @invariant()
    def is_right(self):
        stream = self.listener.stream
        clusters = self.listener.clusters
        assert self.listener.read() == clusters
        if not clusters:
            return
        loss, graph, solution = stream.snapshot()
        names = list(clusters.values())
        np.testing.assert_allclose(loss.A, self.place([self.rows[i] for i in clusters]))
        masses = np.ones(len(names)) if loss.weights is None else loss.weights.ravel()
        assert masses.tolist() == [self.weights.get(i, 1) for i in clusters]
        assert_is_a_neighbour_graph(graph, loss.A, 10)
        check_certificate(solution, loss, graph, solution.alpha, p=self.wish.get("p", 1))
        if "alpha" in self.wish:  # otherwise ids may lag behind the groups
            assert len(set(zip(solution.labels, names, strict=True))) == solution.n_clusters
        assert min(names) >= 0 or self.wish.get("label_noise")
        if "n_clusters" in self.wish and len(np.unique(loss.A.round(6), axis=0)) >= 10:
            assert len(set(names)) == 3


TestMachine = Machine.TestCase
TestMachine.settings = settings(max_examples=60, stateful_step_count=12)


def test_a_birth_a_merge_a_split_and_an_end_are_each_told():
    rng = np.random.default_rng(0)
    listener = Listener(gf.Stream(np.empty((0, 2)), window=600))

    def travel(start, end, steps):
        listener.kinds.clear()
        for place in [*np.linspace(start, end, steps), *[end] * 30]:
            listener.update(around(rng, [[-30, 0], [0, 0], place], 30))
        return listener.kinds

    travel([0, 0], [0, 0], 1)
    bystander = listener.stream.predict([-30, 0])
    assert travel([12, 0], [12, 0], 1) == ["born"]
    assert travel([12, 0], [0, 0], 100) == ["merged"]
    assert travel([0, 0], [0, 12], 100) == ["split"]
    assert travel([0, 0], [0, 0], 1) == ["ended"]
    assert listener.stream.predict([-30, 0]) == bystander


def test_background_noise_does_not_make_clusters_flap():
    rng = np.random.default_rng(0)
    places = [[0, 0], [25, 0], [0, 25]]

    def draw(n):
        is_stray = rng.random((n, 1)) < 0.1
        return np.where(is_stray, rng.uniform(-30, 60, (n, 2)), around(rng, places, n))

    stream = gf.Stream(draw(1500), window=1500)
    assert np.mean([len(stream.update(draw(75)).relabelled) for _ in range(40)]) < 10


@pytest.mark.parametrize("options", [{}, {"n_clusters": 3}, {"metric": "haversine"}], ids=str)
def test_grown_from_nothing_it_is_like_one_made_at_once(options):
    rows = around(np.random.default_rng(1), [[0, 0], [15, 0], [0, 15]], 400) / 100
    grown = gf.Stream(np.empty((0, 2)), **options)
    for batch in np.split(rows, [1, 2, *range(5, 400, 5)]):
        grown.update(batch)
    assert agreement(gf.Stream(rows, **options).cluster_ids(), grown.cluster_ids()) == 1
    assert np.array_equal(grown.predict(rows), grown.cluster_ids())


def test_when_all_rows_move_the_clusters_follow_at_once():
    rng = np.random.default_rng(0)
    rows = rng.normal(size=(400, 8))
    listener = Listener(gf.Stream(rows))
    listener.update(move=(range(400), rows + 20 * (np.arange(400) % 2)[:, None]))
    assert listener.kinds == ["split"]


def test_predict_changes_nothing_and_marks_far_rows():
    stream = gf.Stream(around(np.random.default_rng(0), [[0, 0], [20, 0]], 300), label_noise=True)
    before = state_of(stream)
    first, second, far = stream.predict([[0, 0], [20, 0], [500, 500]])
    assert ({first, second}, far) == ({0, 1}, -1)
    assert all(map(np.array_equal, before, state_of(stream)))


def test_frames_are_matched_by_column_name():
    table = pd.DataFrame(np.random.default_rng(0).normal(size=(40, 2)), columns=["east", "north"])
    stream = reloaded(gf.Stream(table[:30]))
    stream.update(table[30:][["north", "east"]])
    assert np.array_equal(stream.snapshot()[0].A, table)
    with pytest.raises(ValueError, match="has the columns"):
        stream.update(table.rename(columns={"east": "west"}))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"n_clusters": 2, "alpha": 1.0}, "not both"),
        ({"window": 0}, "window"),
        ({"window": 2, "n_clusters": 3}, "window=2"),
        ({"metric": "nan_euclidean"}, "metric must be one of"),
        ({"alpha": 1.0, "beta": 0.1, "s": 2}, "s must be 1"),
        ({"beta": 0.1}, "beta needs an alpha"),
        ({"window": 5, "graph": gf.grid_graph(9)}, "window must be None"),
    ],
)
def test_bad_settings_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        gf.Stream(np.arange(18.0).reshape(9, 2), **options)


@pytest.mark.parametrize("count", [3, 30], ids=["following", "solving"])
def test_an_update_may_be_interrupted_at_each_line_that_it_runs(count):
    rng = np.random.default_rng(0)
    stream = gf.Stream(around(rng, [[0, 0], [0, 30]], 300), window=300)
    twin = update_after_interrupts(stream, around(rng, [[40, 0]], count))
    assert np.array_equal(stream.cluster_ids(), twin.cluster_ids())
    assert len(set(stream.cluster_ids())) == (2 if count == 3 else 3)


def test_memory_stays_flat_under_a_window():
    rng = np.random.default_rng(0)
    stream = gf.Stream(np.empty((0, 2)), window=200)

    def slide(count):
        for step in range(count):
            stream.update(around(rng, [[0, 0], [20 * (step // 20 + 1), 0]], 10))
        gc.collect()
        return tracemalloc.get_traced_memory()[0]

    slide(40)
    tracemalloc.start()
    sizes = slide(150), slide(200), slide(200)
    tracemalloc.stop()
    assert np.diff(sizes).min() < 30_000  # a leak shows in both spans, and a late kernel in one


def test_the_schedule_names_what_is_due():
    calm = SolveReasons()
    later = Schedule().counting(99)
    assert later.phase(1000, calm) is Phase.FOLLOWING
    assert later.counting(1).phase(1000, calm) is Phase.DUE_FOR_A_SOLVE
    assert later.counting(601).phase(1000, calm) is Phase.DUE_FOR_AN_ALPHA
    assert later.phase(1000, SolveReasons(lacks_clusters=True)) is Phase.DUE_FOR_AN_ALPHA
    assert later.phase(1000, SolveReasons(looks_new=True)) is Phase.DUE_FOR_A_SOLVE
    in_vain = Schedule().counting(10).after(Phase.DUE_FOR_A_SOLVE, 1000, has_new_clusters=False)
    assert in_vain.counting(10).phase(1000, SolveReasons(looks_new=True)) is Phase.FOLLOWING
    assert in_vain.counting(10).phase(1000, SolveReasons(is_unplaced=True)) is Phase.DUE_FOR_A_SOLVE


@pytest.mark.parametrize("d", [2, 70])
def test_ids_follow_the_large_groups_of_the_problem(d):
    rows = blobs(900, d, spread=0.3)
    stream = gf.Stream(rows[:300], window=300)
    for batch in np.split(rows[300:], 40):
        change = stream.update(batch)
    loss, graph, alpha, nodes = stream.problem
    assert loss.A.shape == (300, min(d, 16))
    groups = gf.solve(loss, graph, alpha).labels[nodes]
    is_fused = np.bincount(groups)[groups] >= 20
    assert is_fused.mean() > 0.7
    assert agreement(groups[is_fused], stream.cluster_ids()[is_fused]) > 0.95
    assert change.error_bound <= stream.threshold

    loss, graph, solution = stream.snapshot()
    assert np.array_equal(loss.A, rows[600:])
    assert_is_a_neighbour_graph(graph, loss.A, 10)
    check_certificate(solution, loss, graph, solution.alpha)
    assert np.array_equal(stream.centers(), solution.centers)
    pairs = set(zip(solution.labels, stream.cluster_ids(), strict=True))
    assert len(pairs) == solution.n_clusters < 100  # its alpha neither fuses clusters nor nothing
    np.testing.assert_allclose(reloaded(stream).problem.loss.A, stream.problem.loss.A, atol=1e-12)
    with pytest.raises(ValueError, match="no rows"):
        _ = gf.Stream(rows[:0]).problem


@pytest.mark.parametrize("p", [1, 2])
def test_flows_are_led_around_small_edits_of_long_clusters(p):
    rows = make_moons(20_060, noise=0.06, random_state=0)[0]
    stream = gf.Stream(rows[:20_000], window=20_000, p=p)
    changes = [stream.update(batch) for batch in np.split(rows[20_000:], 12)]
    assert [change.action for change in changes].count("solved") <= 2
    loss, graph, solution = stream.snapshot()
    check_certificate(solution, loss, graph, solution.alpha, p=p)
    exact = gf.solve(loss, graph, solution.alpha, p)
    assert np.linalg.norm(exact.x - solution.x) <= changes[-1].error_bound + np.sqrt(exact.gap)


@pytest.mark.parametrize("scale", [1, 1e-120, 1e60])
def test_wide_rows_keep_their_exact_neighbours(scale):
    rng = np.random.default_rng(0)
    rows = scale * (blobs(300, 80) + 1e4 * (np.arange(300) % 2)[:, None])
    rows[210:230] = rows[209]
    rows[250] *= 1e9
    stream = gf.Stream(rows[:150], 0.1 * scale, window=150)
    for batch in np.split(rows[150:], 15):
        stream.update(batch, move=(stream.ids[-2:], rows[rng.integers(200, size=2)]))
        loss, graph, _ = stream.snapshot()
        assert_is_a_neighbour_graph(graph, loss.A / scale, 10)
    assert np.array_equal(stream.predict(loss.A[-5:]), stream.cluster_ids()[-5:])


def test_ids_last_when_a_batch_replaces_the_window():
    rng = np.random.default_rng(0)
    places = [[0, 0], [20, 0], [40, 0]]
    listener = Listener(gf.Stream(around(rng, places, 100), window=100))
    before = listener.stream.predict(places).tolist()
    for _ in range(6):
        listener.update(around(rng, places, 100))
    assert (listener.kinds, listener.stream.predict(places).tolist()) == ([], before)
    listener.update(around(rng, [[0, 0], [20, 0], [0, 90]], 100))
    assert listener.kinds == ["born", "ended"]


@pytest.mark.parametrize(
    "options", [{}, {"min_cluster_size": 20}, {"label_noise": True}, {"n_clusters": 3}], ids=str
)
@pytest.mark.parametrize("seed", range(3))
def test_scattered_outliers_bring_no_event(options, seed):
    rng = np.random.default_rng(seed)
    rows = around(rng, [[-20, 0], [0, 0], [20, 0]], 1500)
    rows[::33] = rng.uniform(-60, 60, rows[::33].shape)
    listener = Listener(gf.Stream(rows[:500], window=500, **options))
    changes = [listener.update(batch) for batch in np.split(rows[500:], 20)]
    assert not listener.kinds
    assert np.mean([len(change.relabelled) for change in changes]) < 4


def test_an_empty_list_leaves_the_width_to_the_first_rows():
    stream = reloaded(gf.Stream([], metric="haversine"))
    assert stream.predict([[0.1, 0.2]]).tolist() == [-1]
    with pytest.raises(ValueError, match="two columns"):
        stream.update(np.ones((4, 3)))
    stream.update([])
    stream.update(np.eye(2))
    assert stream.centers().shape == (2, 2)
    with pytest.raises(ValueError, match="2 columns"):
        stream.update(np.ones((4, 3)))


def test_a_fixed_graph_keeps_its_regions_connected_as_rows_move():
    rng = np.random.default_rng(0)
    graph = gf.grid_graph((12, 12))
    stream = gf.Stream(rng.normal(0, 0.1, (144, 1)), graph=graph, n_clusters=2)
    for edge in (3, 8):
        truth = np.arange(144) % 12 < edge
        stream.update(move=(range(144), 3.0 * truth[:, None] + rng.normal(0, 0.1, (144, 1))))
        stream = reloaded(stream)
        stream.update(move=([0], [[3.1]]))
        assert agreement(truth, stream.cluster_ids()) == 1
        loss, weighed, solution = stream.snapshot()
        check_certificate(solution, loss, weighed, solution.alpha)


def test_a_series_is_one_row_with_named_columns():
    stream = gf.Stream(pd.DataFrame(np.eye(2), columns=["east", "north"]), alpha=1.0)
    stream.update(pd.Series({"north": 5.0, "east": 7.0}))
    assert stream.snapshot()[0].A[-1].tolist() == [7, 5]


def test_predict_on_a_fixed_graph_and_with_no_rows():
    stream = gf.Stream([0.0, 0.1, 9.0, 9.1], 1.0, graph=gf.grid_graph(4))
    assert stream.predict([8.0, 1.0]).tolist() == [1, 0]
    assert gf.Stream(np.empty((0, 2))).predict([1, 2]).tolist() == [-1]


@pytest.mark.parametrize(
    ("old", "new", "history", "expected"),
    [
        ([0] * 30, [2] * 30, {}, ("split", (0,), (0, 2))),
        ([0] * 10, [2] * 10, {}, ("born", (), (2,))),
        ([0] * 30 + [-1] * 31, [2] * 61, {}, ("born", (), (2,))),
        ([0] * 30, [2] * 30, {"first_young_row": 0}, ("born", (), (2,))),
        ([1] * 20, [0] * 20, {}, ("merged", (0, 1), (0,))),
        ([1] * 20, [-1] * 20, {}, ("ended", (1,), ())),
        ([1] * 20, [0] * 20, {"peak_sizes": {1: 80}}, ("ended", (1,), ())),
        ([1] * 20, [0] * 20, {"first_guessed_row": 0}, ("ended", (1,), ())),
        ([1] * 19, [0] * 19, {}, None),
    ],
)
def test_each_rule_of_events(old, new, history, expected):
    moves = Moves(np.arange(len(old)), np.array(old), np.array(new))
    history = History(sizes={0: 100, 1: 20}, peak_sizes={})._replace(**history)
    events = detect_events(moves, moves.growth(), history)
    assert list(events) == ([expected] if expected else [])


def test_partial_fit_at_a_given_alpha_keeps_the_tolerance():
    rows = blobs(90, 2, spread=0.1)
    model = gf.ConvexClustering(alpha=1.0).fit(rows[:80])
    before = model.labels_
    model.partial_fit(rows[80:88]).partial_fit(rows[88:])
    assert np.array_equal(model.labels_[:80], before)
    assert np.array_equal(model.labels_[80:], before[np.arange(80, 90) % 3])
    assert model.gap_ <= model.tol * model.objective_
