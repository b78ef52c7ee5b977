"""Carry a fit over to other rows and edges."""

import numpy as np

from graphfuse.solvers.methods.closed_form import aligned_dual
from graphfuse.solvers.problem import Problem
from graphfuse.solvers.solution import Start
from graphfuse.support.arrays import Indices
from graphfuse.tracking.fit import Fit


def carry_over(fit: Fit, problem: Problem, previous: Indices) -> Fit:
    """Keep the rows and the duals that survive. A new row starts alone, at its own minimiser."""
    arrived = previous < 0
    x, centers = (rows.take(previous, axis=0) for rows in (fit.x, fit.centers))
    x[arrived] = centers[arrived] = problem.form.center[arrived]
    pairs = previous.astype(np.int32).take(problem.edges)
    if np.array_equal(pairs, fit.problem.edges):  # repeated edges then keep their own duals
        dual = fit.dual.copy()
    else:
        sources = fit.incidence.find(pairs)
        dual = np.empty((len(pairs), x.shape[1]))
        if len(fit.dual):
            fit.dual.take(sources, axis=0, out=dual, mode="clip")
            dual[fit.problem.edges[:, 0].take(sources) != pairs[:, 0]] *= -1
        fresh = np.flatnonzero(sources < 0)
        dual[fresh] = aligned_dual(problem.edges[fresh], centers, problem.p)
    point, ids = Start(x, centers, dual, fit.alpha), np.where(arrived, -1, fit.ids[previous])
    return Fit(problem, fit.options, point, ids, fit.next_id)
