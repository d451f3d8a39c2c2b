"""The graph of a pattern, and an order of elimination that keeps the factor sparse."""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from scalespline._cholesky.dissection import dissect
from scalespline._compiled import compiled

try:
    import pymetis
except ImportError:  # It has no wheel for some platforms, such as Windows.
    pymetis = None  # type: ignore[assignment]

# Below this many unknowns the factor is one dense block, whatever the order.
_TOO_FEW_TO_ORDER = 16
_LANDMARKS = 5


class Graph(NamedTuple):
    """Vertex v is joined to `neighbours[starts[v]:starts[v + 1]]`, which omit v itself."""

    starts: np.ndarray
    neighbours: np.ndarray


def graph_of(column_starts: np.ndarray, rows: np.ndarray) -> Graph:
    """The graph of a lower triangle whose columns each begin with the diagonal."""
    size = len(column_starts) - 1
    graph = Graph(np.zeros(size + 1, np.int64), np.empty(2 * (len(rows) - size), np.int32))
    _mirror(column_starts, rows, *graph, np.empty(size, np.int64))
    return graph


def fill_reducing_order(graph: Graph, positions: np.ndarray | None) -> np.ndarray:
    """Pendant trees first, then a nested dissection, and nearly dense rows last."""
    degrees = np.diff(graph.starts)
    size = len(degrees)
    if size <= _TOO_FEW_TO_ORDER:
        return np.arange(size)
    dense = degrees > 10 * np.sqrt(size)
    remaining = ~dense
    for vertex in np.flatnonzero(dense):
        degrees[graph.neighbours[graph.starts[vertex] : graph.starts[vertex + 1]]] -= 1
    pendant = np.empty(size, np.int64)
    pendant = pendant[: _peel(*graph, degrees, remaining, pendant)]
    placed_order = np.empty(0, np.int64)
    if positions is not None:
        placed = remaining & np.isfinite(positions).all(axis=1)
        # Positions say too little about a graph in which most unknowns have none.
        if 4 * placed.sum() > remaining.sum():
            positions = np.array(positions, np.float64, order="C")
            if placed.sum() < remaining.sum():
                _place(*graph, remaining, placed, positions, np.empty(size, np.int64))
            placed_order = dissect(*graph, positions, np.flatnonzero(placed))
            remaining &= ~placed
    general_order = _general_order(graph, np.flatnonzero(remaining))
    return np.concatenate([pendant, general_order, placed_order, np.flatnonzero(dense)])


def _general_order(graph: Graph, vertices: np.ndarray) -> np.ndarray:
    """A nested dissection of the subgraph on `vertices`, by METIS where it is installed."""
    if len(vertices) <= _TOO_FEW_TO_ORDER:
        return vertices
    size = len(graph.starts) - 1
    edges = np.ones(len(graph.neighbours), bool)
    matrix = sparse.csr_array((edges, graph.neighbours, graph.starts), shape=(size, size))
    if len(vertices) < size:
        matrix = matrix[vertices][:, vertices]
    if pymetis is None:
        starts, neighbours = matrix.indptr.astype(np.int64), matrix.indices.astype(np.int32)
        every = np.arange(len(vertices))
        return vertices[dissect(starts, neighbours, _landmark_positions(matrix), every)]
    index = pymetis.zero_copy_dtype()
    adjacency = pymetis.CSRAdjacency(
        np.asarray(matrix.indptr, index), np.asarray(matrix.indices, index)
    )
    return vertices[np.asarray(pymetis.nested_dissection(adjacency)[0])]


def _landmark_positions(matrix: sparse.csr_array) -> np.ndarray:
    """Each vertex's component, and its distances from a few far-flung vertices of that."""
    # scipy's searches take only 32-bit indices.
    arrays = np.ones(matrix.nnz), matrix.indices.astype(np.int32), matrix.indptr.astype(np.int32)
    matrix = sparse.csr_array(arrays, shape=matrix.shape)
    component = csgraph.connected_components(matrix, directed=False)[1]
    last_of_each = np.cumsum(np.bincount(component)) - 1
    axes, nearest = [component], np.full(len(component), np.inf)
    for _ in range(_LANDMARKS):
        furthest = np.lexsort((nearest, component))[last_of_each]
        axes.append(csgraph.dijkstra(matrix, indices=furthest, min_only=True))
        nearest = np.minimum(nearest, axes[-1])
    return np.column_stack(axes)


@compiled
def _mirror(
    column_starts: np.ndarray,
    rows: np.ndarray,
    starts: np.ndarray,
    neighbours: np.ndarray,
    cursor: np.ndarray,
) -> None:
    for column in range(len(cursor)):
        for entry in range(column_starts[column] + 1, column_starts[column + 1]):
            starts[rows[entry] + 1] += 1
        below = column_starts[column + 1] - column_starts[column] - 1
        starts[column + 1] += starts[column] + below
        cursor[column] = starts[column]
    for column in range(len(cursor)):
        own = cursor[column]
        for entry in range(column_starts[column] + 1, column_starts[column + 1]):
            row = rows[entry]
            neighbours[own] = row
            own += 1
            neighbours[cursor[row]] = column
            cursor[row] += 1


@compiled
def _peel(
    starts: np.ndarray,
    neighbours: np.ndarray,
    degrees: np.ndarray,
    remaining: np.ndarray,
    peeled: np.ndarray,
) -> int:
    """Remove vertices with at most one neighbour, which cause no fill, until none is left."""
    count = done = 0
    for seed in range(len(degrees)):
        if remaining[seed] and degrees[seed] <= 1:
            remaining[seed] = False
            peeled[count] = seed
            count += 1
    while done < count:
        vertex = peeled[done]
        done += 1
        for edge in range(starts[vertex], starts[vertex + 1]):
            other = neighbours[edge]
            degrees[other] -= 1
            if remaining[other] and degrees[other] <= 1:
                remaining[other] = False
                peeled[count] = other
                count += 1
    return count


@compiled
def _place(
    starts: np.ndarray,
    neighbours: np.ndarray,
    remaining: np.ndarray,
    placed: np.ndarray,
    positions: np.ndarray,
    queue: np.ndarray,
) -> None:
    """Put each vertex that has no position at the mean of its placed neighbours, breadth first."""
    count = done = 0
    for vertex in range(len(placed)):
        if placed[vertex]:
            queue[count] = vertex
            count += 1
    while done < count:
        for edge in range(starts[queue[done]], starts[queue[done] + 1]):
            vertex = neighbours[edge]
            if placed[vertex] or not remaining[vertex]:
                continue
            for axis in range(positions.shape[1]):
                total = known = 0.0
                for link in range(starts[vertex], starts[vertex + 1]):
                    if placed[neighbours[link]]:
                        total += positions[neighbours[link], axis]
                        known += 1.0
                positions[vertex, axis] = total / known
            placed[vertex] = True
            queue[count] = vertex
            count += 1
        done += 1
