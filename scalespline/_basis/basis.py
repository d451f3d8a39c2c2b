"""The model matrix: blocks of columns, each a product of marginal features."""

import functools
import math
from collections.abc import Callable, Collection, Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from scalespline._basis.lattice import Lattice
from scalespline._terms.splines.spline import Spline
from scalespline._terms.term import Factor, Linear, Random, Variables

Marginal = Linear | Factor | Random | Spline
Inputs = dict[str, np.ndarray]
"""By marginal label, where each row lies: points, numbers or level codes."""

INTERCEPT = "Intercept"


@dataclass(frozen=True)
class Piece:
    """The first `width` features of one part of a marginal."""

    marginal: str
    part: str
    width: int


Features = Callable[[Piece], np.ndarray]


@dataclass(frozen=True)
class Joint:
    """A full-rank product of smooth parts, reduced on the distinct joint points.

    Its columns are Π_γ R_γ(x, knot)·whitening, where R_γ(x, knot) = z_γ(x)·`anchors`[γ].
    """

    pieces: tuple[Piece, ...]
    anchors: tuple[np.ndarray, ...]
    whitening: np.ndarray

    def columns(self, features: Features) -> np.ndarray:
        pairs = zip(self.pieces, self.anchors, strict=True)
        return math.prod(features(piece) @ anchor for piece, anchor in pairs) @ self.whitening


@dataclass(frozen=True)
class Block:
    """One subspace of a term: every product of its pieces' features, the first slowest."""

    term: str
    label: str
    pieces: tuple[Piece, ...]
    joint: Joint | None = None

    @property
    def all_pieces(self) -> tuple[Piece, ...]:
        return self.pieces + (self.joint.pieces if self.joint else ())

    @property
    def penalised(self) -> bool:
        return any(piece.part == "s" for piece in self.all_pieces)

    @property
    def width(self) -> int:
        joint = self.joint.whitening.shape[1] if self.joint else 1
        return joint * math.prod(piece.width for piece in self.pieces)

    def columns(self, features: Features, n: int) -> np.ndarray:
        parts = [features(piece) for piece in self.pieces]
        return row_products(parts + ([self.joint.columns(features)] if self.joint else []), n)


def row_products(parts: list[np.ndarray], n: int) -> np.ndarray:
    """The row-wise Kronecker product."""
    product = parts[0] if parts else np.ones((n, 1))
    for part in parts[1:]:
        product = (product[:, :, None] * part[:, None, :]).reshape(
            n, product.shape[1] * part.shape[1]
        )
    return product


def batches(inputs: Inputs, n: int, width: int) -> Iterator[tuple[slice, Inputs, int]]:
    """Runs of rows whose dense columns take about 16 MB."""
    size = max(512, min(2**21 // max(width, 1), 2**15))
    for start in range(0, n, size):
        rows = slice(start, min(start + size, n))
        yield rows, {label: values[rows] for label, values in inputs.items()}, rows.stop - start


@dataclass(frozen=True)
class Basis:
    """Unpenalised blocks come first. The `group`, one random intercept, has no dense columns.

    With a `lattice`, one spline's features are by definition their interpolants on it.
    """

    marginals: dict[str, Marginal]
    blocks: tuple[Block, ...]
    group: Random | None = None
    lattice: Lattice | None = None

    @cached_property
    def slices(self) -> list[slice]:
        ends = np.cumsum([block.width for block in self.blocks], dtype=int).tolist()
        return [slice(end - block.width, end) for block, end in zip(self.blocks, ends, strict=True)]

    @property
    def width(self) -> int:
        return sum(block.width for block in self.blocks)

    @property
    def null_width(self) -> int:
        return sum(block.width for block in self.blocks if not block.penalised)

    @property
    def levels(self) -> int:
        return len(self.group.levels) if self.group else 0

    @property
    def subspaces(self) -> list[str]:
        """Labels of the penalised blocks, then the group's: the solver's order."""
        labels = [block.label for block in self.blocks if block.penalised]
        return labels + ([self.group.label] if self.group else [])

    @property
    def penalised_widths(self) -> tuple[int, ...]:
        return tuple(block.width for block in self.blocks if block.penalised)

    def spline(self, label: str) -> Spline:
        marginal = self.marginals[label]
        assert isinstance(marginal, Spline)
        return marginal

    def main_smooth(self, block: Block) -> Spline | None:
        """The spline whose smooth part alone makes up the block, if there is one."""
        lone = self.marginals[block.pieces[0].marginal] if len(block.all_pieces) == 1 else None
        return lone if block.penalised and isinstance(lone, Spline) else None

    def roughness(self, block: Block) -> float:
        """`Spline.roughness` for a smooth main effect, and 0 for any other block."""
        return spline.roughness if (spline := self.main_smooth(block)) else 0.0

    def indices(self, chosen: Callable[[Block], bool]) -> np.ndarray:
        return np.flatnonzero(
            np.repeat([chosen(b) for b in self.blocks], [b.width for b in self.blocks] or 0)
        )

    def only(self, blocks: Collection[Block], group: bool) -> "Basis":
        """The basis of some blocks alone, which needs only their marginals' variables."""
        used = {piece.marginal for block in blocks for piece in block.all_pieces}
        return replace(
            self,
            marginals={label: each for label, each in self.marginals.items() if label in used},
            blocks=tuple(blocks),
            group=self.group if group else None,
            lattice=self.lattice if self.lattice and self.lattice.marginal in used else None,
        )

    def locate(self, variables: Variables) -> Inputs:
        marginals = [*self.marginals.values(), *([self.group] if self.group else [])]
        return {marginal.label: marginal.locate(variables) for marginal in marginals}

    def locate_seen(self, variables: Variables) -> Inputs:
        """For rows that are to be fitted, whose group levels must all be known."""
        inputs = self.locate(variables)
        if self.group:
            self.group.refuse_unseen(variables, inputs[self.group.label])
        return inputs

    def features(self, inputs: Inputs, known: dict[str, np.ndarray] | None = None) -> Features:
        """Each part is evaluated once. `known` holds smooth parts that the caller already has."""

        @functools.cache
        def whole(label: str, part: str) -> np.ndarray:
            if known and part == "s" and label in known:
                return known[label]
            marginal, where = self.marginals[label], inputs[label]
            if self.lattice and self.lattice.marginal == label:
                return self.lattice.interpolate(lambda at: marginal.features(at, part), where)
            return marginal.features(where, part)

        return lambda piece: whole(piece.marginal, piece.part)[:, : piece.width]

    def columns(
        self, inputs: Inputs, n: int, known: dict[str, np.ndarray] | None = None
    ) -> np.ndarray:
        """The dense (n, width) model matrix."""
        return self.columns_from(self.features(inputs, known), n)

    def columns_from(self, features: Features, n: int) -> np.ndarray:
        matrix = np.empty((n, self.width))
        for block, where in zip(self.blocks, self.slices, strict=True):
            matrix[:, where] = block.columns(features, n)
        return matrix
