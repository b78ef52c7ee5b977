"""The commands that find clusters: cluster and bicluster. Each returns its summary."""

from argparse import Namespace
from typing import Any

import graphfuse
from graphfuse.cli import inputs
from graphfuse.cli.outputs import (
    ProgressLine,
    check_destinations,
    describe,
    describe_fit,
    write_csv,
)
from graphfuse.cli.pictures import Picture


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
        labels, figures = model.labels_, describe_fit(model)
    else:
        loss, graph = graphfuse.SquaredLoss(data.values), inputs.build_graph(data.values, args)
        solution = graphfuse.solve(loss, graph, args.alpha, callback=progress.callback, **options)
        labels, figures = solution.labels, describe(solution)
        if args.save:
            graphfuse.save(args.save, solution)
    if args.out:
        write_csv(args.out, [*data.ids.items(), ("label", labels.tolist())])
    return {"n_rows": len(labels), "n_features": len(data.names)} | figures


def bicluster(args: Namespace, progress: ProgressLine) -> dict[str, Any]:
    """Cluster the rows and the columns of one file."""
    check_destinations([args.out, args.out_columns, args.plot], [args.data])
    picture = Picture(args.plot)
    data = inputs.select(inputs.open_table(args.data, args), args)
    progress.show(f"clustering {len(data.values):,} rows and {len(data.names):,} columns")
    model = graphfuse.ConvexBiclustering(
        args.n_clusters,
        alpha=args.alpha,
        n_neighbors=args.n_neighbors,
        weights=args.weights,
        **inputs.solver_options(args),
    ).fit(data.values)
    rows, columns = model.row_labels_.tolist(), model.column_labels_.tolist()
    if args.out:
        write_csv(args.out, [*data.ids.items(), ("label", rows)])
    if args.out_columns:
        write_csv(args.out_columns, [("column", data.names), ("label", columns)])
    picture.draw("heatmap", model, data.values, data.row_names, data.names)
    counts = {"n_clusters": max(rows) + 1, "n_column_clusters": max(columns) + 1}
    return {"n_rows": len(rows), "n_features": len(columns)} | counts | describe_fit(model)
