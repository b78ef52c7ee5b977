"""Choose the constants of `graphfuse/clustering/tuned.py` on half of the sets; score the others.

Each family's sets are sorted by name. The first, third and so on are for tuning, and the rest are
held out. One constant at a time is tried a step up and a step down from its value in the source.
"""

import argparse
import warnings
from pathlib import Path
from unittest import mock

import numpy as np

import graphfuse as gf
from benchmarks import labelled
from benchmarks.quality import families
from benchmarks.report import header, row
from graphfuse.clustering import tuned

SCORES = ("with k", "without k", "best level")
# A step must gain so much, or end a collapse. Chance alone moves the mean about as far.
_LEAST_GAIN = 0.01
_STEP = 1.5


def scores(case):
    """Return the three scores of one set, and whether one cluster took nearly all its rows."""
    with warnings.catch_warnings(action="ignore"):
        given = gf.ConvexClustering(case.k, metric=case.metric).fit(case.rows)
        free = gf.ConvexClustering(metric=case.metric).fit(case.rows)
    best = max(labelled.score(case.classes, level) for level in free.levels_)
    largest, true_largest = (
        np.bincount(labels[labels >= 0]).max() / len(labels)
        for labels in (free.labels_, case.classes)
    )
    own = [labelled.score(case.classes, model.labels_) for model in (given, free)]
    return [*own, best, largest > max(0.8, 2 * true_largest)]


def table(sets, constants):
    """Return each family's mean scores, and the number of sets that collapsed."""
    with mock.patch.multiple(tuned, **constants):
        results = [np.array([scores(case) for case in cases]) for cases in sets.values()]
    means = np.array([result[:, :-1].mean(axis=0) for result in results])
    return means, int(sum(result[:, -1].sum() for result in results))


def with_subsamples(sets):
    """Add nine tenths of each set, so that no step wins by how one draw happens to fall."""
    rng = np.random.default_rng(0)
    enlarged = {}
    for family, cases in sets.items():
        kept = [rng.random(len(case.rows)) < 0.9 for case in cases]
        enlarged[family] = cases + [
            case._replace(rows=case.rows[rows], classes=case.classes[rows])
            for case, rows in zip(cases, kept, strict=True)
        ]
    return enlarged


def tune(sets, constants):
    header("One step at a time, on the tuning half", "constant", "value", "mean", "collapsed", "")
    means, fewest = table(sets, constants)
    best = means.mean()
    row("as in the source", "", f"{best:.3f}", fewest, "")
    for name, start in list(constants.items()):
        for value in (start - 1, start + 1) if name == "POWER" else (start / _STEP, start * _STEP):
            means, n_collapsed = table(sets, constants | {name: value})
            is_better = (-n_collapsed, means.mean()) > (-fewest, best + _LEAST_GAIN)
            is_better &= means.mean() > best - _LEAST_GAIN / 2
            row(name, value, f"{means.mean():.3f}", n_collapsed, "taken" if is_better else "")
            if is_better:
                constants = constants | {name: value}
                best = means.mean()
                fewest = n_collapsed
    return constants


def report(title, sets, constants):
    means, n_collapsed = table(sets, constants)
    names = (f"{family} ({len(cases)})" for family, cases in sets.items())
    header(f"{title}: mean adjusted Rand index; {n_collapsed} sets collapsed", "", *names)
    for name, values in zip(SCORES, means.T, strict=True):
        row(name, *(f"{value:.2f}" for value in values))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the folder of the public data sets")
    parser.add_argument("--only-score", action="store_true", help="keep the source's constants")
    args = parser.parse_args()
    tuning = families(args.data, "tuning")
    held_out = families(args.data, "held-out")
    constants = {name: value for name, value in vars(tuned).items() if name.isupper()}
    if not args.only_score:
        constants = tune(with_subsamples(tuning), constants)
    report("Tuning half", tuning, constants)
    report("Held-out half", held_out, constants)


if __name__ == "__main__":
    main()
