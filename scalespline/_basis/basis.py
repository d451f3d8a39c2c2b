"""A model's columns: its marginals, and the blocks that are their products."""

import functools
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from scalespline._basis.blocks import Block, Features, Inputs, Piece, SparseBlock, marginals_of
from scalespline._basis.copies import is_stepwise
from scalespline._basis.lattice.lattice import Lattice
from scalespline._basis.model_matrix import ModelMatrix
from scalespline._basis.step_matrix import StepMatrix, site_batches
from scalespline._terms.field.field_term import Field
from scalespline._terms.splines.spline import Spline
from scalespline._terms.term import Marginal, Variables

INTERCEPT = "Intercept"


def batches(inputs: Inputs, n: int, width: int) -> Iterator[tuple[slice, Inputs, int]]:
    """Runs of rows whose dense columns take about 16 MB."""
    size = max(512, min(2**21 // max(width, 1), 2**15))
    for start in range(0, n, size):
        rows = slice(start, min(start + size, n))
        yield rows, {label: values[rows] for label, values in inputs.items()}, rows.stop - start


def consecutive(widths: Sequence[int] | np.ndarray) -> list[slice]:
    ends = np.cumsum(widths, dtype=int).tolist()
    return [slice(end - width, end) for width, end in zip(widths, ends, strict=True)]


@dataclass(frozen=True)
class Basis:
    """The columns are the unpenalised `blocks`, the penalised ones, then the `sparse_blocks`.

    With a `lattice`, one spline's features in the dense blocks are by definition their
    interpolants on it.
    """

    marginals: dict[str, Marginal]
    blocks: tuple[Block, ...]
    sparse_blocks: tuple[SparseBlock, ...] = ()
    lattice: Lattice | None = None

    @cached_property
    def slices(self) -> list[slice]:
        return consecutive([block.width for block in self.blocks])

    @cached_property
    def sparse_slices(self) -> list[slice]:
        """Among the sparse columns."""
        return consecutive([block.width for block in self.sparse_blocks])

    @property
    def width(self) -> int:
        """Of the dense columns."""
        return sum(block.width for block in self.blocks)

    @property
    def null_width(self) -> int:
        return sum(block.width for block in self.blocks if not block.penalised)

    @cached_property
    def constant(self) -> slice:
        """The columns that sum to 1: the intercept's, or else the indicators of some factors."""
        for block, where in zip(self.blocks, self.slices, strict=True):
            if all(p.part == "r" and self.marginals[p.marginal].levels for p in block.all_pieces):
                return where
        return slice(0, 0)

    @property
    def has_constant(self) -> bool:
        return self.constant.stop > 0

    @property
    def sparse_width(self) -> int:
        return sum(block.width for block in self.sparse_blocks)

    @property
    def row_width(self) -> int:
        """About how many numbers a row's columns take."""
        return self.width + sum(2 * block.carrier.width for block in self.sparse_blocks)

    @cached_property
    def stepwise(self) -> bool:
        """Whether its rows come as a `StepMatrix`, and its sums as a block for each step."""
        return self.lattice is None and is_stepwise(self.sparse_blocks)

    @property
    def tiled(self) -> bool:
        """Whether its last sparse columns are a field's, whose finest level is solved in tiles."""
        return any(block.marginals[0].tiled for block in self.sparse_blocks)

    def site_batches(self, inputs: Inputs, n: int) -> Iterator[tuple[Any, Inputs, int]]:
        return site_batches(self.blocks, self.sparse_blocks, inputs, n)

    def step_matrix(self, inputs: Inputs, n: int) -> StepMatrix:
        return StepMatrix.of(self.blocks, self.sparse_blocks, inputs, n, self.features)

    @property
    def all_blocks(self) -> list[Block | SparseBlock]:
        return [*self.blocks, *self.sparse_blocks]

    @property
    def penalised_blocks(self) -> list[Block | SparseBlock]:
        return [block for block in self.all_blocks if block.penalised]

    @property
    def subspaces(self) -> list[str]:
        """Their labels, in the solver's order."""
        return [block.label for block in self.penalised_blocks]

    @property
    def penalised_widths(self) -> tuple[int, ...]:
        return tuple(block.width for block in self.blocks if block.penalised)

    @cached_property
    def splines(self) -> dict[str, Spline]:
        """The marginals on knots, which alone can have a lattice, a kernel or a rank."""
        return {label: each for label, each in self.marginals.items() if isinstance(each, Spline)}

    @cached_property
    def fields(self) -> dict[str, Field]:
        """The marginals that `field` makes, which alone adapt to a fit and calibrate it."""
        return {label: each for label, each in self.marginals.items() if isinstance(each, Field)}

    @property
    def adaptive_fields(self) -> list[Field]:
        return [each for each in self.fields.values() if each.adaptive is not False]

    def spline(self, label: str) -> Spline:
        return self.splines[label]

    def main_smooth(self, block: Block) -> Spline | None:
        """The spline whose smooth part alone makes up the block, if there is one."""
        lone = block.penalised and len(block.all_pieces) == 1
        return self.splines.get(block.pieces[0].marginal) if lone else None

    def roughness(self, block: Block | SparseBlock) -> float:
        """`Spline.roughness` for a smooth or its stationary copies, and 0 for any other block."""
        stationary = all(each.has_variance and each.is_chain for each in block.marginals)
        if not (stationary and (spline := self.main_smooth(block.carrier))):
            return 0.0
        return spline.roughness_beyond(block.carrier.width) if block.marginals else spline.roughness

    def indices(self, chosen: Callable[[Block], bool]) -> np.ndarray:
        return np.flatnonzero(
            np.repeat([chosen(b) for b in self.blocks], [b.width for b in self.blocks] or 0)
        )

    def only(
        self, blocks: Collection[Block], sparse_blocks: Collection[SparseBlock] = ()
    ) -> "Basis":
        """The basis of some blocks alone, which needs only their marginals' variables."""
        used = {label for block in blocks for label in marginals_of(block)}
        lattice = self.lattice if self.lattice and self.lattice.marginal in used else None
        used |= {label for other in sparse_blocks for label in marginals_of(other)}
        marginals = {label: each for label, each in self.marginals.items() if label in used}
        return Basis(marginals, tuple(blocks), tuple(sparse_blocks), lattice)

    @property
    def dense_part(self) -> "Basis":
        return self.only(self.blocks) if self.sparse_blocks else self

    def with_dependence(self, by_block: Iterable[Iterable[float]]) -> "Basis":
        pairs = zip(self.sparse_blocks, by_block, strict=True)
        return replace(self, sparse_blocks=tuple(block.at(values) for block, values in pairs))

    def noise_weights(self, variables: Variables) -> np.ndarray | None:
        """What multiplies the rows' weights, if a field makes the noise vary."""
        factors = [each.relative_noise(each.locate(variables)) for each in self.adaptive_fields]
        given = [each for each in factors if each is not None]
        return 1 / np.prod(given, axis=0) if given else None

    def error_factors(self, inputs: Inputs) -> np.ndarray | None:
        """What multiplies the errors of predictions, if a field calibrates those."""
        factors = (each.error_factors(inputs[label]) for label, each in self.fields.items())
        return next((each for each in factors if each is not None), None)

    def has_columns_of(self, other: "Basis") -> bool:
        """Whether two bases of one design differ by their priors and lattices at most."""
        pairs = ((each, self.marginals[label]) for label, each in other.marginals.items())
        return all(a.identity is b.identity for a, b in pairs)

    def locate(self, variables: Variables) -> Inputs:
        return {label: each.locate(variables) for label, each in self.marginals.items()}

    def locate_fitted(self, variables: Variables) -> Inputs:
        """For rows that are to be fitted."""
        inputs = self.locate(variables)
        for label, marginal in self.marginals.items():
            marginal.check_fitted(variables, inputs[label])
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

        def of(piece: Piece) -> np.ndarray:
            return whole(piece.marginal, piece.part)[:, : piece.width]

        return of

    def columns(
        self, inputs: Inputs, n: int, known: dict[str, np.ndarray] | None = None
    ) -> np.ndarray:
        """The dense (n, width) columns."""
        return self.columns_from(self.features(inputs, known), n)

    def columns_from(self, features: Features, n: int) -> np.ndarray:
        matrix = np.empty((n, self.width))
        for block, where in zip(self.blocks, self.slices, strict=True):
            matrix[:, where] = block.columns(features, n)
        return matrix

    def sparse_columns(
        self, inputs: Inputs, n: int, features: Features | None = None
    ) -> sparse.csr_array:
        """The caller may have `features` already. Carriers are never taken from the lattice."""
        if not self.sparse_blocks:
            return sparse.csr_array((n, 0))
        if features is None or self.lattice:
            features = replace(self, lattice=None).features(inputs)
        parts = [block.columns(inputs, features, n) for block in self.sparse_blocks]
        return sparse.hstack(parts, format="csr") if len(parts) > 1 else parts[0]

    def matrix(
        self, inputs: Inputs, n: int, known: dict[str, np.ndarray] | None = None
    ) -> ModelMatrix:
        if self.stepwise and known is None:
            return self.step_matrix(inputs, n)
        features = self.features(inputs, known)
        return ModelMatrix(self.columns_from(features, n), self.sparse_columns(inputs, n, features))
