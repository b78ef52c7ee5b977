"""Time graphfuse beside other clusterers, and beside other solvers on the same graphs."""

import argparse
import json
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
from scipy.stats import gmean

import graphfuse as gf
from benchmarks import conic, data, fits, images, peer_worker, signals
from benchmarks.report import header, row
from benchmarks.suite.workloads import best_times, graph_of, points

PUBLIC = dict.fromkeys(data.CLUSTERING + data.REGRESSION, (0.03, 1))
MOONS = {"moons-20000": (0.01, 0.3, 5), "moons-200000": (0.1, 10)}
BLOBS = {
    "blobs-20000-32": (0.5, 1.6, 5),
    "blobs-20000-256": (1.5, 3.7, 15),
    "blobs-1000000-8": (0.3, 3, 10),
}
ALPHAS = {
    "ccmm": {"digits": (0.3, 1, 3)} | MOONS | PUBLIC | BLOBS,
    "cut-pursuit": {"digits": (0.06, 0.2, 0.6)} | MOONS | PUBLIC,
}
WHOLE_CALLS = {
    "fit": fits.whole_fits,
    "million": fits.million_rows,
    "embeddings": fits.many_embeddings,
    "signals": signals.run,
    "prox": images.in_a_loop,
    "losses": conic.run,
}
CLARABEL = [
    ("segment", {"p": 1}),
    ("segment", {"p": 2}),
    ("svmguide1", {"p": 1}),
    ("svmguide1", {"p": 2}),
    ("svmguide1", {"p": 1, "beta": 0.05}),
    ("airfoil", {"p": 2, "gamma": 5.0}),
    ("space_ga", {"p": 2, "gamma": 5.0}),
]


class Comparison:
    def __init__(self, args):
        self.args = args

    def python(self, peer):
        return self.args.cut_pursuit_python if peer == "cut-pursuit" else sys.executable

    def is_installed(self, peer):
        command = [self.python(peer), "-c", f"import {peer_worker.MODULES[peer]}"]
        failed = subprocess.run(command, capture_output=True).returncode
        if failed:
            print(f"\nSkipped {peer}: {peer_worker.MODULES[peer]} is not installed.")
        return not failed

    def load(self, name):
        """Return the rows, the target and the graph; or None for a workload that is left out."""
        if self.args.only and not any(name.startswith(start) for start in self.args.only):
            return None
        if name not in PUBLIC:
            rows = points(name)
            y = None
        elif self.args.data is None:
            print(f"Skipped {name}: no --data folder.", file=sys.stderr)
            return None
        else:
            features, y = data.load(self.args.data, name)
            rows = data.scaled(features)
        return rows, y, graph_of(rows)

    def run_peer(self, peer, rows, graph, alphas, p, beta=0.0, y=0.0, gamma=0.0):
        """Return its seconds and objectives, or None and the reason that there are none."""
        with tempfile.TemporaryDirectory() as folder:
            file = Path(folder, "problem.npz")
            arrays = {"A": rows, "edges": graph.edges, "weights": graph.weights}
            np.savez(file, **arrays, alphas=np.float64(alphas), p=p, beta=beta, y=y, gamma=gamma)
            command = [self.python(peer), peer_worker.__file__, peer, file]
            try:
                done = subprocess.run(command, capture_output=True, timeout=self.args.timeout)
            except subprocess.TimeoutExpired:
                return None, f"stopped after {self.args.timeout} s"
        if done.returncode:
            return None, f"failed with exit code {done.returncode}"
        return json.loads(done.stdout.splitlines()[-1])

    def single_solves(self, peer):
        p = 2 if peer == "ccmm" else 1
        ratios = {}
        names = "data", "alpha", "clusters", "its error", "its s", "our gap", "our s", "speed-up"
        header(f"p = {p} against {peer}", *names)
        for name, alphas in ALPHAS[peer].items():
            loaded = self.load(name)
            if loaded is None:
                continue
            rows, _, graph = loaded
            loss = gf.SquaredLoss(rows)
            for alpha in alphas:
                seconds, values = self.run_peer(peer, rows, graph, [alpha], p)
                if seconds is None:
                    solution, ours = time_ours(
                        loss, graph, alpha, p=p, tol=1e-4 if p == 2 else 1e-6
                    )
                    row(
                        name,
                        alpha,
                        solution.n_clusters,
                        "",
                        values,
                        relative_gap(solution),
                        ours,
                        "",
                    )
                    continue
                error = excess(values[0], loss, graph, alpha, p)
                tol = error if peer == "ccmm" else 1e-6
                solution, ours = time_ours(loss, graph, alpha, p=p, tol=tol)
                ratios[name, alpha] = seconds / ours
                figures = f"{error:.0e}", seconds, relative_gap(solution), ours, seconds / ours
                row(name, alpha, solution.n_clusters, *figures)
        for start in ("", "digits", "moons"):
            chosen = [r for (name, _), r in ratios.items() if name.startswith(start)]
            if chosen:
                print(f"\n{start or 'all'}: gmean {gmean(chosen):.1f}, least {min(chosen):.1f}")

    def small_cases(self):
        header("Against Clarabel, alpha 0.3", "data", "options", "its s", "our s", "speed-up")
        for name, options in CLARABEL:
            loaded = self.load(name)
            if loaded is None:
                continue
            rows, y, graph = loaded
            seconds, values = self.run_peer("clarabel", rows, graph, [0.3], y=y, **options)
            norms = {key: value for key, value in options.items() if key != "gamma"}
            ridge = "gamma" in options
            loss = gf.RidgeLoss(rows, y, options["gamma"]) if ridge else gf.SquaredLoss(rows)
            solution, ours = time_ours(loss, graph, 0.3, **norms)
            assert seconds is None or abs(values[0] / solution.objective - 1) < 1e-4
            shown = ", ".join(f"{key}={value:g}" for key, value in options.items())
            row(name, shown, seconds or values, ours, seconds / ours if seconds else "")

    def path(self):
        rows = points("moons-200000")
        alphas = np.geomspace(1e-3, 100, 50)
        loss = gf.SquaredLoss(rows)
        graph = graph_of(rows)
        seconds, values = self.run_peer("ccmm", rows, graph, alphas, 2)
        if seconds is None:
            print(f"\nCCMM's path {values}.")
            return
        errors = (
            np.divide(
                values, [s.objective for s in gf.solve_path(loss, graph, alphas, p=2, tol=1e-4)]
            )
            - 1
        )
        names = "its errors: least, median, most", "its s", "our gap", "our s", "speed-up"
        header("50 alphas on 200,000 moons against CCMM", *names)
        shown = ", ".join(f"{error:.0e}" for error in np.percentile(errors, [0, 50, 100]))
        for tol in (np.median(errors), max(errors.min(), 1e-6)):
            (ours,) = best_times(lambda tol=tol: gf.solve_path(loss, graph, alphas, p=2, tol=tol))
            row(shown, seconds, f"{tol:.0e}", ours, seconds / ours)


def relative_gap(solution):
    return f"{solution.gap / solution.objective:.0e}"


def excess(value, loss, graph, alpha, p):
    """Return a lower bound on a peer's relative error, tight to a third, and at least 1e-10."""
    solution = None
    tol = 1e-3
    while True:
        solution = gf.solve(loss, graph, alpha, p, tol=tol, warm_start=solution)
        error = max(value / solution.objective - 1, 1e-10)
        if solution.gap < error * solution.objective / 3:
            return error
        tol = max(solution.gap / solution.objective / 10, error / 4)


def time_ours(loss, graph, alpha, **options):
    """Time whole calls, with the graph's ordering, the certificate and the labels."""
    last = [None]

    def solve():
        last[0] = None
        last[0] = gf.solve(loss, graph, alpha, **options)

    (seconds,) = best_times(solve, seconds=1, most=5)
    assert last[0].converged
    return last[0], seconds


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parts = [*WHOLE_CALLS, "ccmm", "cut-pursuit", "clarabel", "path"]
    parser.add_argument("--parts", nargs="+", choices=parts, default=parts)
    parser.add_argument("--data", type=Path, help="the folder of the public data sets")
    parser.add_argument("--only", nargs="+", metavar="NAME", help="workloads that start like this")
    parser.add_argument("--cut-pursuit-python", default=sys.executable, metavar="PYTHON")
    parser.add_argument("--timeout", type=int, default=600, help="seconds for one run of a peer")
    args = parser.parse_args()
    comparison = Comparison(args)
    for part in args.parts:
        if part in WHOLE_CALLS:
            WHOLE_CALLS[part]()
        elif not comparison.is_installed("ccmm" if part == "path" else part):
            continue
        elif part in ALPHAS:
            comparison.single_solves(part)
        elif part == "clarabel":
            comparison.small_cases()
        else:
            comparison.path()


if __name__ == "__main__":
    main()
