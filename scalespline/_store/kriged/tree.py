"""A k-d tree whose every node is the weighted average of the locations below it.

A node is one row of a float64 array, with these columns.
"""

import numpy as np

from scalespline._compiled import compiled

X, Y, VALUE, WEIGHT = 0, 1, 2, 3
SCATTER, REPEATS = 4, 5  # squares and degrees of freedom among rows that share a location
STORED = 6  # a location needs only the columns above
XX, XY, YY = 6, 7, 8  # covariance of the positions
LUMPINESS = 9  # Σ (w / Σw)² over the locations: 1 for a single one
COUNT = 10  # of locations
WEST, SOUTH, EAST, NORTH = 11, 12, 13, 14
CHILD = 15  # the row of the first of two adjacent children; −1 − i at the leaf that is item i
COLUMNS = 16


def location_nodes(locations: np.ndarray) -> np.ndarray:
    """Nodes of no extent, from the stored columns."""
    nodes = np.zeros((len(locations), COLUMNS))
    nodes[:, :STORED] = locations
    nodes[:, LUMPINESS] = nodes[:, COUNT] = 1
    nodes[:, WEST] = nodes[:, EAST] = locations[:, X]
    nodes[:, SOUTH] = nodes[:, NORTH] = locations[:, Y]
    return nodes


def build_tree(items: np.ndarray) -> np.ndarray:
    """The tree above some nodes, root first. Each split halves the longer side of their box."""
    size = 2 * len(items) - 1
    nodes = np.empty((size, COLUMNS))
    spans = np.empty((size, 2), dtype=np.int64)
    _grow(items, items[:, :2].copy(), np.arange(len(items)), spans, nodes)
    return nodes


@compiled
def _grow(
    items: np.ndarray, points: np.ndarray, order: np.ndarray, spans: np.ndarray, nodes: np.ndarray
) -> None:
    spans[0, 0], spans[0, 1] = 0, len(items)
    used = 1
    for node in range(len(nodes)):
        start, stop = spans[node, 0], spans[node, 1]
        if stop - start == 1:
            for column in range(CHILD):
                nodes[node, column] = items[order[start], column]
            nodes[node, CHILD] = -1 - order[start]
            continue
        middle = _split(points, order, start, stop)
        nodes[node, CHILD] = used
        spans[used, 0], spans[used, 1] = start, middle
        spans[used + 1, 0], spans[used + 1, 1] = middle, stop
        used += 2
    for node in range(len(nodes) - 1, -1, -1):
        child = int(nodes[node, CHILD])
        if child > 0:
            _average(nodes[child], nodes[child + 1], nodes[node])


@compiled
def _split(points: np.ndarray, order: np.ndarray, start: int, stop: int) -> int:
    west, south, east, north = np.inf, np.inf, -np.inf, -np.inf
    for i in range(start, stop):
        west, east = min(west, points[i, 0]), max(east, points[i, 0])
        south, north = min(south, points[i, 1]), max(north, points[i, 1])
    axis = 0 if east - west >= north - south else 1
    half = 0.5 * (west + east) if axis == 0 else 0.5 * (south + north)
    middle = start
    for i in range(start, stop):
        if points[i, axis] <= half:
            points[i, 0], points[middle, 0] = points[middle, 0], points[i, 0]
            points[i, 1], points[middle, 1] = points[middle, 1], points[i, 1]
            order[i], order[middle] = order[middle], order[i]
            middle += 1
    return min(middle, stop - 1)  # points one rounding apart may all fall on one side


@compiled
def _average(first: np.ndarray, second: np.ndarray, parent: np.ndarray) -> None:
    parent[WEIGHT] = first[WEIGHT] + second[WEIGHT]
    a, b = first[WEIGHT] / parent[WEIGHT], second[WEIGHT] / parent[WEIGHT]
    dx, dy = second[X] - first[X], second[Y] - first[Y]
    parent[X], parent[Y] = first[X] + b * dx, first[Y] + b * dy
    parent[VALUE] = first[VALUE] + b * (second[VALUE] - first[VALUE])
    parent[XX] = a * first[XX] + b * second[XX] + a * b * dx * dx
    parent[XY] = a * first[XY] + b * second[XY] + a * b * dx * dy
    parent[YY] = a * first[YY] + b * second[YY] + a * b * dy * dy
    parent[LUMPINESS] = a * a * first[LUMPINESS] + b * b * second[LUMPINESS]
    for column in (SCATTER, REPEATS, COUNT):
        parent[column] = first[column] + second[column]
    for column in (WEST, SOUTH):
        parent[column] = min(first[column], second[column])
    for column in (EAST, NORTH):
        parent[column] = max(first[column], second[column])
