"""The whole survey's tree, of which only the tiles that a search enters are in memory."""

import math
from collections.abc import Callable

import numpy as np

from scalespline._compiled import compiled
from scalespline._store.kriged.covariance import Covariance
from scalespline._store.kriged.tiles import Tiles
from scalespline._store.kriged.tree import (
    CHILD,
    COLUMNS,
    COUNT,
    EAST,
    NORTH,
    SOUTH,
    WEIGHT,
    WEST,
    XX,
    YY,
    X,
    Y,
    build_tree,
)

Box = tuple[float, float, float, float]  # west, south, east, north

_CLOSED = 0  # in CHILD: a node never to be opened. Below zero, it names a tile not yet read.
_NODES_IN_MEMORY = 600_000
_FAINT = 0.05  # signal to noise within a node, below which its average says all there is


class Forest:
    """Searches of the tree. It changes as it reads, so each thread needs its own."""

    def __init__(self, tiles: Tiles, covariance: Covariance) -> None:
        self._tiles = tiles
        self._nugget = covariance.nugget
        # Spreads from 2⁻⁴⁵ of the extent upwards, and the variogram across them.
        lags = tiles.extent * 2.0 ** np.arange(-45, 1, 0.25)
        along_axes = covariance.points(np.kron(np.eye(2), lags[:, None]))
        gamma = covariance.between(covariance.points(np.zeros((1, 2))), along_axes)
        self._squares, self._gamma = lags**2, gamma.reshape(2, -1).max(axis=0)
        self._top = build_tree(tiles.roots)
        self._close_faint(self._top)
        self._forget()

    def count(self, box: Box, limit: int) -> int:
        """How many nodes that cannot be opened lie in the box, stopping just past `limit`."""
        return self._search(_count, *box, limit)

    def view_from(self, box: Box, size: int) -> np.ndarray:
        """At most `size` nodes that share out all the data, fine near the box, nearest first."""
        chosen = np.empty(size, dtype=np.int64)
        count = self._search(_refine, *box, chosen, np.empty(size))
        nodes = self._nodes[chosen[:count]]
        dx, dy = nodes[:, X] - (box[0] + box[2]) / 2, nodes[:, Y] - (box[1] + box[3]) / 2
        return nodes[np.argsort(dx * dx + dy * dy, kind="stable")]

    def _search(self, search: Callable[..., int], *arguments: object) -> int:
        """A search answers −1 − node when it must enter that node's tile, and is then rerun."""
        if self._used > _NODES_IN_MEMORY:
            self._forget()
        while (answer := search(self._nodes, *arguments)) < 0:
            self._graft(-1 - answer)
        return answer

    def _forget(self) -> None:
        self._used = len(self._top)
        self._nodes = np.empty((self._used + 2 * _NODES_IN_MEMORY, COLUMNS))  # touched as needed
        self._nodes[: self._used] = self._top

    def _graft(self, node: int) -> None:
        tree = build_tree(self._tiles.read(-1 - int(self._nodes[node, CHILD])))
        tree[:, CHILD] = np.where(tree[:, CHILD] > 0, tree[:, CHILD] + self._used, _CLOSED)
        self._close_faint(tree)
        stop = self._used + len(tree)
        if stop > len(self._nodes):
            self._nodes = np.concatenate([self._nodes, np.empty((stop, COLUMNS))])
        self._nodes[self._used : stop] = tree
        self._nodes[node, CHILD] = tree[0, CHILD]
        self._used = stop

    def _close_faint(self, nodes: np.ndarray) -> None:
        signal = np.interp(2 * (nodes[:, XX] + nodes[:, YY]), self._squares, self._gamma)
        faint = signal * nodes[:, WEIGHT] < _FAINT * self._nugget
        # Faint gradients add up over many nodes, so even pure noise keeps a few thousand.
        small = nodes[:, COUNT] <= self._top[0, COUNT] / 4096
        nodes[faint & small, CHILD] = _CLOSED


@compiled
def _gap(node: np.ndarray, west: float, south: float, east: float, north: float) -> float:
    dx = max(max(node[WEST] - east, west - node[EAST]), 0.0)
    dy = max(max(node[SOUTH] - north, south - node[NORTH]), 0.0)
    return math.sqrt(dx * dx + dy * dy)


@compiled
def _count(
    nodes: np.ndarray, west: float, south: float, east: float, north: float, limit: int
) -> int:
    count, pending = 0, [0]
    while len(pending) and count <= limit:
        node = pending.pop()
        if _gap(nodes[node], west, south, east, north) > 0:
            continue
        child = int(nodes[node, CHILD])
        if child < 0:
            return -1 - node
        if child == _CLOSED:
            count += 1
        else:
            pending.append(child)
            pending.append(child + 1)
    return count


@compiled
def _refine(
    nodes: np.ndarray,
    west: float,
    south: float,
    east: float,
    north: float,
    chosen: np.ndarray,
    urgency: np.ndarray,
) -> int:
    """Starting from the root, keep opening the node that looks largest from the box."""
    side = math.sqrt((east - west) * (north - south))
    chosen[0], urgency[0] = 0, 1.0
    for count in range(1, len(chosen)):
        best, most = 0, 0.0
        for i in range(count):
            if urgency[i] > most:
                best, most = i, urgency[i]
        child = int(nodes[chosen[best], CHILD])
        if child == _CLOSED:
            return count
        if child < 0:
            return -1 - chosen[best]
        chosen[best], chosen[count] = child, child + 1
        for i in (best, count):
            node = nodes[chosen[i]]
            size = math.hypot(node[EAST] - node[WEST], node[NORTH] - node[SOUTH]) / side
            gap = _gap(node, west, south, east, north) / side
            urgency[i] = size / (gap + 0.1) ** 2 if gap > 0 else 1e30 * size
            if node[CHILD] == _CLOSED:
                urgency[i] = 0.0
    return len(chosen)
