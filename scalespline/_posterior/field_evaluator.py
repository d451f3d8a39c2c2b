"""A field at every pair of two axes' values, as on most maps, at O(1) a pixel.

The levels' lattices nest. So within a cell of the finest, the estimate is a biquadratic and its
variance a biquartic, whose coefficients are worked out once for all the cell's pixels.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from scipy import sparse

from scalespline._basis.basis import Basis
from scalespline._basis.blocks import Inputs
from scalespline._basis.sparse_loops import parts_of, place_of_pair
from scalespline._compiled import compiled
from scalespline._covariance.conditional import SparsePrecision
from scalespline._covariance.uncertainty import Uncertainty
from scalespline._posterior.evaluator import Evaluator, MeanAndVariance, Pixels
from scalespline._terms.field.field_term import Field
from scalespline._terms.field.level import Level
from scalespline._terms.field.mesh import Mesh

# By degree: each of a cell's B-splines, by rising power of the position within it.
_PIECES = {
    1: np.array([[1.0, -1, 0], [0, 1, 0], [0, 0, 0]]),
    2: np.array([[0.5, -1, 0.5], [0.5, 1, -1], [0, 0, 0.5]]),
}


@compiled
def _fill_cells(
    axes: tuple[Any, Any],
    windows: tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray],
    constant: np.ndarray,
    inverse: tuple[np.ndarray, np.ndarray, np.ndarray],
    last_only: bool,
    estimate: np.ndarray,
    variance: np.ndarray,
) -> None:
    """Write the pixels of each cell; with `last_only`, of those where the last level has nodes.

    An axis is its runs' starts, its pixels' positions in their cells, and by level and run the
    first node's place in the window and the B-splines' coefficients. A window's node has a column,
    and as `values` its mean, its loading on the intercept's error, and its scale.
    """
    (row_starts, down, first_rows, row_pieces), (starts, across, firsts, pieces) = axes
    spans, strides, columns, values = windows
    pattern_starts, pattern_rows, entries = inverse
    most = 9 * len(spans)
    nodes, terms, spread = np.empty(most, np.int64), np.empty((most, 9)), np.empty((most, 9))
    slots, last = np.empty(most, np.int64), np.full(most, -1)
    known, fresh = np.empty((most, most)), np.empty(most, np.bool_)
    mean, loading, square = np.empty(9), np.empty(9), np.empty((5, 5))
    products = np.empty((9, 9))
    for i in range(len(row_starts) - 1):
        for j in range(len(starts) - 1):
            count, mean[:], loading[:], square[:] = 0, 0.0, 0.0, 0.0
            mean[0], loading[0] = constant
            for level in range(len(spans) - 1, -1, -1):
                for a in range(spans[level]):
                    for b in range(spans[level]):
                        at = first_rows[level, i] + a * strides[level] + firsts[level, j] + b
                        if columns[at] >= 0:
                            for k in range(9):
                                term = row_pieces[level, i, a, k // 3] * pieces[level, j, b, k % 3]
                                mean[k] += values[at, 0] * term
                                loading[k] += values[at, 1] * term
                                terms[count, k] = values[at, 2] * term
                            nodes[count], slots[count] = columns[at], 9 * level + 3 * a + b
                            count += 1
                if last_only and not count:
                    break
            if last_only and not count:
                continue
            if len(entries):
                # A cell shares most of its nodes with the last, and so their covariances.
                for a in range(count):
                    fresh[a] = last[slots[a]] != nodes[a]
                last[:] = -1
                for a in range(count):
                    spread[a], last[slots[a]], line = 0, nodes[a], known[slots[a]]
                    for b in range(a + 1):
                        if fresh[a] or fresh[b]:
                            place = place_of_pair(pattern_starts, pattern_rows, nodes[a], nodes[b])
                            twice = 1 if a == b else 2
                            line[slots[b]] = entries[place] * twice if place >= 0 else np.nan
                        for k in range(9):
                            spread[a, k] += line[slots[b]] * terms[b, k]
                for k in range(9):
                    for m in range(9):
                        products[k, m] = loading[k] * loading[m]
                for a in range(count):
                    for k in range(9):
                        for m in range(9):
                            products[k, m] += terms[a, k] * spread[a, m]
                for k in range(9):
                    for m in range(9):
                        square[k // 3 + m // 3, k % 3 + m % 3] += products[k, m]
            places = across[starts[j] : starts[j + 1]]
            for row in range(row_starts[i], row_starts[i + 1]):
                s, out = down[row], estimate[row, starts[j] : starts[j + 1]]
                c0 = mean[0] + s * (mean[3] + s * mean[6])
                c1 = mean[1] + s * (mean[4] + s * mean[7])
                c2 = mean[2] + s * (mean[5] + s * mean[8])
                for k in range(len(places)):
                    out[k] = c0 + places[k] * (c1 + places[k] * c2)
                if len(entries):
                    for k in range(5):
                        loading[k] = square[3, k] + s * square[4, k]
                        loading[k] = square[0, k] + s * (
                            square[1, k] + s * (square[2, k] + s * loading[k])
                        )
                    c0, c1, c2, c3, c4 = loading[0], loading[1], loading[2], loading[3], loading[4]
                    out = variance[row, starts[j] : starts[j + 1]]
                    for k in range(len(places)):
                        t = places[k]
                        out[k] = c0 + t * (c1 + t * (c2 + t * (c3 + t * c4)))


@dataclass(frozen=True)
class _Window:
    """The nodes of a mesh that some rows and columns of pixels touch."""

    mesh: Mesh
    cells: tuple[np.ndarray, ...]  # each pixel's position, in cells
    lines: tuple[np.ndarray, ...]  # the nodes' indices
    places: np.ndarray  # each node's place in the mesh, or −1

    @classmethod
    def of(cls, mesh: Any, pixels: Pixels) -> "_Window":
        axes = zip((1, 0) if pixels.swapped else (0, 1), (pixels.down, pixels.across), strict=True)
        cells = tuple((values - mesh.origin[k]) / mesh.step[k] for k, values in axes)
        # One more node at each end allows for rounding on the edge of a cell.
        span = np.arange(-1, mesh.degree + 2)
        lines = tuple(
            np.unique(np.unique(np.floor(u)).astype(np.int64)[:, None] + span) for u in cells
        )
        i, j = np.ix_(*lines)[:: -1 if pixels.swapped else 1]
        keys = np.where((j >= 0) & (j < mesh.shape[1]), i * mesh.shape[1] + j, -1)
        places = np.searchsorted(mesh.keys, keys).clip(max=mesh.size - 1)
        return cls(mesh, cells, lines, np.where(mesh.keys[places] == keys, places, -1))

    def splines(self, side: int) -> sparse.csr_array:
        u, span = self.cells[side], self.mesh.degree + 1
        weights = np.vander(u % 1, 3, increasing=True) @ _PIECES[span - 1][:span].T
        places = np.searchsorted(self.lines[side], np.floor(u))[:, None] + np.arange(span)
        entries = weights.ravel(), places.ravel(), span * np.arange(len(u) + 1)
        return sparse.csr_array(entries, shape=(len(u), len(self.lines[side])))

    def spread(self, values: np.ndarray, power: int = 1) -> np.ndarray:
        """Σ B^power·values at each pixel, for values laid out as `places`."""
        down, across = (self.splines(side).power(power) for side in (0, 1))
        return down @ np.ascontiguousarray((across @ values.T).T)

    def of_runs(self, side: int, finest: "_Window", starts: np.ndarray) -> tuple[Any, np.ndarray]:
        """For each run of pixels in one finest cell: the first node, and the pieces there."""
        ratio = round(self.mesh.step[0] / finest.mesh.step[0])
        cells, offsets = np.divmod(
            np.floor(finest.cells[side][starts[:-1]]).astype(np.int64), ratio
        )
        a, b, zero = offsets / ratio, np.full(len(cells), 1 / ratio), np.zeros(len(cells))
        powers = np.array([[zero + 1, zero, zero], [a, b, zero], [a * a, 2 * a * b, b * b]])
        pieces = _PIECES[self.mesh.degree] @ powers.transpose(2, 0, 1)
        return np.searchsorted(self.lines[side], cells), pieces


def _missed(level: Level, window: _Window) -> np.ndarray | None:
    """As `Level.prior_variances`, without the varying roughness; None where that is all zero."""
    absent = window.places < 0
    if level.mesh.whole:
        return None
    if not level.order:
        return window.spread(1.0 * absent, 2)
    lost = np.where(absent, 1, 1 - level.held[window.places])
    return window.spread(level.unit_variance * lost) if lost.any() else None


@dataclass(frozen=True)
class FieldEvaluator(Evaluator):
    """For a basis that is a field on plane lattices, with perhaps an intercept."""

    field: Field
    levels: list[Level]

    @classmethod
    def of(cls, basis: Basis) -> Self | None:
        if len(basis.marginals) > 1 or not basis.fields:
            return None
        (field,) = basis.fields.values()
        levels: list[Any] = [block.fitted[0] for block in basis.sparse_blocks]
        plane = all(isinstance(each.mesh, Mesh) for each in levels)
        return cls(basis, field, levels) if plane and levels[0].mesh.whole else None

    def on_grid(
        self, pixels: Pixels, mean: np.ndarray, uncertainty: Uncertainty, spread: bool
    ) -> MeanAndVariance | None:
        own = uncertainty.sparse
        if not (own and len(own.dense) <= 1 and isinstance(own.conditional, SparsePrecision)):
            return None

        def at_points(inputs: Inputs, n: int) -> MeanAndVariance:
            if spread:
                return self.mean_and_variance(inputs, n, mean, uncertainty)
            return self.values(inputs, n, mean[:, None])[:, 0], np.zeros(n)

        estimate, variance = self._everywhere(
            pixels, lambda inside: self._by_cell(inside, mean, uncertainty, spread), at_points
        )
        return estimate, variance

    def squared_error_factors(self, pixels: Pixels) -> np.ndarray | None:
        calibration = self.field.calibration
        if calibration is None or (relative := calibration.relative) is None:
            return None

        def by_cell(inside: Pixels) -> list[np.ndarray]:
            window = _Window.of(relative.mesh, inside)
            logs = window.spread(2 * (relative.logs[window.places] + np.log(calibration.far)))
            return [np.exp(logs, out=logs)]

        def at_points(inputs: Inputs, n: int) -> list[np.ndarray]:
            return [(calibration.far * relative.at(inputs[self.field.label])) ** 2]

        return self._everywhere(pixels, by_cell, at_points)[0]

    def _everywhere(
        self, pixels: Pixels, by_cell: Callable[[Pixels], Any], at_points: Callable[..., Any]
    ) -> list[np.ndarray]:
        """Some layers, `by_cell` within the coarse mesh and `at_points` beyond it."""
        down, across, swapped = pixels
        mesh: Any = self.levels[0].mesh

        def inside(values: np.ndarray, axis: int) -> np.ndarray:
            cells = (values - mesh.origin[axis]) / mesh.step[axis]
            return (cells > 1e-6) & (cells < mesh.shape[axis] - mesh.degree - 1e-6)

        rows, columns = inside(down, int(swapped)), inside(across, int(not swapped))
        if rows.all() and columns.all():
            return [each.ravel() for each in by_cell(pixels)]
        i, j = np.nonzero(~np.outer(rows, columns))
        points = np.column_stack([across[j], down[i]] if swapped else [down[i], across[j]])
        beyond = at_points({self.field.label: points}, len(i))
        layers = np.empty((len(beyond), len(down), len(across)))
        layers[:, i, j] = beyond
        if rows.any() and columns.any():
            i, j = np.ix_(rows, columns)
            layers[:, i, j] = by_cell(Pixels(down[rows], across[columns], swapped))
        return [each.ravel() for each in layers]

    def _by_cell(
        self, pixels: Pixels, mean: np.ndarray, uncertainty: Uncertainty, spread: bool
    ) -> MeanAndVariance:
        own, shape = uncertainty.sparse, (len(pixels.down), len(pixels.across))
        assert own is not None
        conditional: Any = own.conditional
        windows = [_Window.of(each.mesh, pixels) for each in self.levels]
        error, p = np.sqrt(own.dense.diagonal()), self.basis.width
        columns, values = [], []
        for window, where in zip(windows, self.basis.sparse_slices, strict=True):
            places = window.places.ravel()
            whole = own.sparse_kept[where][places]
            columns.append(np.where(places < 0, -1, whole))
            by_node = (
                mean[p:][where][places],
                own.regression[whole] @ error,
                conditional.scale[whole],
            )
            values.append(np.column_stack(by_node))
        constant = np.array([mean[:p].sum(), error.sum() * p])
        inverse = *parts_of(conditional.lower)[:2], conditional.inverse if spread else np.zeros(0)
        estimate, variance = np.empty(shape), np.zeros(shape)
        strides = np.array([each.places.shape[1] for each in windows])
        offsets = np.cumsum([0, *map(len, columns)])
        spans = np.array([each.mesh.degree + 1 for each in self.levels])
        laid = np.concatenate(columns), np.vstack(values)
        # Most cells have no refinement, so the larger cells come first.
        smooth = sum(each.order > 0 for each in self.levels)
        for count in range(smooth, len(windows) + 1):
            rows, runs = (_axis(windows[:count], side) for side in (0, 1))
            rows[2][:] = rows[2] * strides[:count, None] + offsets[:count, None]
            nodes = spans[:count], strides[:count], *laid
            _fill_cells((rows, runs), nodes, constant, inverse, count > smooth, estimate, variance)
        if spread:
            self._add_missed(windows, pixels, uncertainty, variance)
        return estimate, variance

    def _add_missed(
        self, windows: list[_Window], pixels: Pixels, uncertainty: Uncertainty, variance: np.ndarray
    ) -> None:
        logs = None
        for level, window, block in zip(
            self.levels, windows, self.basis.sparse_blocks, strict=True
        ):
            if (missed := _missed(level, window)) is None:
                continue
            missed *= uncertainty.prior[block.label]
            if level.varying:
                if logs is None:  # the levels share it
                    own = _Window.of(level.varying.mesh, pixels)
                    logs = own.spread(2 * level.varying.logs[own.places])
                missed *= np.exp(level.power * logs)
            variance += missed


def _axis(windows: list[_Window], side: int) -> tuple[np.ndarray, ...]:
    cells = np.floor(places := windows[-1].cells[side])
    starts = np.flatnonzero(np.r_[True, cells[1:] != cells[:-1], True])
    firsts, pieces = zip(
        *(each.of_runs(side, windows[-1], starts) for each in windows), strict=True
    )
    return starts, places - cells, np.array(firsts), np.array(pieces)
