"""Linear functionals of a fit: weighted sums of rows of the model matrix.

A total, an average over an area and a difference are all L = W·X for a sparse matrix W, with one
row for each functional and one column for each point. L is a `ModelMatrix` like any other, so
`times` gives the functionals' values and `Uncertainty.variances` their variances.

Where columns are polynomials in the cells of a lattice, a functional depends only on its weights'
moments in each cell. Then a point costs O(1), however wide the model.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from scalespline._basis.basis import Basis, batches
from scalespline._basis.blocks import Inputs
from scalespline._basis.lattice.lattice import CUBIC, pieces, stencil
from scalespline._basis.lattice.split import Split, split_basis
from scalespline._basis.model_matrix import ModelMatrix
from scalespline._compiled import compiled, read_only

_KERNEL_ROWS = 1024
_POINTS_A_CELL = 20  # with fewer, a cell's nine stand-ins save nothing
_STAND_INS = np.array([1, 3, 5]) / 6
_TO_STAND_INS = np.kron(*[np.linalg.inv(np.vander(_STAND_INS, increasing=True))] * 2)


def group_weights(groups: np.ndarray, weights: np.ndarray, count: int) -> sparse.csc_array:
    """W for sums by group: point i has `weights`[i] in the functional `groups`[i]."""
    n = len(groups)
    return sparse.csc_array((weights, groups, np.arange(n + 1)), shape=(count, n))


def joint_codes(columns: Sequence[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """A number for each combination of the columns' values, and a row that has each."""
    n = len(columns[0])
    codes, size = np.zeros(n, np.int64), 1
    for column in columns if n else ():
        if column.dtype.kind != "i" or int(column.max()) - int(column.min()) > 2**30:
            column = pd.factorize(column)[0]
        if size > 2**30:
            codes, size = pd.factorize(codes)[0], n
        codes *= (span := int(column.max()) - (low := int(column.min())) + 1)
        codes += column - low
        size *= span
    if size > 4 * n:
        codes, size = pd.factorize(codes)[0], n
    rows = np.full(size, -1)
    rows[codes] = np.arange(n)
    return (np.cumsum(rows >= 0) - 1)[codes], rows[rows >= 0]


@compiled
def _moment_loop(
    codes: np.ndarray, count: int, weights: np.ndarray, within: tuple, powers: tuple
) -> np.ndarray:
    """Σ weight·monomial for each code. Only the length of `powers` counts, as in `cells`."""
    span, last = len(powers), within[-1]
    out = np.zeros((count, span ** len(within)))
    run, start = np.empty(out.shape[1]), 0
    while start < len(codes):
        # On a grid, points come in runs that differ along the first axis alone.
        stop = start + 1
        while len(within) == 2 and stop < len(codes):
            if codes[stop] != codes[start] or last[stop] != last[start]:
                break
            stop += 1
        for a in range(span):
            run[a] = 0
        for i in range(start, stop):
            term = weights[i]
            for a in range(span):
                run[a] += term
                term *= within[0][i]
        filled = span
        for axis in range(1, len(within)):
            for j in range(filled - 1, -1, -1):
                term = run[j]
                for a in range(span):
                    run[j * span + a] = term
                    term *= within[axis][start]
            filled *= span
        for j in range(filled):
            out[codes[start], j] += run[j]
        start = stop
    return out


def _moments(
    codes: np.ndarray, count: int, weights: np.ndarray, within: Any, powers: tuple
) -> np.ndarray:
    return _moment_loop(codes, count, read_only(weights), tuple(map(read_only, within)), powers)


@dataclass(frozen=True)
class _Entries:
    """W's entries: each has a functional among `count`, a weight, and a point of its own."""

    count: int
    groups: np.ndarray
    weights: np.ndarray
    inputs: Inputs

    def batches(self, width: int) -> Any:
        """The functionals that a batch touches, their W, and the batch's inputs and size."""
        for rows, part, size in batches(self.inputs, len(self.groups), width):
            codes, examples = joint_codes([self.groups[rows]])
            own = group_weights(codes, self.weights[rows], len(examples)).tocsr()
            yield self.groups[rows][examples], own, part, size


def functionals(basis: Basis, inputs: Inputs, weights: Any) -> ModelMatrix:
    """W·X, where X is the model matrix at `inputs`. X is never held whole."""
    weights = sparse.csc_array(weights)
    if ((repeats := np.diff(weights.indptr)) != 1).any():
        inputs = {label: np.repeat(values, repeats, axis=0) for label, values in inputs.items()}
    entries = _Entries(weights.shape[0], weights.indices, weights.data, inputs)
    if basis.stepwise:
        return _by_step(basis, entries)
    if basis.lattice and len(entries.groups):
        dense = _on_lattice(split_basis(basis.dense_part), entries)
    else:
        dense = _by_row(basis.dense_part, entries)
    return ModelMatrix(dense, _sparse_sums(basis, entries))


def _by_row(basis: Basis, entries: _Entries) -> np.ndarray:
    if not basis.marginals:
        sums = np.bincount(entries.groups, entries.weights, entries.count)
        return np.outer(sums, np.ones(basis.width))
    out = np.zeros((entries.count, basis.width))
    for used, own, part, size in entries.batches(basis.width):
        out[used] += own @ basis.columns(part, size)
    return out


def _by_step(basis: Basis, entries: _Entries) -> ModelMatrix:
    """Each site's columns are found once, for all its times."""
    dense = np.zeros((entries.count, basis.width))
    others = sparse.csr_array((entries.count, basis.sparse_width))
    for rows, part, size in basis.site_batches(entries.inputs, len(entries.groups)):
        steps, groups = basis.step_matrix(part, size), entries.groups[rows]
        codes, examples = joint_codes([groups, steps.times_at])
        shape = len(examples), len(steps.local)
        local = sparse.csr_array((entries.weights[rows], (codes, steps.sites)), shape) @ steps.local
        summed = replace(
            steps, local=local, sites=np.arange(len(local)), times_at=steps.times_at[examples]
        )
        by_group = group_weights(groups[examples], np.ones(len(local)), entries.count).tocsr()
        dense += by_group @ summed.dense
        others = others + by_group @ summed.sparse
    return ModelMatrix(dense, others.sorted_indices())


def _on_lattice(split: Split, entries: _Entries) -> np.ndarray:
    """The weights go from the points to the nodes, where the kernel is evaluated."""
    lattice, spline, count = split.lattice, split.spline, entries.count
    placed = lattice.place(entries.inputs[lattice.marginal])
    codes, examples = joint_codes([entries.groups, placed.cells])
    moments = np.zeros((split.carriers, len(examples), 4**lattice.d))
    if split.products == ((),):
        moments[0] = _moments(codes, len(examples), entries.weights, placed.within, CUBIC)
    else:
        for rows, part, size in batches(entries.inputs, len(codes), split.carriers):
            values = split.carrier_values(split.basis.features(part), size)
            local, first = joint_codes([codes[rows]])
            for m, carrier in enumerate(values.T):
                moments[m, codes[rows][first]] += _moments(
                    local, len(first), entries.weights[rows] * carrier, placed[rows].within, CUBIC
                )
    nodes, places = lattice.nodes_of(placed.keys)
    by_group = group_weights(entries.groups[examples], np.ones(len(examples)), count)
    splines, places = moments @ pieces(lattice.d).T, places[placed.cells[examples]]
    at_nodes = sparse.vstack([by_group @ stencil(each, places, len(nodes)) for each in splines])
    points, weights = lattice.as_values(at_nodes, nodes)
    null = np.zeros((weights.shape[0], len(spline.centring)))
    cross = np.zeros((weights.shape[0], len(spline.knots)))
    for start in range(0, len(points), _KERNEL_ROWS):
        own = weights[:, start : start + _KERNEL_ROWS].tocsr()
        used = np.flatnonzero(np.diff(own.indptr))
        raw = spline.raw(points[start : start + _KERNEL_ROWS])
        for total, values in zip((null, cross), raw, strict=True):
            total[used] += own[used] @ values
    smooth = cross @ spline.whitening + null @ spline.centring
    constant = (by_group @ moments[:, :, 0].T).T.ravel()
    features = np.column_stack([constant, null @ spline.polynomial, smooth])
    out = np.empty((count, split.basis.width))
    for m, (own, columns) in enumerate(zip(split.features, split.columns, strict=True)):
        out[:, columns] = features[m * count : (m + 1) * count, own]
    if split.dense.width:
        out[:, split.dense_columns] = _by_row(split.dense, entries)
    return out


def _sparse_sums(basis: Basis, entries: _Entries) -> sparse.csr_array:
    exact, parts = replace(basis, lattice=None), []
    fewer: dict[str, _Entries] = {}
    # A marginal's parts are on nested lattices, so the stand-ins for one serve the coarser ones.
    for block in reversed(basis.sparse_blocks):
        own, label = entries, block.marginals[0].label
        cells = block.marginals[0].quadratic_cells
        if cells and len(block.marginals) == 1 and not block.carrier.all_pieces:
            own = fewer[label] = _stood_in_for(fewer.get(label, entries), label, *cells)
        sums, groups = [sparse.csr_array((0, block.width))], [np.zeros(0, int)]
        for used, weights, part, size in own.batches(2 * block.carrier.width):
            sums.append(weights @ block.columns(part, exact.features(part), size))
            groups.append(used)
        every = np.concatenate(groups)
        by_group = group_weights(every, np.ones(len(every)), entries.count).tocsr()
        parts.append(by_group @ sparse.vstack(sums, format="csr"))
    if not parts:
        return sparse.csr_array((entries.count, 0))
    return sparse.hstack(parts[::-1], format="csr").sorted_indices()


def _stood_in_for(
    entries: _Entries, label: str, origin: np.ndarray, step: np.ndarray, shape: np.ndarray
) -> _Entries:
    """Nine points in each cell, which give the same sums of whatever is biquadratic there."""
    points = entries.inputs[label]
    if not len(points):
        return entries
    ends = (np.array([[axis.min(), axis.max()] for axis in points.T]).T - origin) / step
    if np.prod(np.diff(ends.clip(0, shape), axis=0) + 1) * _POINTS_A_CELL > len(points):
        return entries
    groups, weights, outside = entries.groups, entries.weights, np.zeros(0, int)
    within = [(axis - origin[j]) / step[j] for j, axis in enumerate(points.T)]
    if (ends[0] < 0).any() or (ends[1] >= shape).any():
        inside = np.logical_and(*((u >= 0) & (u < n) for u, n in zip(within, shape, strict=True)))
        outside, within = np.flatnonzero(~inside), [u[inside] for u in within]
        groups, weights = groups[inside], weights[inside]
    cells = [u.astype(np.int64) for u in within]
    for u, cell in zip(within, cells, strict=True):
        u -= cell
    codes, examples = joint_codes([groups, *cells])
    moments = _moments(codes, len(examples), weights, within, (0,) * 3)
    offsets = np.stack(np.meshgrid(_STAND_INS, _STAND_INS, indexing="ij"), axis=-1).reshape(9, 2)
    corners = np.column_stack([each[examples] for each in cells])
    stand_ins = origin + (corners[:, None] + offsets).reshape(-1, 2) * step
    return _Entries(
        entries.count,
        np.r_[np.repeat(groups[examples], 9), entries.groups[outside]],
        np.r_[(moments @ _TO_STAND_INS).ravel(), entries.weights[outside]],
        {label: np.vstack([stand_ins, points[outside]])},
    )
