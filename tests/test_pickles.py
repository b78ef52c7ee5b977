"""Pickles name only public classes, and those of earlier releases go on working."""

import copy
import io
import pickle
import sys
from pathlib import Path

import numpy as np
import pytest
from truth import check_certificate

import graphfuse as gf
from graphfuse import compat

SOURCE = Path(gf.__file__).parent
ROWS = np.r_[np.arange(8.0) ** 1.1, 100 + np.arange(8.0) ** 1.2][:, None] * [1, 0.5]


class PublicOnly(pickle.Unpickler):
    def find_class(self, module, name):
        assert name in gf.__all__ or not module.startswith("graphfuse"), f"{module}.{name}"
        return super().find_class(module, name)


def released(version):
    return pickle.loads((Path(__file__).parent / version / "objects.pickle").read_bytes())


def pickled_again(things):
    return PublicOnly(io.BytesIO(pickle.dumps(things))).load()


@pytest.mark.parametrize("again", [copy.copy, pickled_again], ids=["as saved", "pickled again"])
def test_version_1_pickles_go_on_working(again):
    rows = ROWS[:, :1]
    saved = again(released("version1"))
    for name in ("fitted", "streamed", "streamed_at_alpha", "connectivity"):
        assert saved[name].predict([[3.0], [104.0]]).tolist() == [0, 1]
    for name in ("fitted", "streamed", "streamed_at_alpha"):
        labels = saved[name].partial_fit([[2.5], [103.0]]).labels_
        assert (len(labels), labels[-2:].tolist()) == (18, [0, 1])
    assert saved["regressor"].predict([[3.0]]) == pytest.approx(6.02710217)
    assert saved["path"].n_clusters.tolist() == [16, 6]
    moved = rows + (np.arange(16) == 3)[:, None] * 4
    assert np.array_equal(saved["evolving"].update(moved).edges, gf.knn_graph(moved, 3).edges)
    step = saved["tracker"].update(loss := gf.RidgeLoss(moved, rows[:, 0], 1.0))
    check_certificate(step.solution, loss, gf.grid_graph(16), 1.0)


@pytest.mark.parametrize("again", [copy.copy, pickled_again], ids=["as saved", "pickled again"])
def test_version_2_pickles_go_on_working(again):
    saved = again(released("version2"))
    new = [[3.0, 1.5], [104.0, 52.0]]
    for name in ("fitted", "grown", "missing_cells"):
        assert saved[name].predict(new).tolist() == [0, 1]
        assert saved[name].linkage_[-1, 3] == 16
        assert pickled_again(saved[name].partial_fit(new)).labels_[-2:].tolist() == [0, 1]
    assert saved["unfitted"].fit(ROWS).n_clusters_ == 5
    np.testing.assert_allclose(saved["classifier"].predict_proba(ROWS), saved["chances"])
    assert saved["biclustering"].rows_.sum(axis=1).tolist() == [8, 8]
    assert [loss.value(np.ones((16, 2))) for loss in saved["losses"]] == pytest.approx(
        saved["values"]
    )
    assert saved["change"].inserted.tolist() == [16]
    assert saved["stream"].cluster_ids(saved["stream"].update(new).inserted).tolist() == [0, 1]
    assert np.array_equal(saved["step"].solution.x, saved["tracker"].solution.x)
    assert saved["history"][-1].gap <= 1e-6 * saved["history"][-1].objective
    assert (saved["path"].alphas.tolist(), saved["path"][0].method) == ([0.1, 30], None)
    assert np.array_equal(saved["evolving"].update(ROWS**2).edges, gf.knn_graph(ROWS**2, 3).edges)


def test_no_retired_name_is_in_use():
    for path in compat.RETIRED:
        *module, name = path.split(".")
        file = SOURCE.joinpath(*module).with_suffix(".py")
        if file.exists():
            assert f"class {name}(" not in file.read_text("utf-8")
            assert sys.modules[".".join(["graphfuse", *module])].__file__ == str(file)


class Scaled(gf.SquaredLoss):
    def __init__(self, A, scale):
        super().__init__(scale * A)
        self._scale = scale


def test_a_subclass_keeps_its_own_attributes():
    loss = Scaled(ROWS, 2.0)
    loss.note, before = "mine", loss.value(ROWS)
    loss = pickled_again(loss)
    assert (type(loss), loss._scale, loss.note, loss.value(ROWS)) == (Scaled, 2.0, "mine", before)


def test_a_newer_pickle_is_refused(monkeypatch):
    content = pickle.dumps(gf.grid_graph(3))
    monkeypatch.setattr(compat, "FORMAT_VERSION", 2)
    with pytest.raises(ValueError, match=r"Graph was pickled in format 4.*upgrade graphfuse"):
        pickle.loads(content)


def test_version_3_files_and_pickles_go_on_working():
    saved = released("version3")
    new = [[3.0, 1.5], [104.0, 52.0]]
    stored = gf.load(Path(__file__).parent / "version3" / "stream.gf")
    for stream in (stored, saved["stream"]):
        change = stream.update(new)
        assert change.removed.tolist() == [0, 1]
        assert stream.cluster_ids(change.inserted).tolist() == [0, 1]
    for name in ("fitted", "grown"):
        assert saved[name].levels_.shape[1] == len(saved[name].probabilities_) == 16
        assert saved[name].partial_fit(new).labels_[-2:].tolist() == [0, 1]


@pytest.mark.parametrize("again", [copy.copy, pickled_again], ids=["as saved", "pickled again"])
def test_what_version_3_left_to_be_worked_out_is_as_it_was(again):
    saved = again(pickle.loads((Path(__file__).parent / "version3" / "wide.pickle").read_bytes()))
    model = saved["grown"]
    stream = saved["stream"]
    rows = saved["rows"]
    assert np.array_equal(model.levels_, saved["levels"])
    np.testing.assert_allclose(model.probabilities_, saved["probabilities"], rtol=1e-9)
    with pytest.raises(AttributeError, match=r"before version 0\.4"):
        _ = model.problem_
    assert model.partial_fit(rows[:3] + 0.1).problem_.loss.A.shape == (63, 16)
    assert np.array_equal(stream.cluster_ids(), saved["cluster_ids"])
    assert stream.problem.loss.A.shape == (50, 16)
    assert not stream.update(rows[:9] + 0.1).events


def test_version_4_files_and_pickles_go_on_working():
    saved = released("version4")
    rows = saved["rows"]
    stored = gf.load(Path(__file__).parent / "version4" / "stream.gf")
    for stream in (stored, saved["stream"]):
        assert np.array_equal(stream.cluster_ids(), saved["cluster_ids"])
        assert stream.problem.alpha == saved["alpha"]
        assert not stream.update(rows[:9] + 0.1).events
    for model in (saved["fitted"], saved["grown"]):
        loss, graph, alpha, _ = model.problem_
        assert gf.solve(loss, graph, alpha).objective == pytest.approx(model.objective_, rel=2e-6)
        assert set(model.labels_[model.core_sample_indices_]) == {0, 1, 2}
        assert np.array_equal(model.partial_fit(rows[:3] + 0.1).labels_[-3:], model.labels_[:3])
