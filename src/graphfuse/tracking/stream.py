"""The public `Stream`: it checks what the caller gives, and passes it on to a `LiveFit`.

`live_fit.py` tells how an update goes on from there to its events.
"""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from graphfuse.clustering.fit import ClusteringProblem
from graphfuse.clustering.request import Request
from graphfuse.graphs.graph import Graph
from graphfuse.losses.squared import SquaredLoss
from graphfuse.preprocessing.coordinates import (
    COMPLETE_METRICS,
    CoordinateMap,
    checked_rows,
    to_euclidean,
)
from graphfuse.solvers.options import Options, check_problem
from graphfuse.solvers.solution import Solution
from graphfuse.support.arrays import Floats, Indices
from graphfuse.support.memory import HoldsArrays
from graphfuse.support.pickling import State, Versioned
from graphfuse.support.validation import check_choice
from graphfuse.tracking import export, saving
from graphfuse.tracking.fit import NO_ROWS
from graphfuse.tracking.live_fit import Change, Live, LiveFit, Scale
from graphfuse.tracking.settings import StreamSettings
from graphfuse.tracking.slots import Edit, as_rows


def _column_names(table: Any) -> list[str] | None:
    """Return those of a DataFrame or an Arrow table, or the index of a Series that is one row."""
    names = getattr(table, "column_names", getattr(table, "columns", None))
    if names is None and hasattr(table, "iloc") and all(isinstance(n, str) for n in table.index):
        names = table.index
    return None if names is None else [str(name) for name in names]


class Stream(Versioned, HoldsArrays):
    """Owns changing rows, and keeps their clusters current under ids that last.

    It keeps the rows' exact neighbour graph and a certified convex clustering of them. An update
    costs what it reaches, not what the stream holds. The first rows have the ids 0 to n - 1, new
    rows count on, and no id is used twice.

    Parameters
    ----------
    points : array_like of shape (n, d) or (n,)
        The first rows, which are copied. There may be none; after an empty list, the next rows set
        the width. Later DataFrames are matched to the first one by the names of their columns.
    alpha : float, default=None
        The strength of fusion. With it, the clusters are the groups that it fuses. Without, the
        stream keeps the problem of `ConvexClustering` solved, and its clusters follow the large
        groups of that solution.
    n_neighbors : int, default=10
        The nearest rows to which each row has an edge.
    weights : {"inverse", "gaussian", "uniform"}, default="inverse"
        As for `knn_graph`. With an `alpha` and over `n_neighbors` first rows, the median length in
        the weights stays that of the first graph. Otherwise it follows the rows.
    graph : Graph, default=None
        A fixed graph, instead of the neighbours. Rows can then only move.
    threshold : float, default=None
        The largest Frobenius distance allowed from the exact solution. With an `alpha`, the default
        is 0.001 times the distance of the current rows from their mean. Without, it is 0.1
        times that, or half of the median edge length for each row if that is more.
    n_clusters : int, default=None
        The number of clusters, as for `ConvexClustering`. It cannot be given with `alpha`.
    metric : {"euclidean", "cosine", "haversine"}, default="euclidean"
        As for `ConvexClustering`. "cosine" and "haversine" are solved on the unit sphere.
    min_cluster_size : int, default=None
        The least size of a cluster, as for `ConvexClustering`.
    label_noise : bool, default=False
        Whether scattered rows get the cluster id -1, as for `ConvexClustering`.
    window : int, default=None
        The most rows to keep. The oldest leave to make room.
    **options
        `p`, `beta`, `solver`, `tol`, `max_iter`, `n_jobs` and `callback`, as for `solve`. With a
        positive `beta`, `s` must be 1. The callback is not pickled or saved.

    See Also
    --------
    Tracker : Takes all the data at each step, with any loss.
    ConvexClustering : Clusters rows once.

    References
    ----------
    Y. Zhao, E. Zhu, X. Liu, C. Tang, D. Guo and J. Yin, "Simultaneous Clustering and Optimization
    for Evolving Datasets".

    D. Chakrabarti, R. Kumar and A. Tomkins (2006), "Evolutionary clustering".

    Examples
    --------
    >>> import numpy as np
    >>> import graphfuse as gf
    >>> rng = np.random.default_rng(0)
    >>> places = np.repeat([[0, 0], [20, 0]], 200, axis=0)
    >>> stream = gf.Stream(places + rng.normal(size=(400, 2)))
    >>> change = stream.update(insert=[0, 20] + rng.normal(size=(50, 2)))
    >>> change.events
    (Event(kind='born', old=(), new=(2,)),)
    >>> stream.predict([[1, 19]]).tolist()
    [2]
    """

    def __init__(
        self,
        points: ArrayLike,
        alpha: float | None = None,
        n_neighbors: int = 10,
        weights: str = "inverse",
        graph: Graph | None = None,
        threshold: float | None = None,
        *,
        n_clusters: int | None = None,
        metric: str = "euclidean",
        min_cluster_size: int | None = None,
        label_noise: bool = False,
        window: int | None = None,
        **options: Any,
    ) -> None:
        check_choice("metric", metric, COMPLETE_METRICS)
        rows = as_rows("points", points)
        self._metric = metric
        self._width = rows.shape[1]
        self._has_width = np.shape(points) != (0,)  # an empty list leaves it to the first rows
        self._solved_centers: Floats | None = None  # see `_centers_by_slot`
        self._keep_column_names(_column_names(points))
        if graph is not None:
            check_problem(SquaredLoss(rows), graph, "points")
        request = Request.checked(n_clusters, min_cluster_size, label_noise, graph)
        settings = StreamSettings(
            alpha=alpha,
            n_neighbors=n_neighbors,
            weighting=weights,
            options=Options.from_keywords(options),
            request=request,
            graph=graph,
            threshold=threshold,
            window=window,
        ).checked()
        self._engine = LiveFit(settings, Scale.at_start(settings, len(rows)))
        self._engine.update(Edit.of_insertion(self._coordinates("points", rows)))

    def _keep_column_names(self, names: list[str] | None) -> None:
        self._columns = names if names and len(names) == self._width else None

    def _coordinates(self, name: str, rows: Floats) -> Floats:
        """Check rows against the metric, and map them to Euclidean coordinates."""
        if not len(rows) and not self._has_width:
            return rows
        if self._metric != "euclidean":
            if len(rows):
                checked_rows(name, rows, self._metric, None)
            elif name == "points":  # an empty first table must still have a width that suits
                checked_rows(name, np.eye(1, self._width), self._metric, None)
        return to_euclidean(rows, self._metric)

    def _rows(self, name: str, values: Any, columns: list[str] | None) -> Floats:
        """Return the coordinates of a caller's rows, with the columns in the stream's order."""
        # In a stream of one column, a Series is that column, and its index holds no column names.
        may_have_names = self._width > 1 or hasattr(values, "columns")
        names = _column_names(values) if may_have_names else None
        if names and columns and names != columns:
            if sorted(names) != sorted(columns) or len(set(names)) < len(names):
                raise ValueError(f"{name} has the columns {names}, but the stream has {columns}")
            order = [names.index(column) for column in columns]
            rows = as_rows(name, values, self._width).take(order, axis=1)
        else:
            rows = as_rows(name, () if values is None else values, self._width)
        return self._coordinates(name, rows)

    @property
    def ids(self) -> Indices:
        """The ids of the current rows, ascending."""
        return self._engine.slot_table.row_ids()

    @property
    def threshold(self) -> float:
        """The threshold in force for the current rows."""
        live = self._engine.recovered()
        return self._engine.threshold(live.state if live else None)

    @property
    def problem(self) -> ClusteringProblem:
        """A copy of what the stream solves: ``(loss, graph, alpha, nodes)``.

        The row ``ids[i]`` is the node ``nodes[i]``. With no `alpha`, the loss has at most 16
        columns.

        Raises
        ------
        ValueError
            If the stream has no rows.

        Examples
        --------
        >>> import graphfuse as gf
        >>> stream = gf.Stream([[0.0], [0.1], [9.0], [9.1]], alpha=1.0, n_neighbors=1)
        >>> loss, graph, alpha, nodes = stream.problem
        >>> gf.solve(loss, graph, alpha).labels[nodes].tolist()
        [0, 0, 1, 1]
        """
        live = self._engine.recovered()
        if live is None:
            raise ValueError("the stream has no rows, so it has no problem")
        return export.tracked_problem(live)

    def _slots(self, ids: ArrayLike | None) -> Indices:
        table = self._engine.slot_table
        return table.slots_by_id() if ids is None else table.slots[table.find("ids", ids)]

    def cluster_ids(self, ids: ArrayLike | None = None) -> Indices:
        """Return the ids of some rows' clusters, which last from update to update.

        Parameters
        ----------
        ids : array_like of int, default=None
            The rows. The default is all, in the order of `ids`.

        Returns
        -------
        ndarray of int
        """
        slots = self._slots(ids)
        live = self._engine.recovered()
        return (live.fit.cluster_ids if live else NO_ROWS).take(slots)

    def centers(self, ids: ArrayLike | None = None) -> Floats:
        """Return a copy of some rows' fused centres; on a sphere, their directions.

        They are those of `snapshot`, and so may take a solve in all columns.

        Parameters
        ----------
        ids : array_like of int, default=None
            The rows. The default is all, in the order of `ids`.

        Returns
        -------
        ndarray of shape (len(ids), d)
        """
        slots = self._slots(ids)
        live = self._engine.recovered()
        if live is None:
            return np.empty((0, self._width)).take(slots, axis=0)
        coordinates = self._centers_by_slot(live)[slots.ravel()]
        centers = CoordinateMap(self._metric).restore(coordinates, self._width)
        return centers.reshape(*slots.shape, self._width)

    def _centers_by_slot(self, live: Live) -> Floats:
        """Return the centres in the rows' own columns, solving at most once between two updates."""
        if live.state.frame.axes is None:
            return live.fit.centers
        if self._solved_centers is None:
            self._solved_centers = export.centers_in_all_columns(live)
        return self._solved_centers

    def predict(self, rows: ArrayLike) -> Indices:
        """Return the cluster id of the nearest current row, and change nothing.

        Parameters
        ----------
        rows : array_like of shape (k, d)
            The rows to label. A 1-D array is one row, or one column if d is 1.

        Returns
        -------
        ndarray of shape (k,)
            It is -1 if the stream has no rows, and with `label_noise` for a row that is far off.
        """
        if not self._has_width:
            return np.full(len(as_rows("rows", rows)), -1)
        return self._engine.predict(self._rows("rows", rows, self._columns))

    def snapshot(self) -> tuple[SquaredLoss, Graph, Solution]:
        """Copy out the rows, their graph and a solution, with rows in the order of `ids`.

        That is `problem` with its solution, unless `problem` has fewer columns than the rows. Then
        this call solves in the rows' own columns, at an alpha that is scaled to them.

        Returns
        -------
        loss : SquaredLoss
        graph : Graph
        solution : Solution
            Its labels are the groups.

        Raises
        ------
        ValueError
            If the stream has no rows.
        """
        live = self._engine.recovered()
        if live is None:
            raise ValueError("the stream has no rows, so it has no snapshot")
        return export.snapshot(live)

    def update(
        self,
        insert: ArrayLike | None = None,
        move: tuple[ArrayLike, ArrayLike] | None = None,
        remove: ArrayLike | None = None,
        *,
        weights: ArrayLike | None = None,
    ) -> Change:
        """Change some rows, all at once. If this raises, the stream stays as it was.

        Parameters
        ----------
        insert : array_like of shape (k, d), default=None
            New rows. A 1-D array is one row, or one column if d is 1.
        move : (ids, rows), default=None
            Some ids, and the new values of those rows.
        remove : array_like of int, default=None
            The ids of the rows that leave.
        weights : float or array_like of shape (k,), default=None
            The positive weight of each new row in the loss. None stands for 1.

        Returns
        -------
        Change

        Examples
        --------
        >>> import graphfuse as gf
        >>> stream = gf.Stream([0.0, 0.1, 0.2, 9.0, 9.1, 9.2], alpha=1.0, n_neighbors=1)
        >>> change = stream.update(insert=[0.3], move=([0], [9.3]), remove=[5])
        >>> stream.ids.tolist(), stream.cluster_ids().tolist()
        ([0, 1, 2, 3, 4, 6], [1, 0, 0, 1, 1, 0])
        >>> change.relabelled.tolist()
        [0]
        """
        if move is None:
            move = (), ()
        elif not isinstance(move, tuple | list) or len(move) != 2:
            raise TypeError("move must be a pair: the ids, and the new values of those rows")
        if self._has_width or insert is None or np.shape(insert) == (0,):
            return self._update(insert, move, remove, weights)
        self._width = as_rows("insert", insert).shape[1]
        self._has_width = True
        try:
            return self._update(insert, move, remove, weights)
        finally:  # the first rows set the width, but only if they got in
            self._has_width = self._engine.slot_table.n_rows > 0
            if not self._has_width:
                self._width = 1

    def _update(self, insert: Any, move: Any, remove: Any, weights: Any) -> Change:
        moved_ids, moved_rows = move
        names = self._columns or _column_names(insert) or _column_names(moved_rows)
        edit = Edit.checked(
            self._engine.slot_table,
            inserted=self._rows("insert", insert, names),
            weights=weights,
            moved_ids=moved_ids,
            moved_to=self._rows("move[1]", moved_rows, names),
            removed_ids=remove,
        )
        if self._engine.settings.graph is not None and (len(edit.inserted) or len(edit.removed)):
            raise ValueError("with a fixed graph, rows can only move: insert and remove need none")
        self._solved_centers = None
        change = self._engine.update(edit)
        self._keep_column_names(names)
        return change

    @property
    def _n_added_columns(self) -> int:
        """Latitude and longitude become three coordinates."""
        return 1 if self._metric == "haversine" else 0

    def _plain_state(self) -> State:
        state = saving.plain_state(self._engine, self._width + self._n_added_columns)
        return state | {
            "metric": self._metric,
            "columns": self._columns,
            "has_width": self._has_width,
        }

    def _restore_state(self, saved: State) -> None:
        self._engine = saving.engine_of(saved)
        self._metric = saved["metric"]
        self._columns = saved["columns"]
        self._has_width = saved["has_width"]
        self._solved_centers = None
        self._width = saved["points"].shape[1] - self._n_added_columns


def rows_and_solution(stream: Stream) -> tuple[Floats, Solution]:
    """Return a stream's rows and the solution of its `problem`, which takes no solve."""
    live = stream._engine.recovered()
    assert live is not None
    _, solution = export.tracked_solution(live)
    slots = live.state.slot_table.slots_by_id()
    return live.state.points.take(slots, axis=0), solution
