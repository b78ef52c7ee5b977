"""The squared error of an old model after the data changes, against alpha, beta and s.

The paper's baselines (the primal problem, AMA, network lasso, SSNAL) all minimise the beta = 0
objective, so one beta = 0 curve stands for them.
"""

import functools

import matplotlib.pyplot as plt
import numpy as np

import graphfuse as gf
from benchmarks.paper.setting import ALPHA, BETA, NAMES, Setting
from benchmarks.report import header, row
from graphfuse.solvers import certificate

READINGS = "old X kept", "X from old λ", "bias"
ALPHAS = 0.01, 0.03, 0.1, 0.3, 1
BETAS = 0, 0.003, 0.01, 0.03, 0.1, 0.3, 1, 5


def noise(kind, shape):
    rng = np.random.default_rng(0)
    if kind == "gaussian":
        return 0.1 * rng.normal(size=shape)
    change = np.zeros(shape) if kind == "sparse" else 0.01 * rng.normal(size=shape)
    if kind != "dense":
        count = shape[0] // 5
        change.flat[rng.choice(change.size, count, replace=False)] = 0.1 * rng.normal(size=count)
    return change


@functools.lru_cache(maxsize=1)
def before_the_change(setting, alpha, beta, s):
    return gf.solve(setting.loss(), setting.graph, alpha, beta=beta, s=s)


def errors(setting, change, alpha=ALPHA, beta=BETA, s=1):
    """Return both readings of the error, and the squared distance from the beta = 0 answer."""
    graph = setting.graph
    moved = setting.loss(change)
    old = before_the_change(setting, alpha, beta, s)
    new = gf.solve(moved, graph, alpha, beta=beta, s=s)
    unbiased = gf.solve(moved, graph, alpha)
    V = certificate.divergence(graph._edges, graph._weights, alpha, old.dual, graph.n_nodes)
    from_dual = moved._form.center + certificate.displacement(moved._form, V)
    return [np.sum((x - new.x) ** 2) for x in (old.x, from_dual, unbiased.x)]


def panels(out, name, settings, draw):
    figure, axes = plt.subplots(2, 3, figsize=(12, 6.5), layout="constrained")
    for ax, setting in zip(axes.flat, settings, strict=True):
        draw(ax, setting)
        ax.set(title=setting.name, ylabel="squared distance", ylim=(0, None))
    figure.legend(*ax.get_legend_handles_labels(), loc="outside lower center", ncols=6)
    figure.savefig(out / f"{name}.png", dpi=100)


def run(folder, out, tables):
    settings = [Setting(folder, name) for name in NAMES]

    def against_alpha(ax, setting):
        change = noise("gaussian", setting.rows.shape)
        for beta, style in ((0, "--"), (BETA, "-")):
            curves = np.transpose([errors(setting, change, alpha, beta) for alpha in ALPHAS])
            for k in range(3 if beta else 2):
                label = f"{READINGS[k]}, beta={beta}" + ("" if beta else " (baselines)")
                ax.semilogx(ALPHAS, curves[k], f"C{k}o{style}", label=label)
                row(setting.name, beta, READINGS[k], *curves[k], file=tables)
        ax.set_xlabel("alpha")

    def against_beta(ax, setting):
        change = noise("gaussian", setting.rows.shape)
        curves = np.transpose([errors(setting, change, beta=beta) for beta in BETAS])
        for reading, curve in zip(READINGS, curves, strict=True):
            ax.plot(BETAS, curve, "o-", label=reading)
            row(setting.name, reading, *curve, file=tables)
        ax.set_xscale("symlog", linthresh=BETAS[1], linscale=0.5)
        ax.set(xlabel="beta", xlim=(0, 6), xticks=[0, 0.01, 0.1, 1])

    def against_s(ax, setting):
        kinds = ("sparse", "dense", "mixed")
        shape = setting.rows.shape
        for k, s in enumerate((1, 2, np.inf)):
            # The same beta is a far smaller ball for s = 2 or inf. Scaled by (nd)^(1 - 1/s), each
            # ball just holds the offset of beta in every entry.
            for scaled in (False, True) if s != 1 else (False,):
                beta = BETA * np.prod(shape) ** (scaled * (1 - 1 / s))
                found = np.array(
                    [errors(setting, noise(kind, shape), beta=beta, s=s) for kind in kinds]
                )
                row(setting.name, s, beta, *found[:, :2].T.ravel(), found[:, 2].mean(), file=tables)
                for reading in (0, 1) if not scaled else ():
                    places = np.arange(3) + (k + 3 * reading - 2.5) / 7.5
                    style = {"color": f"C{reading}", "alpha": 1 - 0.3 * k}
                    ax.bar(
                        places,
                        found[:, reading],
                        0.13,
                        label=f"{READINGS[reading]}, s={s}",
                        **style,
                    )
        ax.set_xticks(range(3), kinds)

    header("Against alpha", "data", "beta", "reading", *ALPHAS, file=tables)
    panels(out, "error_against_alpha", settings, against_alpha)
    header(f"Against beta, alpha = {ALPHA}", "data", "reading", *BETAS, file=tables)
    panels(out, "error_against_beta", settings, against_beta)
    columns = [
        f"{reading}: {kind}" for reading in READINGS[:2] for kind in ("sparse", "dense", "mixed")
    ]
    header("Against s", "data", "s", "beta", *columns, "bias", file=tables)
    panels(out, "error_against_s", settings, against_s)
