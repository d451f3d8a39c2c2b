"""A lone surface on the lattice at every pair of two axes' values, as on most maps.

The cells' polynomials are those that serve any rows. Only the placing differs: it is by axis.
"""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from scalespline._basis.basis import Basis
from scalespline._basis.lattice.cells import evaluate_crossed
from scalespline._basis.lattice.lattice import PATCH_SIDE, Lattice
from scalespline._basis.lattice.split import split_basis
from scalespline._covariance.uncertainty import Uncertainty
from scalespline._posterior.cell_polynomials import Combination, PatchVariances

_PIXELS_A_CELL = 2  # along each axis; with fewer, the nodes cost more than the pixels
_STRIP = 2**15  # pixels at a time, so that they stay in the cache


@dataclass(frozen=True)
class _Line:
    """Positions along one axis, as runs that each lie in one cell."""

    cells: np.ndarray  # by run
    runs: np.ndarray  # by position
    within: np.ndarray

    @classmethod
    def of(cls, lattice: Lattice, axis: int, values: np.ndarray) -> "_Line":
        points = np.tile(lattice.origin, (len(values), 1))
        points[:, axis] = values
        placed = lattice.place(points)
        cells = lattice.unpack(placed.keys)[placed.cells, axis]
        first = np.r_[True, cells[1:] != cells[:-1]]
        return cls(cells[first], first.cumsum() - 1, placed.within[axis])

    def parts(self) -> Iterator[tuple[slice, "_Line"]]:
        """Stretches that fit in a patch."""
        count = -(-len(self.cells) // PATCH_SIDE[2])
        for first, last in itertools.pairwise(len(self.cells) * np.arange(count + 1) // count):
            at = slice(*np.searchsorted(self.runs, [first, last]))
            yield at, _Line(self.cells[first:last], self.runs[at] - first, self.within[at])


@dataclass(frozen=True)
class _Strip:
    """Some rows of pixels, as a `Placement`. `swapped` if the spline's first axis is across."""

    down: _Line
    across: _Line
    rows: slice
    swapped: bool

    def evaluate(self, coefficients: np.ndarray, powers: tuple[int, ...]) -> np.ndarray:
        down, across, span = self.down, self.across, len(powers)
        by_axis = coefficients.reshape(len(down.cells), len(across.cells), -1, span, span)
        runs, within = down.runs[self.rows], down.within[self.rows]
        out = np.empty((by_axis.shape[2], len(runs), len(across.runs)))
        starts = np.searchsorted(across.runs, np.arange(len(across.cells) + 1)).astype(np.uint64)
        by_axis = by_axis.swapaxes(3, 4) if self.swapped else by_axis
        evaluate_crossed(runs, within, starts, across.within, powers, by_axis, out)
        return out.reshape(len(out), -1).T


@dataclass(frozen=True)
class LatticeMap:
    """A grid's rows and columns on the lattice of a basis."""

    basis: Basis
    down: _Line
    across: _Line
    swapped: bool

    @classmethod
    def of(
        cls, basis: Basis, down: np.ndarray, across: np.ndarray, swapped: bool
    ) -> "LatticeMap | None":
        """None unless the basis is one surface on a lattice, and the pixels are much finer."""
        if basis.lattice is None or basis.lattice.d != 2 or len(basis.marginals) != 1:
            return None
        lines = [
            _Line.of(basis.lattice, int(axis), values)
            for axis, values in [(swapped, down), (not swapped, across)]
        ]
        if any(len(line.runs) < _PIXELS_A_CELL * len(line.cells) for line in lines):
            return None
        return None if split_basis(basis).dense.width else cls(basis, lines[0], lines[1], swapped)

    def mean_and_variance(
        self, mean: np.ndarray, uncertainty: Uncertainty | None
    ) -> tuple[np.ndarray, np.ndarray]:
        """As `Evaluator.on_grid`. With no `uncertainty`, the variances are zero."""
        split, shape = split_basis(self.basis), (len(self.down.runs), len(self.across.runs))
        estimate, variance = np.empty(shape), np.zeros(shape)
        for (rows, down), (columns, across) in itertools.product(
            self.down.parts(), self.across.parts()
        ):
            indices = np.stack(np.meshgrid(down.cells, across.cells, indexing="ij"), axis=-1)
            keys = split.lattice.pack(indices.reshape(-1, 2)[:, :: -1 if self.swapped else 1])
            combination = Combination(split, keys, mean[:, None])
            patch = PatchVariances(split, keys, None, uncertainty) if uncertainty else None
            height = max(_STRIP // len(across.runs), 1)
            for start in range(0, len(down.runs), height):
                strip = _Strip(down, across, slice(start, start + height), self.swapped)
                out = estimate[rows, columns][strip.rows]
                out[:] = combination.at(strip, {}, out.size).reshape(out.shape)
                if patch:
                    values = patch.variance(strip, {}, out.size)
                    variance[rows, columns][strip.rows] = values.reshape(out.shape)
        return estimate.ravel(), variance.ravel()
