"""A basis as its lattice sees it.

A column that involves the lattice's spline is (one of that spline's features) × (a carrier: a
product of other marginals' features, or 1). The remaining columns are dense and exact.
"""

import math
from dataclasses import dataclass

import numpy as np

from scalespline._basis.basis import Basis
from scalespline._basis.blocks import Block, Features, Piece, row_products
from scalespline._basis.lattice.lattice import Function, Lattice
from scalespline._terms.splines.spline import Spline


@dataclass(frozen=True)
class Split:
    """Carrier m multiplies the node features `features[m]` to give the model's `columns[m]`."""

    basis: Basis
    lattice: Lattice
    products: tuple[tuple[Piece, ...], ...]
    features: tuple[np.ndarray, ...]
    columns: tuple[np.ndarray, ...]
    dense: Basis
    dense_columns: np.ndarray

    @property
    def spline(self) -> Spline:
        return self.basis.spline(self.lattice.marginal)

    @property
    def carriers(self) -> int:
        return len(self.columns)

    @property
    def pairs(self) -> tuple[np.ndarray, ...]:
        return np.triu_indices(self.carriers)

    def carrier_values(self, features: Features, n: int) -> np.ndarray:
        return np.hstack([row_products([*map(features, each)], n) for each in self.products])

    def node_combinations(self, coefficients: np.ndarray) -> Function:
        """What multiplies each carrier, as (points, carriers × q), for (p, q) coefficients."""
        first = 1 + self.spline.width("p")
        weights: np.ndarray = np.zeros(
            (first + self.spline.width("s"), self.carriers, coefficients.shape[1])
        )
        for m, (features, columns) in enumerate(zip(self.features, self.columns, strict=True)):
            weights[features, m] = coefficients[columns]
        weights = weights.reshape(len(weights), -1)
        spline, smooth = self.spline, self.spline.combination(weights[first:])
        return lambda at: weights[0] + spline.features(at, "p") @ weights[1:first] + smooth(at)


def split_basis(basis: Basis, lattice: Lattice | None = None) -> Split:
    lattice = lattice or basis.lattice
    assert lattice is not None
    label = lattice.marginal
    first_feature = {"p": 1, "s": 1 + basis.marginals[label].width("p")}
    found: dict[tuple[Piece, ...], list[tuple[np.ndarray, np.ndarray]]] = {}
    dense: list[Block] = []
    for block, where in zip(basis.blocks, basis.slices, strict=True):
        columns = np.arange(where.start, where.stop)
        axis = next((i for i, piece in enumerate(block.pieces) if piece.marginal == label), None)
        if not block.all_pieces:
            found.setdefault((), []).append((np.zeros(1, int), columns[:, None]))
        elif axis is None or block.joint:
            dense.append(block)
        else:
            own, others = block.pieces[axis], block.pieces[:axis] + block.pieces[axis + 1 :]
            grid = np.moveaxis(columns.reshape([piece.width for piece in block.pieces]), axis, 0)
            features = first_feature[own.part] + np.arange(own.width)
            found.setdefault(others, []).append((features, grid.reshape(own.width, -1)))
    features_by_carrier, columns_by_carrier = [], []
    for others, entries in found.items():
        for m in range(math.prod(piece.width for piece in others)):
            features_by_carrier.append(np.concatenate([features for features, _ in entries]))
            columns_by_carrier.append(np.concatenate([grid[:, m] for _, grid in entries]))
    dense_labels = {(block.label, block.penalised) for block in dense}
    return Split(
        basis,
        lattice,
        tuple(found),
        tuple(features_by_carrier),
        tuple(columns_by_carrier),
        basis.only(dense),
        basis.indices(lambda block: (block.label, block.penalised) in dense_labels),
    )
