"""The parts of a fit that chooses its alpha, against plain twins and independent truth."""

import numpy as np
import pytest
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import entropy
from sklearn.datasets import make_moons
from sklearn.decomposition import PCA
from sklearn.metrics import adjusted_rand_score
from truth import blobs

import graphfuse as gf
from graphfuse.clustering import tuned, votes
from graphfuse.clustering.candidates import GraphSummary, first_alpha, hierarchies_on_path
from graphfuse.clustering.choosing import Attempt, clusters_like, solve_until_wanted
from graphfuse.clustering.cores import Absorption, clusters_around
from graphfuse.clustering.floors import grow_to_floor, merge_until
from graphfuse.clustering.group_graph import GroupGraph
from graphfuse.clustering.request import Request
from graphfuse.clustering.sample_graph import problem_of
from graphfuse.paths.agglomeration import agglomerate
from graphfuse.paths.grid import fusion_thresholds
from graphfuse.preprocessing.projection import Axes
from graphfuse.solvers.options import Options
from graphfuse.solvers.problem import Problem
from graphfuse.solvers.solver import Solver
from graphfuse.solvers.workspace import Workspace


def random_graph(seed, n=40):
    rng = np.random.default_rng(seed)
    table = np.triu(rng.random((n, n)) * (rng.random((n, n)) < 0.08), 1)
    edges = np.argwhere(table).astype(np.int32)
    masses = rng.uniform(1, 9, n)
    graph = GroupGraph.of(rng.normal(size=(n, 2)), masses, edges, table[tuple(edges.T)])
    return graph, table + table.T


@given(seed=st.integers(0, 999), resolution=st.sampled_from([0, 0.3]))
def test_absorption_agrees_with_its_twin(seed, resolution):
    graph, links = random_graph(seed)
    volumes = graph.volumes.copy()
    expected = []
    for group in np.argsort(graph.masses):
        host = (links[group] / np.sqrt(volumes)).argmax()
        pair = volumes[[group, host]]
        lost = pair.sum() * entropy(pair)
        is_profitable = graph.masses[group] >= 5 and 2 * links[group, host] < resolution * lost
        if links[group, host] and not is_profitable:
            expected.append((group, host, links[group, host], lost))
            volumes[host] += volumes[group]
            links[host] += links[group]
            links[:, host] = links[host]
            links[group] = links[:, group] = links[host, host] = 0
    found = Absorption.at_resolution(graph, graph.masses, 5, resolution)
    np.testing.assert_allclose(np.c_[found.pairs, found.links, found.entropy_losses], expected)


@given(seed=st.integers(0, 999))
def test_light_parts_merge_as_their_twin_does(seed):
    graph, links = random_graph(seed)
    labels = np.arange(40)
    volumes = graph.volumes.copy()
    masses = graph.masses.copy()
    while True:
        scores = links / np.outer(volumes, volumes) * (np.minimum.outer(masses, masses) < 12)
        if not scores.any():
            break
        a, b = divmod(scores.argmax(), 40)
        labels[labels == b] = a
        volumes[a] += volumes[b]
        masses[a] += masses[b]
        links[a] += links[b]
        links[:, a] = links[a]
        links[b] = links[:, b] = links[a, a] = 0
    assert adjusted_rand_score(labels, merge_until(graph, np.arange(40), graph.masses, 12)) == 1


@given(seed=st.integers(0, 999))
def test_each_core_has_its_own_cluster_and_no_group_is_left(seed):
    cores = np.random.default_rng(seed).choice(40, 4, replace=False)
    labels = clusters_around(random_graph(seed)[0], cores, are_connected=False)
    assert labels[cores].tolist() == [0, 1, 2, 3]
    assert set(labels) == {0, 1, 2, 3}


def neighbor_graph(rows):
    graph = gf.knn_graph(rows)
    return GroupGraph.of(rows, np.ones(len(rows)), graph.edges.copy(), graph.weights**3), graph


@pytest.mark.parametrize(("d", "p"), [(2, 1), (2, 2), (5, np.inf), (40, 1), (40, 2)])
def test_the_loose_path_has_about_the_groups_of_certified_solves(d, p):
    nodes, graph = neighbor_graph(blobs(300, d, spread=0.6))
    work = Workspace(problem_of(nodes, p), Options(p))
    levels = list(agglomerate(work, first_alpha(work.problem)))
    counts = [len(level.masses) for level in levels]
    assert counts[0] == 300
    assert counts[-1] == work.problem.components().max() + 1
    assert (np.diff(counts) < 0).all()
    loss = gf.SquaredLoss(nodes.means)
    cubed = gf.Graph(graph.edges, nodes.weights)
    for level in levels[1:]:
        # It counts ends that have all but met as fused, and may be a wide step late.
        early, late = (gf.solve(loss, cubed, level.alpha * f, p).n_clusters for f in (1 / 4, 1.5))
        assert early >= len(level.masses) >= late


def test_the_path_keeps_up_with_alpha_in_long_clusters():
    nodes, graph = neighbor_graph(make_moons(100_000, noise=0.08, random_state=0)[0])
    work = Workspace(problem_of(nodes, 1), Options())
    levels = list(agglomerate(work, first_alpha(work.problem), 1.3))
    assert len(levels[-1].masses) == 1
    alpha = next(level.alpha for level in levels if level.masses.max() > 10_000)
    early = gf.solve(gf.SquaredLoss(nodes.means), gf.Graph(graph.edges, nodes.weights), alpha / 2)
    assert np.bincount(early.labels).max() < 10_000


@pytest.mark.parametrize(("p", "tol"), [(1, 1e-6), (2, 1e-6), (1, 1e-10)])
@pytest.mark.parametrize("stretch", [1, 30, 3000])
def test_a_solve_after_the_path_is_the_cold_one(p, tol, stretch):
    nodes, _ = neighbor_graph(make_moons(4000, noise=0.08, random_state=0)[0])
    problem = problem_of(nodes, p)
    alpha = stretch * first_alpha(problem)
    cold = Solver(problem, Options(p, tol=tol)).solve(alpha)
    work = Workspace(problem, Options(p, tol=tol))
    list(agglomerate(work, first_alpha(problem), precedes_solve=True))
    assert work.left_by_path is not None
    warm = Solver.on(work).solve(alpha)
    assert work.left_by_path is None
    assert warm.converged
    assert np.linalg.norm(warm.x - cold.x) <= warm.gap**0.5 + cold.gap**0.5


def test_a_hierarchy_knows_the_cut_and_the_entropy_of_each_clustering():
    nodes, _ = neighbor_graph(make_moons(400, noise=0.1, random_state=0)[0])
    work = Workspace(problem_of(nodes, 1), Options())
    for hierarchy in hierarchies_on_path(
        work, GraphSummary(400, len(nodes.edges), 2.0), None, nodes.volumes
    )[::5]:
        for n_merges in range(0, len(hierarchy.cuts), 7):
            labels = hierarchy.absorption.labels(n_merges)[hierarchy.level.of_nodes()]
            is_cut = np.not_equal(*labels[nodes.edges.T])
            cut = nodes.weights[is_cut].sum() / nodes.weights.sum()
            expected = cut, entropy(np.bincount(labels, nodes.volumes))
            found = hierarchy.cuts[n_merges], hierarchy.entropies[n_merges]
            assert found == pytest.approx(expected, abs=1e-9)


def test_agreement_is_the_adjusted_rand_index_of_many_rows():
    first = np.random.default_rng(0).integers(5, size=20_000)
    second = np.where(np.arange(20_000) % 3, first, 0)
    assert votes.agreement(first, second) == pytest.approx(
        adjusted_rand_score(first, second), abs=1e-3
    )


def test_alpha_retreats_until_the_cores_are_apart():
    rows = blobs(90, 2, spread=0.3)
    wanted = np.arange(90) % 3
    graph = gf.knn_graph(rows, connect=True)
    nodes = GroupGraph.of(rows, np.ones(90), graph.edges.copy(), graph.weights.copy())

    def attempt(alpha):
        groups = gf.solve(gf.SquaredLoss(rows), graph, alpha).labels
        found = clusters_like(wanted, groups, nodes.masses, nodes.contract(groups), Request())
        return Attempt((alpha, found.labels[groups]), found.is_as_wanted)

    assert not attempt(1e6).is_as_wanted
    alpha, labels = solve_until_wanted(attempt, 1e6)
    assert alpha < 1e6
    assert adjusted_rand_score(wanted, labels) == 1


@pytest.mark.parametrize(
    ("d", "form"), [(40, np.asarray), (1100, np.asarray), (300, scipy.sparse.csr_array)]
)
def test_components_keep_the_variance_that_scikit_learns_do(d, form):
    rng = np.random.default_rng(0)
    rows = 3 + rng.normal(size=(200, d)) / np.sqrt(1 + np.arange(d))
    axes = Axes.of(form(rows))
    np.testing.assert_allclose(axes.directions.T @ axes.directions, np.eye(16), atol=1e-12)
    expected = PCA(16, svd_solver="full").fit(rows).explained_variance_
    np.testing.assert_allclose(axes.project(form(rows)).var(axis=0, ddof=1), expected, rtol=1e-3)


def test_a_wild_row_does_not_turn_the_axes():
    rows = np.random.default_rng(0).normal(size=(3000, 30)) * np.r_[[5] * 16, [1] * 14]
    rows[0, -1] = 1e12
    components = Axes.of(rows).project(rows[1:])
    assert components.var(axis=0).sum() > 0.9 * rows[1:, :16].var(axis=0).sum()


def test_the_tuned_constants_stay_few():
    assert sum(name.isupper() for name in vars(tuned)) <= 12


def chains(*lengths):
    """Return paths of so many nodes, one after another on a line, with no edge between two."""
    components = np.repeat(np.arange(len(lengths)), lengths)
    heads = np.flatnonzero(np.diff(components) == 0)
    edges = np.c_[heads, heads + 1].astype(np.int32)
    places = (np.arange(len(components)) + 100.0 * components)[:, None]
    return GroupGraph.of(places, np.ones(len(places)), edges, np.ones(len(edges))), components


def test_a_cluster_that_cannot_grow_starts_again_in_the_heaviest():
    graph, components = chains(30, 12, 3)
    labels = grow_to_floor(graph, components, Request(3, least_mass=10))
    assert labels.tolist() == [2] * 10 + [0] * 20 + [1] * 15


def test_a_light_component_stays_a_cluster_if_clusters_are_connected():
    graph, components = chains(30, 3)
    start = np.where(np.arange(33) < 2, 2, components)
    labels = grow_to_floor(graph, start, Request(3, least_mass=10, are_connected=True))
    assert labels.tolist() == [2] * 10 + [0] * 20 + [1] * 3


def test_agreement_of_very_many_clusters():
    fine = np.arange(600) // 2
    shifted = (np.arange(600) + np.arange(600) // 300) // 2
    in_fine = fine[:, None] == fine
    in_shifted = shifted[:, None] == shifted
    chance = in_fine.mean() * in_shifted.mean()
    most = (in_fine.mean() + in_shifted.mean()) / 2
    expected = (np.mean(in_fine & in_shifted) - chance) / (most - chance)
    assert votes.agreement(fine, shifted) == pytest.approx(expected)


def test_a_sample_of_edges_finds_the_few_between_unequal_rows():
    rows = np.repeat([0.0, 1.0, 4.0], 3000)
    problem = Problem.of(gf.SquaredLoss(rows), gf.grid_graph(9000), Options())
    # Each end has two edges of weight 1, so it moves by at most alpha.
    assert fusion_thresholds(problem, most=100).tolist() == [0.5, 1.5]
