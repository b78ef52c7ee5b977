"""A good guest: threads, forks, caches and limits, each in a process of its own."""

import contextlib
import os
import shutil
import subprocess
import sys
import textwrap
import types
from pathlib import Path

import pytest

import graphfuse as gf
from graphfuse.kernels import threads
from graphfuse.kernels.cache import cache_directories
from graphfuse.kernels.stale import delete_stale_entries
from graphfuse.support import limits

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="uses fork, affinity and /proc")

LAYERS = ["omp", "tbb", "workqueue"]
# Large enough for the parallel kernels.
THREADED = """
import os, numba, numpy as np, graphfuse as gf
from graphfuse.kernels import sweep, threads
threads._LONGEST_PAUSE = 0  # other tests keep the cores busy
A = np.random.default_rng(0).random((12_000, 2))
def answer(_=None, n_jobs=-1, **options):
    solution = gf.solve(gf.SquaredLoss(A), gf.knn_graph(A), 0.005, n_jobs=n_jobs, **options)
    assert solution.converged
    return solution.objective
def used_threads():
    return bool(sweep.iterate.parallel.signatures)
"""
SMALL = """
import graphfuse as gf
from graphfuse.kernels import sweep
twice = gf.Graph([[0, 1], [0, 1]])  # no forest, so it takes sweeps
assert gf.solve(gf.SquaredLoss([0, 4]), twice, 0.5).x.tolist() == [[0.5], [3.5]]
print(gf.__file__, sum(sweep.iterate.serial.stats.cache_misses.values()))
"""


@pytest.fixture
def run_threaded(run_python):
    def run(body, **environment):
        main = textwrap.indent(textwrap.dedent(body), "    ")
        return run_python(f"{THREADED}\nif __name__ == '__main__':{main}", **environment)

    return run


@pytest.mark.parametrize("layer", ["default", "workqueue"])
def test_python_threads_then_fork(run_threaded, layer):
    body = """
        import multiprocessing
        from concurrent.futures import ThreadPoolExecutor
        with ThreadPoolExecutor(4) as pool:
            answers = list(pool.map(answer, range(8)))
        with multiprocessing.get_context("fork").Pool(2) as pool:
            answers += pool.map_async(answer, range(2)).get(300)
        print(len({*answers, answer(n_jobs=1)}))
    """
    assert run_threaded(body, NUMBA_THREADING_LAYER=layer) == "1\n"


def test_fork_before_the_import(run_python):
    script = f"""
import os, numba, numpy as np
numba.njit(parallel=True)(lambda a: (a + 1).sum())(np.ones(9))
if os.fork() == 0:
    exec({THREADED!r})
    answer()
    os._exit(0)
print(os.wait()[1])
"""
    assert run_python(script) == "0\n"


def test_loky_and_spawn(run_threaded):
    body = """
        import joblib, multiprocessing
        answers = [answer(), *joblib.Parallel(2)(joblib.delayed(answer)() for _ in range(2))]
        with multiprocessing.get_context("spawn").Pool(1) as pool:
            answers.append(pool.apply(answer))
        print(len(set(answers)))
    """
    assert run_threaded(body) == "1\n"


@pytest.mark.parametrize(
    ("call", "environment"),
    [
        ("answer(n_jobs=1)", {}),
        ("os.sched_setaffinity(0, list(os.sched_getaffinity(0))[:1]); answer()", {}),
        ("numba.set_num_threads(1); answer()", {}),
        ("answer(n_jobs=8)", {"NUMBA_NUM_THREADS": "1"}),
        ("answer()", {"OMP_NUM_THREADS": "1"}),
    ],
)
def test_thread_limits(run_threaded, call, environment):
    assert run_threaded(f"\n{call}; print(used_threads())", **environment) == "False\n"


@pytest.mark.parametrize("is_imported_first", [True, False])
def test_a_local_cluster_takes_no_threads_away(run_python, monkeypatch, is_imported_first):
    monkeypatch.delenv("OMP_NUM_THREADS", raising=False)
    script = f"""
        import os, distributed{", graphfuse" * is_imported_first}
        os.sched_getaffinity = lambda _: range(3)
        def count():
            from graphfuse.kernels import threads
            threads.cpu_quota = lambda: 9
            return [threads.resolve_threads(n_jobs) for n_jobs in (None, 2, -1)]
        if __name__ == "__main__":
            with distributed.Client(n_workers=1, host="127.0.0.1", dashboard_address=None) as dask:
                print(count(), dask.submit(count).result())
    """
    assert run_python(script, NUMBA_NUM_THREADS="3") == "[3, 2, 3] [1, 2, 3]\n"


@pytest.mark.parametrize(
    ("membership", "files", "expected"),
    [
        ("0::/job/step", {"job/cpu.max": "250000 100000", "job/step/cpu.max": "max 100000"}, 3),
        ("0::/", {"cpu.max": "50000 100000"}, 1),
        ("0::/", {"cpu.max": "max 100000"}, float("inf")),
        (
            "4:cpu,cpuacct:/hidden",
            {"cpu,cpuacct/cpu.cfs_quota_us": "200000", "cpu,cpuacct/cpu.cfs_period_us": "100000"},
            2,
        ),
        (
            "3:cpuacct,cpu:/",
            {"cpu,cpuacct/cpu.cfs_quota_us": "300000", "cpu,cpuacct/cpu.cfs_period_us": "100000"},
            3,
        ),
        ("4:cpu:/", {"cpu/cpu.cfs_quota_us": "-1", "cpu/cpu.cfs_period_us": "1000"}, float("inf")),
    ],
)
def test_cpu_quota(tmp_path, monkeypatch, membership, files, expected):
    for name, text in {"membership": membership, **files}.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text + "\n")
    monkeypatch.setattr(limits, "_MEMBERSHIP", tmp_path / "membership")
    monkeypatch.setattr(limits, "_ROOT", tmp_path)
    monkeypatch.setattr(threads, "cpu_quota", limits.cpu_quota.__wrapped__)
    assert threads.cpu_quota() == expected
    assert threads.resolve_threads(64) <= expected


@pytest.mark.parametrize("layer", LAYERS)
def test_threads_pause_while_they_lose_time(monkeypatch, layer):
    clock = types.SimpleNamespace(wall=0.0, cpu=0.0)  # of each of two threads that work
    fake = types.SimpleNamespace(
        perf_counter=lambda: clock.wall,
        thread_time=lambda: 0.0 if layer == "workqueue" else clock.cpu,
        process_time=lambda: 2 * clock.cpu,
    )
    monkeypatch.setattr(threads.numba, "threading_layer", lambda: layer)
    monkeypatch.setattr(threads, "time", fake)
    monkeypatch.setattr(threads, "thread_team", contextlib.nullcontext)
    contention = threads.Contention()

    def is_paused_after(cpu, wall):
        contention.run(2, lambda: vars(clock).update(cpu=clock.cpu + cpu, wall=clock.wall + wall))
        return contention.is_paused

    assert not is_paused_after(cpu=0.0001, wall=0.0005)  # a short call, with no credit yet
    assert not is_paused_after(cpu=5, wall=6)
    assert not is_paused_after(cpu=0.001, wall=0.01)  # one stray delay
    assert is_paused_after(cpu=0.001, wall=0.03)  # however much was gained before
    clock.wall += 0.2
    assert contention.is_paused
    clock.wall += 0.2
    assert not contention.is_paused
    assert is_paused_after(cpu=0.5, wall=1)  # two threads on one core


@pytest.mark.parametrize("layer", LAYERS)
def test_each_layer_counts_the_work_of_its_threads(run_threaded, layer):
    # CPU times are compared, which hardly depend on what else the machine does.
    body = """
        import time
        try:
            numba.get_num_threads()
        except ValueError:
            raise SystemExit(print("missing"))
        assert answer(n_jobs=2) == answer(n_jobs=1)
        loss, graph = gf.SquaredLoss(A), gf.knn_graph(A)
        used, counted = time.process_time(), threads._team_time(2)
        gf.solve(loss, graph, 0.05, n_jobs=2)
        print((threads._team_time(2) - counted) / (time.process_time() - used))
    """
    share = run_threaded(body, NUMBA_THREADING_LAYER=layer)
    if share == "missing\n":
        pytest.skip(f"Numba cannot load {layer}")
    assert float(share) > 0.6


def test_more_threads_than_cores_give_the_same_bits(run_threaded):
    body = """
        cores = list(os.sched_getaffinity(0))
        os.sched_setaffinity(0, cores[:1])  # so threads lose their core in the middle of a job
        os.sched_getaffinity = lambda _: range(3)
        print(answer(p=2, n_jobs=3) == answer(p=2, n_jobs=1), used_threads())
    """
    assert run_threaded(body, NUMBA_NUM_THREADS="3") == "True True\n"


def test_an_upgrade_in_place_never_loads_old_code(run_python, tmp_path):
    package = tmp_path / "graphfuse"
    shutil.copytree(Path(gf.__file__).parent, package, ignore=shutil.ignore_patterns("__pycache__"))
    script = "from graphfuse.kernels.added import version; print(version())"
    source = "from graphfuse.kernels.jit import kernel\n@kernel\ndef version():\n    return {}\n"
    for number in (1, 22, 1):
        (package / "kernels" / "added.py").write_text(source.format(number))
        assert run_python(script, NUMBA_CACHE_DIR=str(tmp_path / "cache")) == f"{number}\n"
    assert len(list((tmp_path / "cache").rglob("*.nbc"))) == 2


def test_numba_settings_survive_an_exception(run_threaded):
    body = """
        os.sched_getaffinity = lambda _: range(4)
        try:
            answer(n_jobs=2, callback=lambda _: 1 / 0)
        except ZeroDivisionError:
            print(used_threads(), numba.get_num_threads(), numba.config.THREADING_LAYER)
    """
    assert run_threaded(body, NUMBA_NUM_THREADS="4", OMP_NUM_THREADS="4") == "True 4 default\n"


@pytest.mark.parametrize(("chosen", "spins"), [({}, "3000"), ({"OMP_WAIT_POLICY": "passive"}, "0")])
def test_idle_threads_spin_briefly(run_threaded, monkeypatch, chosen, spins):
    monkeypatch.delenv("OMP_WAIT_POLICY", raising=False)
    body = """
        import tempfile
        os.dup2((report := tempfile.TemporaryFile("w+")).fileno(), 2)
        os.sched_getaffinity = lambda _: range(2)
        answer()
        assert "GOMP_SPINCOUNT" not in os.environ
        report.seek(0)
        print(report.read())
    """
    two = {"NUMBA_NUM_THREADS": "2", "OMP_NUM_THREADS": "2"}
    report = run_threaded(body, OMP_DISPLAY_ENV="verbose", **two, **chosen)
    if "GOMP_SPINCOUNT" not in report:
        pytest.skip("Numba does not use GNU OpenMP here")
    assert f"GOMP_SPINCOUNT = '{spins}'" in report


def test_ctrl_c_stops_an_endless_solve(run_threaded):
    body = """
        import signal, threading
        signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job ignores it
        # Compile first: llvmlite can swallow a signal that arrives while it does.
        gf.solve(gf.SquaredLoss(A), gf.knn_graph(A), 0.005, p=2, tol=0, max_iter=1200, n_jobs=-1)
        timer = threading.Timer(0.02, os.kill, (os.getpid(), signal.SIGINT))
        try:
            answer(p=2, tol=0, max_iter=10**9, callback=lambda _: timer.ident or timer.start())
        except KeyboardInterrupt:
            print("stopped")
    """
    assert run_threaded(body) == "stopped\n"


def test_ctrl_c_stops_all_parts_of_a_wide_solve(run_threaded):
    body = """
        import signal, threading, warnings
        signal.signal(signal.SIGINT, signal.default_int_handler)
        warnings.simplefilter("ignore")
        loss = gf.SquaredLoss(np.random.default_rng(0).normal(size=(22_500, 48)))
        graph = gf.grid_graph((150, 150))
        gf.solve(loss, graph, 0.5, tol=0, max_iter=40, n_jobs=-1)
        threading.Timer(0.3, os.kill, (os.getpid(), signal.SIGINT)).start()
        try:
            gf.solve(loss, graph, 0.5, tol=0, max_iter=10**9, n_jobs=-1)
        except KeyboardInterrupt:
            print("stopped")
    """
    assert run_threaded(body) == "stopped\n"


def test_import_is_light(run_python):
    script = """
        import sys, graphfuse
        print({"sklearn", "matplotlib", "pynndescent", "dask", "pandas"} & set(sys.modules))
    """
    assert run_python(script) == "set()\n"


def test_six_processes_on_one_empty_cache(run_python, tmp_path):
    cache = {"NUMBA_CACHE_DIR": str(tmp_path / "cache")}
    command = [sys.executable, "-c", SMALL]
    jobs = [subprocess.Popen(command, env=os.environ | cache) for _ in range(6)]
    assert [job.wait(500) for job in jobs] == [0] * 6
    assert run_python(SMALL, **cache).split()[1] == "0"
    for file in (tmp_path / "cache").rglob("sweep.iterate*"):
        file.write_bytes(b"damaged")
    assert run_python(SMALL, **cache).split()[1] == "1"


def test_an_install_where_nothing_is_writable(run_python, tmp_path):
    # Permissions do not stop root, so files stand where the cache folders would be made.
    package = tmp_path / "graphfuse"
    shutil.copytree(Path(gf.__file__).parent, package, ignore=shutil.ignore_patterns("__pycache__"))
    (package / "kernels" / "__pycache__").touch()
    nowhere = {"HOME": os.devnull, "XDG_CACHE_HOME": os.devnull, "NUMBA_CACHE_DIR": ""}
    assert run_python(SMALL, **nowhere).split() == [str(package / "__init__.py"), "1"]


def test_a_first_solve_says_that_it_compiles_and_builds_no_parallel_twin(run_threaded, tmp_path):
    body = """
        import io, sys
        from graphfuse.kernels import jit, pipeline
        jit._REPAID_AFTER, pipeline._QUIET_SECONDS = 100, 0.01
        sys.stderr = io.StringIO()
        sys.stderr.isatty = lambda: True
        os.sched_getaffinity = lambda _: range(2)
        first = answer(n_jobs=None)
        print(used_threads(), sys.stderr.getvalue().count("compiling"))
        sweep.iterate._seconds_alone = dict.fromkeys(sweep.iterate._seconds_alone, 101)
        print(answer(n_jobs=None) == first, used_threads())
    """
    two = {"NUMBA_NUM_THREADS": "2", "OMP_NUM_THREADS": "2"}
    assert run_threaded(body, NUMBA_CACHE_DIR=str(tmp_path), **two) == "False 1\nTrue True\n"


def test_warmup_leaves_nothing_to_compile(run_python):
    # Signatures are counted, since other tests may have put a missed one in the cache.
    script = f"""
import importlib, pkgutil
from graphfuse import kernels
from graphfuse.cli import main
from graphfuse.kernels.cache import KernelCache
assert main(["warmup", "--features", "2"]) == 0
modules = pkgutil.iter_modules(kernels.__path__, "graphfuse.kernels.")
things = [thing for m in modules for thing in vars(importlib.import_module(m.name)).values()]
twins = "serial", "parallel"
builds = {{getattr(thing, name, thing) for thing in filter(callable, things) for name in twins}}
builds = [build for build in builds if isinstance(getattr(build, "_cache", None), KernelCache)]
before = {{build: len(build.signatures) for build in builds}}
exec({THREADED!r})
gf.Prox(gf.grid_graph((120, 100)))(A, 0.1)
answer(), answer(p=np.inf), answer(beta=1e-4, tol=1e-3)
gf.solve_path(gf.SquaredLoss(A), gf.knn_graph(A), [0.1, 1])
gf.ConvexClustering().fit(A[:500]).partial_fit(A[500:520]).predict(A[:5])
gf.Stream(A[:500], 0.01).update(insert=A[500:520], remove=range(50))
live = gf.Stream(A[:20], window=400)
[live.update(A[k : k + 20] + 9 * (k > 600)) for k in range(20, 1200, 20)], live.predict(A[:5])
print("missed", [b.__name__ for b in builds if not 0 < before[b] == len(b.signatures)])
"""
    output = run_python(script)
    assert output.endswith("missed []\n")
    assert any(str(directory) in output for directory in cache_directories())


def test_only_entries_that_are_outdated_and_long_unused_are_deleted(tmp_path):
    gf.solve(gf.SquaredLoss([0, 4]), gf.Graph([[0, 1], [0, 1]]), 0.5)
    entries = (
        file for folder in cache_directories() for file in folder.glob("sweep.iterate-*.nbi")
    )
    current = [Path(shutil.copy(file, tmp_path)) for file in entries]
    outdated = [
        f"{kernel}-{'0' * 16}.{end}" for kernel in ("sweep.a", "gone.a") for end in ("nbi", "1.nbc")
    ]
    foreign = ["notes.txt", "mine.f-12.py311.nbi"]
    recent = f"sweep.b-{'0' * 16}.nbi"
    for name in (*outdated, *foreign):
        (tmp_path / name).write_bytes(b"other")
    for file in tmp_path.iterdir():
        os.utime(file, (0, 0))
    (tmp_path / recent).write_bytes(b"other")
    assert delete_stale_entries(tmp_path) >= 2
    left = set(os.listdir(tmp_path))
    assert left - {file.name for file in current} == {*foreign, recent}
    assert left & {file.name for file in current}
