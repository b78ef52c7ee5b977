"""How the solver scales with threads and rows, and what the other routes cost."""

import argparse
import functools
import gc
import pickle
import sys
import time
import tracemalloc
from unittest import mock

import numba
import numpy as np

import graphfuse as gf
from benchmarks.report import header, row
from benchmarks.suite import live as no_alpha
from benchmarks.suite import losses as by_loss
from benchmarks.suite import startup as new_process
from benchmarks.suite import tracking as streams
from benchmarks.suite.workloads import best_times, problem, wide_problem
from graphfuse.kernels.jit import ParallelKernel
from graphfuse.kernels.threads import allowed_threads, thread_team
from graphfuse.solvers.methods.coordinate_ascent import DualCoordinateAscent
from graphfuse.solvers.options import Options
from graphfuse.solvers.problem import Problem
from graphfuse.solvers.solver import Solver


def solving(*arguments, **options):
    return functools.partial(gf.solve, *arguments, **options)


def serial_fraction(solve):
    """Return the share of a one-thread solve that more threads could not take."""
    call = ParallelKernel.__call__
    shared = [0.0]
    is_wide = solve.args[0].shape[1] >= 64

    def timed(kernel, *arguments):
        started = time.perf_counter()
        result = call(kernel, *arguments)
        # These two split only by feature, which narrow data cannot.
        if is_wide or kernel.serial.__name__ not in ("average_lanes", "scatter_dual"):
            shared[0] += time.perf_counter() - started
        return result

    with mock.patch.object(ParallelKernel, "__call__", timed):
        started = time.perf_counter()
        solve(n_jobs=1)
        return 1 - shared[0] / (time.perf_counter() - started)


def control_jobs():
    """Return perfectly parallel work on one thread and on all: what the machine itself allows."""
    n_threads = allowed_threads()
    tables = np.ones((n_threads, 2000))

    def spin(threads):
        with thread_team(threads):
            _spin(tables)

    return functools.partial(spin, 1), functools.partial(spin, n_threads)


@numba.njit(parallel=True)
def _spin(tables):
    for k in numba.prange(len(tables)):
        for _ in range(100_000):
            for i in range(1024):
                tables[k, i] = 0.999 * tables[k, i] + 0.1


def threads():
    header(
        "Threads",
        "data",
        "p",
        "alpha",
        "one, s",
        "all, s",
        "speed-up",
        "control",
        "serial fraction",
    )
    cases = [("digits", 1, 0.2), ("blobs-20000-256", 1, 0.2), ("moons-200000", 1, 10)]
    for name, p, alpha in [*cases, ("moons-200000", 2, 0.1), ("blobs-200000-8", 2, 0.3)]:
        solve = solving(*problem(name), alpha, p)
        calls = functools.partial(solve, n_jobs=1), solve, *control_jobs()
        one, every, control_one, control_every = best_times(*calls, seconds=6)
        figures = one, every, one / every, control_one / control_every
        is_by_columns = p == 1 and solve.args[0].shape[1] > 32  # threads then split all of it
        serial = "" if is_by_columns else f"{min(serial_fraction(solve) for _ in range(3)):.0%}"
        row(name, p, alpha, *figures, serial)


def routes():
    header(
        "Time over the plain squared loss", "data", "p", "alpha", "plain, s", "beta 0.02", "ridge"
    )
    cases = [("iris", 1, 0.1), ("digits", 1, 0.2), ("digits", 2, 1)]
    for name, p, alpha in cases + [("moons-20000", p, a) for p in (1, 2) for a in (0.01, 0.3, 5)]:
        loss, graph = problem(name)
        rng = np.random.default_rng(0)
        y = np.abs(loss.A @ rng.normal(size=loss.A.shape[1])) + 0.1 * rng.normal(size=len(loss.A))
        plain, beta, ridge = best_times(
            solving(loss, graph, alpha, p),
            solving(loss, graph, alpha, p, beta=0.02),
            solving(gf.RidgeLoss(loss.A, y, 1.0), graph, alpha, p),
            seconds=1,
        )
        row(name, p, alpha, plain, beta / plain, ridge / plain)


def losses():
    alphas = 0.02, 0.3, 5
    header("Time over the squared loss", "loss", "rows", "p", *(f"alpha {a}" for a in alphas))
    for n_rows in (20_000, 200_000):
        for name in by_loss.LOSSES:
            for p in (1,) if name in ("poisson", "binomial") else (1, 2):
                times = [by_loss.time_pair(name, n_rows, alpha, p, 0.5) for alpha in alphas]
                row(name, n_rows, p, *(ours / squared for ours, squared in times))


def growth():
    header("Ten times the size", "from", "to", "p", "rows a cluster", "time ratio")
    for p in (1, 2):
        # Alpha follows the distance between neighbours, which keeps the clusters' size.
        pair = [solving(*problem(f"moons-{n}"), 40 / n**0.5, p) for n in (20_000, 200_000)]
        small, large = best_times(*pair, seconds=4)
        sizes = ", ".join(f"{len(s.x) / s.n_clusters:.0f}" for s in (solve() for solve in pair))
        row("20,000 rows", "200,000", p, sizes, large / small)
    for p in (1, 2):
        pair = [
            solving(*wide_problem(5000, d), 0.1 * (d**0.5 if p == 2 else 1), p) for d in (32, 320)
        ]
        small, large = best_times(*pair, seconds=3)
        row("32 features", "320", p, "", large / small)


def memory():
    header("Peak memory of a solve", "data", "p", "dual, MB", "peak, MB", "ratio")
    loss, graph = problem("blobs-1000000-8")
    gf.solve(*problem("blobs-20000-8"), 10)
    for p in (1, 2):
        tracemalloc.start()  # it sees NumPy's and Numba's allocations
        size = gf.solve(loss, graph, 10, p).dual.nbytes
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        row("blobs-1000000-8", p, size / 1e6, peak / 1e6, peak / size)


def bandwidth():
    header("The sweep, float32, one thread", "data", "p", "ns an edge", "GB/s", "copy GB/s")
    source = np.ones(50_000_000)
    copy = functools.partial(np.copyto, source.copy(), source)
    for name, p in [
        ("moons-200000", 1),
        ("moons-200000", 2),
        ("blobs-20000-256", 1),
        ("blobs-20000-256", 2),
    ]:
        loss, graph = problem(name)
        options = Options(p, tol=1e-2, n_jobs=1)
        solver = Solver(Problem.of(loss, graph, options), options)
        solver.solve(0.1)
        sweeps = next(m._sweeps for m in solver._methods if isinstance(m, DualCoordinateAscent))
        flows = sweeps.flows
        sweeping, copying = best_times(functools.partial(sweeps.advance, 4), copy)
        # A pair of sweeps makes five passes over a flow, and two over 12 bytes an edge.
        moved = 4 * (2.5 * flows.values.nbytes + 24 * len(flows.net.heads) * len(flows.values))
        row(
            name,
            p,
            sweeping / 8 / len(graph.edges) * 1e9,
            moved / sweeping / 1e9,
            2 * source.nbytes / copying / 1e9,
        )


def _updates(what, p, run):
    worked = np.mean([action != "kept" for action in run.actions])
    shares = f"{worked:.0%}", f"{run.actions.count('solved') / len(run.actions):.0%}"
    times = 1e3 * run.seconds.mean(), run.speed_up, run.seconds.max() / run.restart
    row(what, p, run.threshold, *shares, *times)


def tracking():
    names = "p", "threshold", "did work", "solved all", "ms", "speed-up", "slowest over a restart"
    header("Stream, 10 rows in and 10 out, against a new graph and a cold solve", "data", *names)
    for name in ("moons-100000", "moons-1000000", "roll-100000", "blobs-100000-50"):
        for p in (1, 2):
            _updates(name, p, streams.slide(name, p, 20 if name.startswith("blobs") else 120))
    for p in (1, 2):
        _updates("roll-100000, 100 rows", p, streams.slide("roll-100000", p, 30, batch=100))
    header("Tracker on moons-100000 against a cold solve", "change", *names)
    for change in streams.CHANGES:
        for p in (1, 2):
            _updates(change, p, streams.follow(change, p))
    for p in (1, 2):
        _updates("100 rows by 3, roll", p, streams.follow("100 rows by 3", p, "roll-100000"))


def live():
    names = "data", "fit, s", "Stream, 50 in and out, ms", "speed-up", "partial_fit of 20, ms"
    header("Clusters with no alpha, against a fresh fit", *names)
    fresh = no_alpha.DefaultFit()
    updates = no_alpha.LiveClusters()
    for name in ("moons-100000", "blobs-20000-16", "embeddings-5000", "moons-2000"):
        fresh.setup(name)
        (fit,) = best_times(functools.partial(fresh.time_fit, name))
        update = updates.track_stream_update(name)
        batch = updates.track_partial_fit(name)
        row(name, fit, 1e3 * update, fit / update, 1e3 * batch)


def endurance():
    header(
        "A window of 500 rows", "updates", "blocks allocated", "gap kept over gap afresh, less 1"
    )
    rng = np.random.default_rng(0)
    stream = gf.Stream(rng.random((500, 2)), 0.01, 4, threshold=0.05)
    for done in range(1, 100_001):
        bound = stream.update(rng.random(2), remove=done - 1).error_bound
        if done in (1000, 10_000, 100_000):
            gc.collect()
            blocks = sys.getallocatedblocks()
            afresh = pickle.loads(pickle.dumps(stream))
            row(done, blocks, bound**2 / afresh.snapshot()[2].gap - 1)


def startup():
    header("A new process", "measure", "value")
    for name in [name for name in vars(new_process.Startup) if name.startswith("track_")]:
        suite = new_process.Startup()
        suite.setup()
        row(name.removeprefix("track_"), getattr(suite, name)())
        suite.teardown()


def dask():
    from distributed import Client, LocalCluster

    header("Two Dask workers against two threads", "data", "local, s", "Dask, s", "ratio")
    settings = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
    with LocalCluster(n_workers=2, **settings) as cluster, Client(cluster) as client:
        for name in ("digits", "blobs-20000-256"):
            arguments = (*problem(name), 0.2)
            spread = functools.partial(gf.distributed.solve, client, *arguments)
            local, remote = best_times(solving(*arguments, n_jobs=2), spread)
            row(name, local, remote, remote / local)


PARTS = {
    f.__name__: f
    for f in (
        threads,
        routes,
        losses,
        growth,
        memory,
        bandwidth,
        tracking,
        live,
        endurance,
        startup,
        dask,
    )
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=list(PARTS))
    for part in parser.parse_args().parts:
        PARTS[part]()
