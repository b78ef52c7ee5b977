import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from truth import blobs

import graphfuse as gf


@pytest.fixture
def ax():
    yield plt.subplots()[1]
    plt.gcf().canvas.draw()
    plt.close("all")


@pytest.mark.parametrize("d", [1, 2, 3])
def test_cluster_path_runs_from_the_data_to_one_point(d, ax):
    data = blobs(30, d)
    path = gf.solve_path(gf.SquaredLoss(data), gf.knn_graph(data, connect=True))
    assert gf.plot.cluster_path(path, ax=ax) is ax
    lines = np.array(ax.collections[0].get_segments())
    assert lines.shape == (30, len(path), 2)
    assert not np.ptp(lines[:, -1], axis=0).round(12).any()
    top_two = np.linalg.eigvalsh(np.atleast_2d(np.cov(data.T)))[-2:].sum()
    assert lines[:, 0].var(axis=0, ddof=1).sum() == pytest.approx(top_two, rel=0.02)


def test_dendrogram(ax):
    path = gf.solve_path(gf.SquaredLoss(blobs()), gf.knn_graph(blobs()))
    assert len(gf.plot.dendrogram(path, 8, ax=ax).get_xticklabels()) == 8


def test_dendrogram_of_an_estimator_with_names(ax):
    model = gf.ConvexClustering(3).fit(blobs(45, spread=0.1))
    ticks = gf.plot.dendrogram(model, row_names=np.arange(45) % 3, ax=ax).get_xticklabels()
    assert len(ticks) == 45
    assert len({(tick.get_text(), tick.get_color()) for tick in ticks}) == 3
    assert len({tick.get_color() for tick in ticks}) == 3
    ticks = gf.plot.dendrogram(model, 3, row_names=np.arange(45) % 3).get_xticklabels()
    assert sorted(tick.get_text() for tick in ticks) == [f"{k}, … (15)" for k in range(3)]
    with pytest.raises(TypeError, match="fitted ConvexClustering"):
        gf.plot.dendrogram(gf.ConvexClustering())


def test_large_graphs_are_thinned(ax):
    points = np.indices((320, 320)).reshape(2, -1).T
    gf.plot.clusters(points, gf.grid_graph((320, 320)), points[:, 0] // 80, ax=ax)
    edges, dots = ax.collections
    assert len(edges.get_paths()) == len(dots.get_offsets()) == 30_000
    assert len(np.unique(dots.get_facecolors(), axis=0)) == 4
    with pytest.raises(ValueError, match="labels must have shape"):
        gf.plot.clusters(points, gf.grid_graph((320, 320)), [0], ax=ax)


def test_convergence_and_timeline(ax):
    data = blobs()
    history = []
    tracker = gf.Tracker(gf.SquaredLoss(data), gf.knn_graph(data), 0.2, callback=history.append)
    assert gf.plot.convergence(history).lines[0].get_ydata()[-1] <= 1e-6
    steps = [tracker.update(gf.SquaredLoss(data * (1 + 4e-4 * k))) for k in range(10)]
    drawn = gf.plot.timeline(iter(steps), tracker.threshold, ax=ax).lines[0].get_ydata()
    assert drawn.tolist() == [step.error_bound for step in steps]


def test_heatmap_groups_the_names_and_draws_both_borders(ax):
    table = np.array([[0, 4], [4, 0], [8, 8]])[np.arange(30) % 3][:, np.arange(12) % 2]
    table = table + 0.1 * blobs(30, 12)
    model = gf.ConvexBiclustering((3, 2)).fit(table)
    gf.plot.heatmap(model, table, row_names=np.arange(30) % 3, ax=ax)
    names = np.array([label.get_text() for label in ax.get_yticklabels()])
    assert np.flatnonzero(names[1:] != names[:-1]).tolist() == [9, 19]
    assert len(ax.lines) == 3


def test_heatmap_takes_a_data_frame_and_centres_its_colours(ax):
    table = pd.DataFrame(blobs(12, 4), index=list("abcdefghijkl"), columns=list("wxyz"))
    table -= table.to_numpy().mean()
    model = gf.ConvexBiclustering((2, 2), n_neighbors=3).fit(table)
    gf.plot.heatmap(model, table, ax=ax)
    rows = [label.get_text() for label in ax.get_yticklabels()]
    columns = [label.get_text() for label in ax.get_xticklabels()]
    np.testing.assert_array_equal(ax.images[0].get_array(), table.loc[rows, columns])
    assert np.mean(ax.images[0].get_clim()) == pytest.approx(np.median(table))
    with pytest.raises(ValueError, match="row_names must have 12 items, not 2"):
        gf.plot.heatmap(model, row_names="ab", ax=ax)
    with pytest.raises(ValueError, match=r"the fitted shape \(12, 4\)"):
        gf.plot.heatmap(model, table.T, ax=ax)


@pytest.mark.parametrize("name", ["heatmap", "dendrogram", "levels"])
def test_a_picture_of_a_model_needs_a_fitted_one(name):
    with pytest.raises(TypeError, match="a fitted Convex"):
        getattr(gf.plot, name)(gf.ConvexClustering())


def test_levels_has_a_block_for_each_cluster(ax):
    model = gf.ConvexClustering().fit(blobs(90, spread=0.1))
    assert gf.plot.levels(model, ax) is ax
    for band, level in zip(ax.collections, model.levels_, strict=True):
        widths = [np.ptp(block.vertices[:, 0]) for block in band.get_paths()]
        assert sorted(widths) == sorted(np.bincount(level))
    assert sum("labels_" in tick.get_text() for tick in ax.get_yticklabels()) == 1
    with pytest.raises(TypeError, match="fitted ConvexClustering"):
        gf.plot.levels(gf.ConvexClustering())


def test_cluster_sizes_marks_each_event_on_its_band(ax):
    history = [
        (np.array([3, 3, 3, 3, -1]), ()),
        ({3: 4, 8: 2}, [gf.Event("born", (), (8,))]),
        ([3] * 6, [gf.Event("merged", (3, 8), (3,))]),
    ]
    assert gf.plot.cluster_sizes(iter(history), ax) is ax
    marks = {line.get_label(): line.get_xydata().tolist() for line in ax.lines}
    assert marks == {"born": [[1, 5]], "merged": [[2, 6]]}
    assert [text.get_text() for text in ax.texts] == ["id 3", "id 8"]
    tops = [band.get_paths()[0].vertices for band in ax.collections]
    assert [top[top[:, 0] == 0, 1].max() for top in tops] == [4, 4, 5]


@pytest.mark.parametrize(
    ("history", "n_bands"),
    [([], 0), ([([], ())], 0), ([([-1], ())], 1), ([(range(999), ())] * 2, 51)],
)
def test_cluster_sizes_of_no_clusters_and_of_very_many(ax, history, n_bands):
    assert len(gf.plot.cluster_sizes(history, ax).collections) == n_bands


def test_cluster_sizes_explains_its_input():
    with pytest.raises(TypeError, match="history must hold pairs"):
        gf.plot.cluster_sizes([gf.Stream(blobs()).update()])
