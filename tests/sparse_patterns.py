"""Graphs of the kinds that models give, each with positions, and matrices on them."""

import numpy as np
from scipy import sparse
from scipy.spatial import Delaunay


def band(size, half_width, wrap=False):
    steps = np.arange(-half_width, half_width + 1)
    rows = np.repeat(np.arange(size), len(steps))
    columns = rows + np.tile(steps, size)
    kept = wrap | ((columns >= 0) & (columns < size))
    return joining(rows[kept], columns[kept] % size, size)


def joining(rows, columns, size):
    return sparse.csr_array((np.ones(len(rows), np.float32), (rows, columns)), shape=(size, size))


def lattice(side, wrap=False, half_width=2):
    graph = sparse.kron(band(side, half_width), band(side, half_width, wrap), format="csr")
    return graph, np.indices((side, side))[::-1].reshape(2, -1).T.astype(float)


def _touching(side, ratio, reach, wrap=False):
    """Which cells of a lattice lie within `reach` of each cell of a coarser one."""
    distance = np.abs(
        np.arange(side) - (ratio * np.arange(side // ratio)[:, None] + ratio / 2 - 0.5)
    )
    around = np.minimum(distance, side - distance) if wrap else distance
    return sparse.kron(sparse.csr_array(distance < reach), sparse.csr_array(around < reach), "csr")


def two_levels(side, wrap=False):
    (fine, at_fine), (coarse, at_coarse) = lattice(side, wrap), lattice(side // 8, wrap)
    cross = _touching(side, 8, 13, wrap)
    graph = sparse.block_array([[fine, None], [cross, coarse]], format="csr")
    return graph, np.vstack([at_fine, 8 * at_coarse + 3.5])


def with_holes(side):
    graph, positions = two_levels(side)
    x, y = positions.T / side - 0.5
    inside = np.hypot(x, y) < 0.45 + 0.1 * np.sin(5 * np.arctan2(y, x))
    kept = np.flatnonzero(inside & (np.sin(17 * x) * np.sin(13 * y) < 0.7))
    return graph[kept][:, kept], positions[kept]


def with_tracks(side):
    """Two levels, and a third, twice as fine, only along straight tracks."""
    graph, positions = two_levels(side)
    finest, at_finest = lattice(2 * side, half_width=1)
    rng, near = np.random.default_rng(0), np.zeros(len(at_finest), bool)
    for _ in range(max(2, side // 12)):
        angle, through = rng.uniform(0, np.pi), rng.uniform(0, 2 * side, 2)
        near |= np.abs((at_finest - through) @ [np.cos(angle), np.sin(angle)]) < 1.5
    kept = np.flatnonzero(near)
    cross = sparse.vstack([_touching(2 * side, 2, 4), _touching(2 * side, 16, 25)], "csc")[:, kept]
    graph = sparse.block_array([[graph, cross], [None, finest[kept][:, kept]]], format="csr")
    return graph, np.vstack([positions, at_finest[kept] / 2 - 0.25])


def regions(count):
    """A planar graph, with a pendant unknown that has no position at each vertex."""
    points = np.random.default_rng(1).random((count, 2))
    corners, own = Delaunay(points).simplices, np.arange(count)
    rows = np.r_[corners.ravel(), own]
    columns = np.r_[np.roll(corners, 1, axis=1).ravel(), own + count]
    return joining(rows, columns, 2 * count), np.vstack([points, np.full((count, 2), np.nan)])


def crossed(levels):
    """Two effects, whose levels meet those nearby. Only the first has positions."""
    rng, own = np.random.default_rng(2), np.repeat(np.arange(levels), 8)
    other = np.clip(own + rng.integers(-20, 21, len(own)), 0, levels - 1)
    positions = np.r_[np.arange(levels), np.full(levels, np.nan)][:, None]
    return joining(own, levels + other, 2 * levels), positions


def at_random(size, degree=6, seed=3):
    rng = np.random.default_rng(seed)
    return joining(*rng.integers(0, size, (2, size * degree // 2)), size), rng.random((size, 3))


def islands(side):
    """Overlapping lattices, lone unknowns, and a random graph with no positions."""
    graphs, positions = zip(lattice(side), lattice(side // 2), lattice(2), strict=True)
    rest = [sparse.csr_array((side, side)), at_random(3 * side)[0]]
    unknown = np.full((4 * side, 2), np.nan)
    return sparse.block_diag([*graphs, *rest], "csr"), np.vstack([*positions, unknown])


def with_dense_rows(side):
    graph, positions = lattice(side)
    rows = sparse.csr_array(np.random.default_rng(4).random((3, side**2)) < 0.9)
    graph = sparse.block_array([[graph, None], [rows, sparse.eye_array(3)]], format="csr")
    return graph, np.vstack([positions, np.full((3, 2), np.nan)])


def chain(steps, block):
    graph = sparse.kron(band(steps, 1), np.ones((block, block), np.float32), format="csr")
    return graph, np.repeat(np.arange(steps), block)[:, None].astype(float)


def definite_matrix(graph, seed=0):
    """The lower triangle of a random positive definite matrix on a graph."""
    lower = sparse.csc_array(sparse.tril(graph + graph.T, -1), dtype=float)
    lower.eliminate_zeros()
    rng = np.random.default_rng(seed)
    lower.data = rng.uniform(-1, 0.2, lower.nnz)
    sums = abs(lower).sum(axis=0) + abs(lower).sum(axis=1)
    matrix = sparse.csc_array(lower + sparse.diags_array(sums + rng.uniform(0.01, 0.1, len(sums))))
    matrix.sum_duplicates()
    return matrix
