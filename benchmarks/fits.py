"""A whole fit, from raw rows to labels, beside the fastest other clusterers."""

import importlib.util
import time
import tracemalloc

import numpy as np
from scipy.stats import gmean
from sklearn.metrics import adjusted_rand_score

import graphfuse as gf
from benchmarks.report import header, row
from benchmarks.suite.workloads import best_times, embeddings, labelled

WORKLOADS = ("digits", "moons-10000", "moons-200000", "blobs-100000-8", "blobs-40000-50")
_LONG = 5  # seconds; such a call is not repeated


def genie(k, n):
    import genieclust

    return genieclust.Genie(n_clusters=k)


def hdbscan(k, n):
    import fast_hdbscan

    return fast_hdbscan.HDBSCAN(min_cluster_size=n // 100, min_samples=5)


def models():
    found = {"graphfuse": lambda k, n: gf.ConvexClustering(k)}
    for name, module, make in [
        ("Genie", "genieclust", genie),
        ("fast_hdbscan", "fast_hdbscan", hdbscan),
    ]:
        if importlib.util.find_spec(module):
            found[name] = make
        else:
            print(f"\nSkipped {name}: {module} is not installed.")
    return found


def timed_fit(make, rows, truth):
    """Return the seconds and the adjusted Rand index."""
    k = len(set(truth))
    some = rows[: 60_000 // rows.shape[1]]
    make(k, len(some)).fit(some)  # compiles
    model = make(k, len(rows))
    started = time.perf_counter()
    model.fit(rows)
    seconds = time.perf_counter() - started
    if seconds < _LONG:
        # A new model each time: Genie keeps its tree from one fit to the next.
        (seconds,) = best_times(lambda: make(k, len(rows)).fit(rows), seconds=1, most=5)
    return seconds, round(adjusted_rand_score(truth, model.labels_), 2)


def whole_fits():
    makers = models()
    times = []
    header("A whole fit: seconds (adjusted Rand index)", "data", *makers)
    for name in WORKLOADS:
        results = [timed_fit(make, *labelled(name)) for make in makers.values()]
        times.append([seconds for seconds, _ in results])
        row(name, *(f"{seconds:.3g} ({score:.2f})" for seconds, score in results))
    row("our time over its, geometric mean", *gmean(np.array(times)[:, :1] / times))


def million_rows():
    makers = models()
    names = "data", "100,000, s", "1,000,000, s", "ratio", "peak, MB", "over the dual", "Genie, s"
    header("A million rows, raw to labels", *names)
    for pattern in ("moons-{}", "blobs-{}-8"):
        small = labelled(pattern.format(10**5))
        rows, truth = labelled(pattern.format(10**6))
        tenth, whole = (timed_fit(makers["graphfuse"], *case)[0] for case in (small, (rows, truth)))
        dual = len(gf.knn_graph(rows).edges) * rows[0].nbytes
        tracemalloc.start()
        gf.ConvexClustering(len(set(truth))).fit(rows)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        peer = timed_fit(genie, rows, truth)[0] if "Genie" in makers else ""
        row(pattern.format("n"), tenth, whole, whole / tenth, peak / 1e6, peak / dual, peer)


def seconds_and_peak(model, rows):
    """Return the time of a fit, and its peak memory over the rows' bytes, those included."""
    tracemalloc.start()
    started = time.perf_counter()
    model.fit(rows)
    seconds = time.perf_counter() - started
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return seconds, 1 + peak / rows.nbytes


def many_embeddings():
    header("Many embeddings, raw to labels", "rows", "seconds", "peak over the rows", "EVoC, s")
    model = gf.ConvexClustering(metric="cosine").fit(embeddings(50_000))
    peer = None
    if importlib.util.find_spec("evoc"):
        peer = importlib.import_module("evoc").EVoC().fit(embeddings(3000))
    for n in (20_000, 50_000, 500_000):
        rows = embeddings(n)
        seconds, peak = seconds_and_peak(model, rows)
        started = time.perf_counter()
        if peer:
            peer.fit(rows)
        row(n, seconds, peak, time.perf_counter() - started if peer else "")
