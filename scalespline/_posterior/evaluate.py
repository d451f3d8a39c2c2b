"""Functions of the model matrix X at new rows, exactly or at O(1) a row on the lattice."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import partial

import numpy as np

from scalespline._basis.basis import Basis, batches
from scalespline._basis.blocks import Inputs, Piece
from scalespline._basis.lattice.cells import band_products
from scalespline._basis.lattice.lattice import (
    CUBIC,
    SEXTIC,
    Placed,
    Placement,
    piece_products,
    pieces,
    stencil,
)
from scalespline._basis.lattice.nodes import node_features_and_priors
from scalespline._basis.lattice.split import Split, split_basis
from scalespline._basis.model_matrix import ModelMatrix
from scalespline._cluster.blas import single_threaded_blas
from scalespline._covariance.uncertainty import Uncertainty
from scalespline._posterior.prior_variances import PriorVariances, Variances, smooth_pieces
from scalespline._posterior.tiled_points import quick_variances
from scalespline._terms.splines.spline import Spline


def combine(basis: Basis, inputs: Inputs, n: int, coefficients: np.ndarray) -> np.ndarray:
    """X·coefficients, for coefficients with q columns."""
    if basis.stepwise:
        out = np.empty((n, coefficients.shape[1]))
        for rows, part, count in basis.site_batches(inputs, n):
            out[rows] = basis.step_matrix(part, count).times(coefficients)
        return out
    out = _combine_dense(basis, inputs, n, coefficients[: basis.width])
    if basis.sparse_blocks:
        out += _combine_sparse(basis, inputs, n, coefficients[basis.width :])
    return out


def _combine_sparse(basis: Basis, inputs: Inputs, n: int, coefficients: np.ndarray) -> np.ndarray:
    out, exact = np.zeros((n, coefficients.shape[1])), replace(basis, lattice=None)
    for rows, part, _ in batches(inputs, n, basis.row_width - basis.width):
        features = exact.features(part)
        for block, where in zip(basis.sparse_blocks, basis.sparse_slices, strict=True):
            out[rows] += block.values(part, features, coefficients[where])
    return out


def _combine_dense(basis: Basis, inputs: Inputs, n: int, coefficients: np.ndarray) -> np.ndarray:
    out = np.zeros((n, coefficients.shape[1]))
    if basis.lattice is None:
        for rows, part, count in batches(inputs, n, basis.width):
            out[rows] = _combine_exactly(basis, part, count, coefficients)
        return out
    split = split_basis(basis)
    placed = split.lattice.place(inputs[split.lattice.marginal])
    combination = Combination(split, placed.keys, coefficients)
    for rows, part, count in batches(inputs, n, combination.row_width):
        out[rows] = combination.at(placed[rows], part, count)
    return out


class Combination:
    """X·coefficients in some cells of the lattice."""

    def __init__(self, split: Split, cells: np.ndarray, coefficients: np.ndarray) -> None:
        nodes, places = split.lattice.nodes_of(cells)
        self.split, self.dense = split, coefficients[split.dense_columns]
        fields = split.lattice.coefficients(split.node_combinations(coefficients), nodes)
        self.polynomials = _cell_polynomials(fields, places, split.lattice.d)
        self.row_width = fields.shape[1] + split.dense.width

    def at(self, placed: Placement, inputs: Inputs, n: int) -> np.ndarray:
        values = _carried(self.split, placed.evaluate(self.polynomials, CUBIC), inputs, n)
        if len(self.dense):
            values += self.split.dense.columns(inputs, n) @ self.dense
        return values


def _combine_exactly(basis: Basis, inputs: Inputs, n: int, coefficients: np.ndarray) -> np.ndarray:
    # Main effects need no features, and interactions use only the leading ones.
    pieces = [p for block in basis.blocks if not basis.main_smooth(block) for p in block.all_pieces]
    marginals = dict(basis.marginals)
    for piece in sorted(pieces, key=lambda each: each.width):
        if piece.part == "s" and isinstance(spline := basis.marginals[piece.marginal], Spline):
            marginals[piece.marginal] = spline.leading(piece.width)
    features = replace(basis, marginals=marginals).features(inputs)
    total = np.zeros((n, coefficients.shape[1]))
    for block, where in zip(basis.blocks, basis.slices, strict=True):
        if lone := basis.main_smooth(block):
            total += lone.combination(coefficients[where])(inputs[lone.label])
        else:
            total += block.columns(features, n) @ coefficients[where]
    return total


def _cell_polynomials(fields: np.ndarray, places: np.ndarray, d: int) -> np.ndarray:
    return np.tensordot(fields[places], pieces(d), axes=(1, 0))


def _carried(split: Split, values: np.ndarray, inputs: Inputs, n: int) -> np.ndarray:
    """Σ_m carrier_m · values[:, m, :]."""
    if split.products == ((),):
        return values
    carriers = split.carrier_values(split.basis.features(inputs), n)
    return np.einsum("im,imq->iq", carriers, values.reshape(n, split.carriers, -1))


def mean_and_variance(
    basis: Basis, inputs: Inputs, n: int, mean: np.ndarray, uncertainty: Uncertainty
) -> tuple[np.ndarray, np.ndarray]:
    """x'·mean; and the posterior variance, x'Vx plus the prior variance that x does not span."""
    estimate, variance = np.empty(n), np.empty(n)
    if basis.stepwise and uncertainty.by_step:
        for rows, part, count in basis.site_batches(inputs, n):
            steps = basis.step_matrix(part, count)
            missed = PriorVariances(basis, steps.site_inputs, {}).unspanned_by_step
            with single_threaded_blas():  # its products are too small to share among threads
                variance[rows] = uncertainty.variances(steps) + missed(uncertainty.prior, steps)
                estimate[rows] = steps.times(mean)
        return estimate, variance
    if basis.tiled:
        for rows, part, count in batches(inputs, n, basis.row_width):
            variance[rows] = quick_variances(basis, part, count, uncertainty)
        slow = np.flatnonzero(np.isnan(variance))
        for rows, part, count in batches(
            {k: v[slow] for k, v in inputs.items()}, len(slow), basis.row_width
        ):
            variance[slow[rows]] = _by_row(basis, part, count, uncertainty, {})[1]
        return combine(basis, inputs, n, mean[:, None])[:, 0], variance
    if basis.lattice is None:
        for rows, part, count in batches(inputs, n, basis.row_width):
            matrix, variance[rows] = _by_row(basis, part, count, uncertainty, {})
            estimate[rows] = matrix.times(mean)
        return estimate, variance
    split = split_basis(basis)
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
        estimate += _combine_sparse(basis, inputs, n, mean[basis.width :, None])[:, 0]
    return estimate, variance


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


def _by_row(
    basis: Basis,
    inputs: Inputs,
    n: int,
    uncertainty: Uncertainty,
    given: Mapping[Piece, Variances],
    smooth: Mapping[str, np.ndarray] | None = None,
) -> tuple[ModelMatrix, np.ndarray]:
    """The model matrix, and the variances."""
    priors = PriorVariances(basis, inputs, given)
    matrix = basis.matrix(inputs, n, {**priors.smooth, **(smooth or {})})
    return matrix, uncertainty.variances(matrix) + priors.unspanned(uncertainty.prior)


class PatchVariances:
    """Variances in some neighbouring cells: by polynomials, unless the `rows` in them are few."""

    def __init__(
        self, split: Split, cells: np.ndarray, rows: int | None, uncertainty: Uncertainty
    ) -> None:
        self.split, self.uncertainty = split, uncertainty
        basis, lattice = split.basis, split.lattice
        self.pieces = [
            each for each in smooth_pieces(basis.blocks) if each.marginal == lattice.marginal
        ]
        nodes, self.places = lattice.nodes_of(cells)
        widths = [piece.width for piece in self.pieces]
        self.features, priors = node_features_and_priors(split, nodes, widths)
        self.nodes = len(nodes)
        self.prior_polynomials = _cell_polynomials(priors, self.places, lattice.d)
        # A B-spline interpolant stays below its largest coefficient.
        self.all_spanned = len(smooth_pieces(basis.blocks)) == len(self.pieces) and all(
            not split.spline.beyond_level(priors[:, 2 * i + 1], piece.width).any()
            for i, piece in enumerate(self.pieces)
        )
        pairs = len(split.pairs[0])
        # A row costs all k features, and a node only the local functions of a far field.
        worth = len(nodes) * (1 + pairs / 8) * self.features.compression
        self.by_row = bool(basis.sparse_blocks) or (rows is not None and rows < worth)
        self.row_width = (
            basis.row_width if self.by_row else pairs + split.carriers * (1 + split.dense.width)
        )
        if not self.by_row:
            self._make_polynomials()

    def _make_polynomials(self) -> None:
        """With b the B-splines, g the carriers and D the dense columns, x'Vx is in each cell

        Σ_mn g_m·g_n·(b'C_m V_mn C_n'b) + 2·Σ_m g_m·(b'C_m V_mD)·D + D'V_DD D.
        """
        split, covariance, d = self.split, self.uncertainty.covariance, self.split.lattice.d
        own = [self.features.columns(features) for features in split.features]
        if split.dense.width:
            linear = 2 * covariance[:, split.dense_columns]
            fields = [c.times(linear[at]) for c, at in zip(own, split.columns, strict=True)]
            self.linear_polynomials = _cell_polynomials(np.hstack(fields), self.places, d)
        neighbours, positions = split.lattice.bands(self.places, self.nodes)
        quadratic = []
        for a, b in zip(*split.pairs, strict=True):
            covary = partial(
                self.uncertainty.times, rows=split.columns[a], columns=split.columns[b]
            )
            spread = own[a].towards(own[b], covary)
            bands = band_products(spread, own[b].left, neighbours) * (1 if a == b else 2)
            quadratic.append(bands.ravel()[positions] @ piece_products(d))
        self.quadratic_polynomials = np.stack(quadratic, axis=1)

    def _given(self, placed: Placement) -> dict[Piece, Variances]:
        values = np.maximum(placed.evaluate(self.prior_polynomials, CUBIC), 0)
        return {
            each: (values[:, 2 * i], values[:, 2 * i + 1]) for i, each in enumerate(self.pieces)
        }

    def variance(self, placed: Placement, inputs: Inputs, n: int) -> np.ndarray:
        split, uncertainty = self.split, self.uncertainty
        if self.by_row:
            assert isinstance(placed, Placed)
            matrix = stencil(placed.splines(), self.places[placed.cells], self.nodes)
            features = self.features.finish(matrix @ self.features.left)
            known = {split.lattice.marginal: features[:, 1 + split.spline.width("p") :]}
            return _by_row(split.basis, inputs, n, uncertainty, self._given(placed), known)[1]
        quadratic = placed.evaluate(self.quadratic_polynomials, SEXTIC)
        variance = quadratic[:, 0]
        if split.products != ((),):
            carriers, (a, b) = split.carrier_values(split.basis.features(inputs), n), split.pairs
            variance = np.einsum("ij,ij,ij->i", quadratic, carriers[:, a], carriers[:, b])
        if split.dense.width:
            dense, columns = split.dense.columns(inputs, n), split.dense_columns
            spread = _carried(split, placed.evaluate(self.linear_polynomials, CUBIC), inputs, n)
            spread += dense @ uncertainty.covariance[np.ix_(columns, columns)]
            variance = variance + np.einsum("ij,ij->i", spread, dense)
        if not self.all_spanned:
            priors = PriorVariances(split.basis, inputs, self._given(placed))
            variance = variance + priors.unspanned(uncertainty.prior)
        return variance
