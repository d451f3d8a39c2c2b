"""A model whose widest spline is on a lattice, at O(1) a row."""

from collections.abc import Iterator

import numpy as np

from scalespline._basis.basis import batches
from scalespline._basis.blocks import Inputs
from scalespline._basis.lattice.lattice import (
    Placed,
)
from scalespline._basis.lattice.split import Split, split_basis
from scalespline._covariance.uncertainty import Uncertainty
from scalespline._posterior.cell_polynomials import Combination, PatchVariances
from scalespline._posterior.evaluator import Evaluator, MeanAndVariance, Pixels
from scalespline._posterior.lattice_map import LatticeMap


class LatticeEvaluator(Evaluator):
    def _dense_values(self, inputs: Inputs, n: int, coefficients: np.ndarray) -> np.ndarray:
        split, out = split_basis(self.basis), np.zeros((n, coefficients.shape[1]))
        placed = split.lattice.place(inputs[split.lattice.marginal])
        combination = Combination(split, placed.keys, coefficients)
        for rows, part, count in batches(inputs, n, combination.row_width):
            out[rows] = combination.at(placed[rows], part, count)
        return out

    def mean_and_variance(
        self, inputs: Inputs, n: int, mean: np.ndarray, uncertainty: Uncertainty
    ) -> MeanAndVariance:
        basis, split = self.basis, split_basis(self.basis)
        estimate, variance = np.empty(n), np.empty(n)
        for patch_rows, placed in _by_patch(split, inputs[split.lattice.marginal]):
            patch = PatchVariances(split, placed.keys, len(placed.cells), uncertainty)
            # Not from the patch, whose far field is approximate: estimates must not vary by tile.
            combination = Combination(split, placed.keys, mean[: basis.width, None])
            local = {label: values[patch_rows] for label, values in inputs.items()}
            results = estimate[patch_rows], variance[patch_rows]
            for rows, part, count in batches(local, len(placed.cells), patch.row_width):
                results[0][rows] = combination.at(placed[rows], part, count)[:, 0]
                results[1][rows] = patch.variance(placed[rows], part, count)
            if not isinstance(patch_rows, slice):
                estimate[patch_rows], variance[patch_rows] = results
        if basis.sparse_blocks:
            estimate += self._sparse_values(inputs, n, mean[basis.width :, None])[:, 0]
        return estimate, variance

    def on_grid(
        self, pixels: Pixels, mean: np.ndarray, uncertainty: Uncertainty, spread: bool
    ) -> MeanAndVariance | None:
        grid = LatticeMap.of(self.basis, *pixels)
        return grid.mean_and_variance(mean, uncertainty if spread else None) if grid else None


def _by_patch(split: Split, points: np.ndarray) -> Iterator[tuple[slice | np.ndarray, Placed]]:
    placed = split.lattice.place(points)
    patches = list(split.lattice.patches(placed.keys))
    if len(patches) == 1:
        yield slice(None), placed
        return
    patch_of, place_in_patch = np.empty((2, len(placed.keys)), np.int64)
    for index, members in enumerate(patches):
        patch_of[members], place_in_patch[members] = index, np.arange(len(members))
    owners = patch_of.astype(np.min_scalar_type(len(patches)))[placed.cells]
    order = np.argsort(owners, kind="stable")
    for members, rows in zip(patches, np.split(order, np.bincount(owners).cumsum()), strict=False):
        part = placed[rows]
        yield rows, Placed(placed.keys[members], place_in_patch[part.cells], part.within)
