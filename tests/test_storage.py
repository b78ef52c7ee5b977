import io
import json
import os
import pickle
import zipfile
from pathlib import Path

import numpy as np
import pytest
from truth import INF, blobs, check_certificate, make_loss

import graphfuse as gf

A = blobs(12, 2)
GRAPH = gf.knn_graph(A, 3)
VERSION_1 = Path(__file__).parent / "version1"


def round_trip(obj):
    buffer = io.BytesIO()
    gf.save(buffer, obj)
    return gf.load(buffer)


def assert_identical(first, second):
    for name, value in vars(first).items():
        assert np.array_equal(value, getattr(second, name))
        assert type(value) is type(getattr(second, name))


def test_graph_solution_and_path():
    assert_identical(GRAPH, round_trip(GRAPH))
    solution = gf.solve(gf.SquaredLoss(A), GRAPH, 0.3, beta=0.01)
    assert_identical(solution, round_trip(solution))
    for beta in (0, 0.01):
        path = gf.solve_path(gf.SquaredLoss(A), GRAPH, beta=beta)
        for point, loaded in zip(path, round_trip(path), strict=True):
            assert_identical(point, loaded)
    assert_identical(path[1], round_trip(path[1]))


@pytest.mark.parametrize("trigger", ["certified", "conjugate"])
@pytest.mark.parametrize("kind", ["squared", "ridge", "entry weights"])
def test_a_loaded_tracker_goes_on_with_the_same_bits(kind, trigger):
    rng = np.random.default_rng(0)
    data = blobs(600, 2)
    tracker = gf.Tracker(
        make_loss(kind, data), gf.knn_graph(data, 4), 0.02, trigger, 0.03, p=2, s=INF
    )
    for k in range(8):
        loaded = round_trip(tracker)
        data[rng.integers(600, size=1 if k % 3 else 600)] += 0.1
        ours, theirs = (t.update(make_loss(kind, data)) for t in (tracker, loaded))
        assert_identical(ours.solution, theirs.solution)
        assert (ours.metric, ours.action) == (theirs.metric, theirs.action)
        assert np.array_equal(ours.cluster_ids, theirs.cluster_ids)


def test_version_1_files_open():
    # Four rows on a chain. These files were written once and must never be written again.
    data = np.array([0.0, 1, 10, 11])
    graph = gf.load(VERSION_1 / "graph.gf")
    assert (graph.edges.tolist(), graph.weights.tolist()) == ([[0, 1], [1, 2], [2, 3]], [2, 0.5, 2])
    solution = gf.load(VERSION_1 / "solution.gf")
    check_certificate(solution, gf.SquaredLoss(data), graph, 2.0)
    np.testing.assert_allclose(solution.x[:, 0], [0.75, 0.75, 10.25, 10.25])
    path = gf.load(VERSION_1 / "path.gf")
    assert (path.alphas.tolist(), path.n_clusters.tolist()) == ([0.1, 2, 100], [4, 2, 1])
    tracker = gf.load(VERSION_1 / "tracker.gf")
    assert (tracker.threshold, tracker.cluster_ids.tolist()) == (0.01, [0, 0, 1, 1])
    moved = tracker.update(gf.SquaredLoss(data + 1, np.ones(4))).solution
    np.testing.assert_allclose(moved.x, solution.x + 1, atol=0.01)
    ridge = gf.load(VERSION_1 / "ridge_tracker.gf")
    loss = gf.RidgeLoss(data, [1, 2, 3, 4], 0.5)
    check_certificate(ridge.update(loss).solution, loss, graph, 2.0, INF, 0.1, 2)


def test_cut_altered_and_foreign_files(tmp_path):
    file = tmp_path / "graph"
    gf.save(file, GRAPH)
    whole = file.read_bytes()
    at = whole.index(GRAPH.weights.tobytes())
    foreign = io.BytesIO()
    np.savez(foreign, x=A)
    cuts = [whole[:size] for size in range(0, len(whole), 37)]
    for content in [
        *cuts,
        whole[:at] + b"1234" + whole[at + 4 :],
        foreign.getvalue(),
        pickle.dumps(GRAPH),
    ]:
        file.write_bytes(content)
        with pytest.raises(ValueError, match="not a graphfuse file, or is truncated or damaged"):
            gf.load(file)


def test_newer_files_and_pickled_arrays_are_refused():
    def archive(header):
        with zipfile.ZipFile(buffer := io.BytesIO(), "w") as written:
            written.writestr("graphfuse.json", json.dumps(header))
            with written.open("a.npy", "w") as member:
                np.save(member, np.array([{}]))
        return buffer

    with pytest.raises(ValueError, match="version 5, which is newer"):
        gf.load(archive({"version": 5}))
    with pytest.raises(ValueError, match="allow_pickle=False"):
        gf.load(archive({"version": 1, "content": {"$array": "a.npy"}}))


def test_a_failed_save_keeps_the_old_file(tmp_path, monkeypatch):
    gf.save(tmp_path / "result", GRAPH)

    def disk_full(_):
        raise OSError("No space left on device")

    monkeypatch.setattr(os, "fsync", disk_full)
    with pytest.raises(OSError, match="No space"):
        gf.save(tmp_path / "result", gf.grid_graph(3))
    with pytest.raises(TypeError, match="obj must be"):
        gf.save(tmp_path / "result", A)
    assert os.listdir(tmp_path) == ["result"]
    assert_identical(GRAPH, gf.load(tmp_path / "result"))


def test_version_2_streams_open():
    stream = gf.load(VERSION_1.with_name("version2") / "stream.gf")
    assert (stream.ids.tolist(), stream.cluster_ids().tolist()) == (
        [1, 2, 3, 4, 5],
        [0, 0, 1, 1, 1],
    )
    assert stream.centers()[:, 0] == pytest.approx([1.5, 1.5, 11, 11, 11])
    change = stream.update([0.5])
    assert (change.inserted.tolist(), stream.cluster_ids([6]).tolist()) == ([6], [0])
