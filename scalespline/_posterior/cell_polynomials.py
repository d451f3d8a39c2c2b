"""A model's values and variances as polynomials in the cells of its lattice."""

from functools import partial

import numpy as np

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
from scalespline._basis.lattice.split import Split
from scalespline._covariance.uncertainty import Uncertainty
from scalespline._posterior.evaluator import matrix_and_variances
from scalespline._posterior.missed_prior import MissedPrior, Shares, smooth_pieces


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


def _cell_polynomials(fields: np.ndarray, places: np.ndarray, d: int) -> np.ndarray:
    return np.tensordot(fields[places], pieces(d), axes=(1, 0))


def _carried(split: Split, values: np.ndarray, inputs: Inputs, n: int) -> np.ndarray:
    """Σ_m carrier_m · values[:, m, :]."""
    if split.products == ((),):
        return values
    carriers = split.carrier_values(split.basis.features(inputs), n)
    return np.einsum("im,imq->iq", carriers, values.reshape(n, split.carriers, -1))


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

    def _given(self, placed: Placement) -> dict[Piece, Shares]:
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
            given = self._given(placed)
            return matrix_and_variances(split.basis, inputs, n, uncertainty, given, known)[1]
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
            missed = MissedPrior(split.basis, inputs, self._given(placed))
            variance = variance + missed.variances(uncertainty.prior)
        return variance
