from graphfuse.graphs.graph import Graph, grid_graph
from graphfuse.losses import RidgeLoss, SquaredLoss
from graphfuse.solvers.api import solve
from graphfuse.solvers.solution import ConvergenceWarning, Progress, Solution
