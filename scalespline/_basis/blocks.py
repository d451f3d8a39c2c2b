"""The subspaces of a model's terms: blocks of columns, each a product of marginal features."""

import functools
import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np
from scipy import sparse

from scalespline._multigrid.local_prior import penalty_operator
from scalespline._parameter import Parameter
from scalespline._terms.sparse_marginal import SparseMarginal

Inputs = dict[str, np.ndarray]
"""By marginal label, where each row lies: points, numbers or level codes."""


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
    """A dense subspace of a term: every product of its pieces' features, the first slowest.

    It can be read as a `SparseBlock` that has no sparse marginals, and is its own carrier.
    """

    marginals: ClassVar[tuple[SparseMarginal, ...]] = ()
    fitted: ClassVar[tuple[SparseMarginal, ...]] = ()

    term: str
    label: str
    pieces: tuple[Piece, ...]
    joint: Joint | None = None

    @property
    def carrier(self) -> Self:
        return self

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


def marginals_of(block: "Block | SparseBlock") -> set[str]:
    """Their labels."""
    return {p.marginal for p in block.carrier.all_pieces} | {each.label for each in block.marginals}


def row_products(parts: list[np.ndarray], n: int) -> np.ndarray:
    """The row-wise Kronecker product."""
    product = parts[0] if parts else np.ones((n, 1))
    for part in parts[1:]:
        product = (product[:, :, None] * part[:, None, :]).reshape(
            n, product.shape[1] * part.shape[1]
        )
    return product


def sparse_row_products(left: Any, right: Any) -> sparse.csr_array:
    """The same of two CSR arrays."""
    rows = np.repeat(np.arange(left.shape[0]), np.diff(left.indptr))
    spread = right[rows]
    counts, width = np.diff(spread.indptr), right.shape[1]
    indices = np.repeat(left.indices.astype(np.int64) * width, counts) + spread.indices
    entries = np.repeat(left.data, counts) * spread.data, indices, spread.indptr[left.indptr]
    return sparse.csr_array(entries, shape=(left.shape[0], left.shape[1] * width))


def as_sparse(dense: np.ndarray) -> sparse.csr_array:
    """With every entry stored, so that no pattern depends on the values."""
    n, width = dense.shape
    entries = dense.ravel(), np.tile(np.arange(width), n), np.arange(n + 1) * width
    return sparse.csr_array(entries, shape=dense.shape)


@dataclass(frozen=True)
class SparseBlock:
    """A sparse subspace: the `marginals`' columns, each times every column of the dense `carrier`.

    Its penalty is the Kronecker product of their precisions and the carrier's identity, at the
    values `dependence` of their free parameters. It is a solver's `Penalty`.
    """

    penalised: ClassVar[bool] = True

    marginals: tuple[SparseMarginal, ...]
    carrier: Block
    dependence: tuple[float, ...]

    @classmethod
    def of(cls, marginals: tuple[SparseMarginal, ...], carrier: Block) -> Self:
        starts = (each.start for marginal in marginals for each in marginal.free.values())
        return cls(marginals, carrier, tuple(starts))

    @property
    def term(self) -> str:
        return self.carrier.term

    @property
    def label(self) -> str:
        return self.carrier.label

    @cached_property
    def width(self) -> int:
        return math.prod(self._sizes)

    @property
    def _sizes(self) -> list[int]:
        return [*(each.size for each in self.marginals), self.carrier.width]

    @property
    def structure(self) -> tuple[Any, ...]:
        return *(each.identity for each in self.marginals), self.carrier.width

    @property
    def free(self) -> list[tuple[str, Parameter]]:
        return [pair for marginal in self.marginals for pair in marginal.free.items()]

    def at(self, dependence: Iterable[float]) -> Self:
        values = tuple(dependence)
        return self if values == self.dependence else replace(self, dependence=values)

    @cached_property
    def fitted(self) -> tuple[SparseMarginal, ...]:
        """The marginals at `dependence`."""
        values = iter(self.dependence)
        return tuple(each.at({name: next(values) for name in each.free}) for each in self.marginals)

    def effect_columns(self, inputs: Inputs) -> sparse.csr_array:
        """Without the carrier."""
        parts = (each.columns(inputs[each.label]) for each in self.fitted)
        return functools.reduce(sparse_row_products, parts)

    def columns(self, inputs: Inputs, features: Features, n: int) -> sparse.csr_array:
        own = self.effect_columns(inputs)
        if not self.carrier.all_pieces:
            return own
        return sparse_row_products(own, as_sparse(self.carrier.columns(features, n)))

    def values(self, inputs: Inputs, features: Features, coefficients: np.ndarray) -> np.ndarray:
        """`columns` times a (width, r) matrix."""
        first, *others = self.fitted
        if others or self.carrier.all_pieces:
            return self.columns(inputs, features, len(inputs[first.label])) @ coefficients
        return first.values(inputs[first.label], coefficients)

    def _product(self, factors: list[Any]) -> sparse.csr_array:
        if self.carrier.width > 1:
            factors = [*factors, sparse.eye_array(self.carrier.width)]
        return sparse.csr_array(functools.reduce(lambda a, b: sparse.kron(a, b, "csr"), factors))

    @cached_property
    def _factors(self) -> list[Any]:
        return [each.precision() for each in self.fitted]

    @cached_property
    def precision(self) -> sparse.csr_array:
        if self.marginals[0].tiled:
            return penalty_operator(self.fitted[0])  # type: ignore[arg-type]
        return self._product(self._factors)

    @cached_property
    def log_determinant(self) -> float:
        return sum(each.log_determinant() * (self.width // each.size) for each in self.fitted)

    def slopes(self) -> Iterator[tuple[sparse.csr_array, float]]:
        for i, marginal in enumerate(self.fitted):
            for name in marginal.free:
                matrix, determinant = marginal.slopes(name)
                factors = [*self._factors[:i], matrix, *self._factors[i + 1 :]]
                yield self._product(factors), determinant * (self.width // marginal.size)

    def prior_solve(self, right: np.ndarray) -> np.ndarray:
        values = right.reshape(*self._sizes, -1)
        for axis, marginal in enumerate(self.fitted):
            moved = np.moveaxis(values, axis, 0)
            solved = marginal.prior_solve(moved.reshape(marginal.size, -1))
            values = np.moveaxis(solved.reshape(moved.shape), 0, axis)
        return values.reshape(right.shape)

    def release(self) -> None:
        vars(self).pop("fitted", None)

    def pattern(self) -> sparse.csr_array:
        # At values that are nothing special, no entry of Q is zero by accident.
        moved = (
            each.from_line(each.to_line(each.start) + 0.1 / (np.pi + i))
            for i, (_, each) in enumerate(self.free)
        )
        return self._product([abs(each) for each in self.at(moved)._factors])

    def pairs_with(self, other: "SparseBlock") -> sparse.csr_array | None:
        theirs = {each.label: each for each in other.marginals}
        if [label for each in self.marginals if (label := each.label) in theirs] != list(theirs):
            return None
        given = [
            a.pairs_with(theirs[a.label]) if a.label in theirs else None for a in self.marginals
        ]
        if all(each is None for each in given):
            return None
        factors = [
            sparse.csr_array(np.ones((own.size, 1)))
            if own.label not in theirs
            else sparse.eye_array(own.size, format="csr")
            if pairs is None
            else pairs
            for own, pairs in zip(self.marginals, given, strict=True)
        ]
        if (shape := (self.carrier.width, other.carrier.width)) != (1, 1):
            factors.append(np.ones(shape))
        return functools.reduce(lambda a, b: sparse.kron(a, b, "csr"), factors)

    def positions(self) -> np.ndarray | None:
        places = np.unravel_index(np.arange(self.width), self._sizes)
        given = zip((each.positions() for each in self.marginals), places, strict=False)
        parts = [each[at] for each, at in given if each is not None]
        return np.hstack(parts) if parts else None

    def __getstate__(self) -> dict[str, Any]:
        return {name: vars(self)[name] for name in ("marginals", "carrier", "dependence")}
