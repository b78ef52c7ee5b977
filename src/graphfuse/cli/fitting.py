"""The commands that fit once: cluster and regress. Each returns its summary."""

from argparse import Namespace
from typing import Any

import graphfuse
from graphfuse.cli import inputs
from graphfuse.cli.outputs import ProgressLine, check_destinations, describe, write_csv


def describe_fit(model: Any, alpha: float) -> dict[str, Any]:
    """Return a fitted estimator's figures for a summary."""
    figures = {name: getattr(model, f"{name}_") for name in ("objective", "gap", "n_iter")}
    return {"alpha": alpha, "n_clusters": int(model.labels_.max()) + 1} | figures


def cluster(args: Namespace, progress: ProgressLine) -> dict[str, Any]:
    """Cluster the rows of one file."""
    check_destinations([args.out, args.save], [args.data, args.edges])
    options = inputs.solver_options(args)
    if args.alpha is None:
        for name in ("beta", "s", "solver", "save"):
            if getattr(args, name) is not None:
                raise ValueError(f"--{name} needs --alpha")
    data = inputs.select(inputs.open_table(args.data, args), args)
    progress.show(f"clustering {len(data.values):,} rows")
    if args.alpha is None:
        graph = inputs.build_graph(data.values, args) if args.edges or args.connect else None
        model = graphfuse.ConvexClustering(
            args.n_clusters,
            n_neighbors=args.n_neighbors,
            weights=args.weights,
            connectivity=graph,
            **options,
        ).fit(data.values)
        labels, figures = model.labels_, describe_fit(model, model.alpha_)
    else:
        loss, graph = graphfuse.SquaredLoss(data.values), inputs.build_graph(data.values, args)
        solution = graphfuse.solve(loss, graph, args.alpha, callback=progress.callback, **options)
        labels, figures = solution.labels, describe(solution)
        if args.save:
            graphfuse.save(args.save, solution)
    if args.out:
        write_csv(args.out, [*data.ids.items(), ("label", labels.tolist())])
    return {"n_rows": len(labels), "n_features": len(data.names)} | figures


def regress(args: Namespace, progress: ProgressLine) -> dict[str, Any]:
    """Fit a linear model for each row of one file."""
    check_destinations([args.out], [args.data, args.edges])
    table = inputs.open_table(args.data, args)
    target = table.label_column if args.target is None else table.find([args.target])[0]
    if target is None:
        raise ValueError("name the column to predict with --target")
    if args.columns and args.graph_features:
        chosen = table.find([*args.columns, *args.graph_features])
        args.columns = [str(k - len(table.names)) for k in dict.fromkeys(chosen)]
    data = inputs.select(table, args, (target,))
    for_graph = inputs.column_positions(data, table, args.graph_features or [])
    progress.show(f"fitting {len(data.values):,} rows")
    model = graphfuse.NetworkLassoRegressor(
        args.alpha,
        args.gamma,
        graph_features=for_graph or None,
        n_neighbors=args.n_neighbors,
        weights=args.weights,
        connectivity=inputs.read_edges(args.edges, len(data.values)) if args.edges else None,
        **inputs.solver_options(args),
    ).fit(data.values, table.numbers([target])[:, 0])
    names = [f"coef_{name}" for k, name in enumerate(data.names) if k not in for_graph]
    if args.out:
        fitted = [("label", model.labels_.tolist()), ("intercept", model.intercept_.tolist())]
        write_csv(
            args.out, [*data.ids.items(), *fitted, *zip(names, model.coef_.T.tolist(), strict=True)]
        )
    return {"n_rows": len(data.values), "n_features": len(names)} | describe_fit(model, args.alpha)
