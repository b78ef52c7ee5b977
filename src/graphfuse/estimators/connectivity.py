"""The estimators' ``connectivity`` parameter."""

from typing import Any

from graphfuse.graphs.graph import Graph
from graphfuse.support.arrays import Array


def given_graph(connectivity: Any, rows: Any) -> Graph | None:
    """Return the graph that a Graph, an adjacency matrix or a function of the rows stands for."""
    given = connectivity(rows) if callable(connectivity) else connectivity
    if given is None:
        return None
    try:
        graph = given if isinstance(given, Graph) else Graph.from_sparse(given)
    except (TypeError, ValueError) as error:
        raise type(error)(f"connectivity is not a valid adjacency matrix S: {error}") from None
    if graph.n_nodes != rows.shape[0]:
        raise ValueError(f"connectivity has {graph.n_nodes} nodes, but X has {rows.shape[0]} rows")
    return graph


def subgraph(graph: Graph, kept: Array) -> Graph:
    """Return the edges among some nodes."""
    return graph if kept.all() else Graph.from_sparse(graph.to_sparse()[kept][:, kept])
