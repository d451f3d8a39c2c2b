"""One interface over both engines, `Accumulator.sums`. The basis says which it needs."""

import math
from collections.abc import Callable, Iterable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from scalespline._basis.basis import Basis
from scalespline._basis.lattice.lattice import Lattice
from scalespline._basis.lattice.split import Split, split_basis
from scalespline._basis.lattice.unwhitened import unwhitened
from scalespline._cluster.runner import share, task
from scalespline._cluster.shelf import Shelf
from scalespline._passes.exact import ExactCollector
from scalespline._passes.moments import MomentCollector, Moments
from scalespline._passes.pooling import Pooling, pooled_sums
from scalespline._passes.reduction import dense_sums, lattice_sums
from scalespline._passes.sums import Sums, Weighted
from scalespline._passes.tile_collector import TileCollector
from scalespline._survey.row_source import RowSource
from scalespline._survey.rows import Rows

WorkingWeights = Callable[[Rows], Weighted]
FoldOf = Callable[[Rows], np.ndarray]


def _collect(
    batches: Iterable[Rows],
    new_collector: Callable[[], Any],
    weigh: WorkingWeights,
    fold_of: FoldOf | None,
    folds: int,
) -> list[Any]:
    collector = new_collector()
    totals = [collector.empty() for _ in range(folds)]
    for batch in batches:
        batch = batch.reweighted(collector.basis.noise_weights(batch.variables))
        owners = None if fold_of is None else fold_of(batch)
        for fold in range(folds):
            rows = batch if owners is None else batch[owners == fold]
            if len(rows):
                totals[fold] = collector.add(totals[fold], rows, weigh(rows))
    return totals


def _is_in(fold_of: FoldOf, fold: int, rows: Rows) -> np.ndarray:
    return fold_of(rows) == fold


def add_all(*parts: Any) -> Any:
    return parts[0].plus(*parts[1:]) if len(parts) > 1 else parts[0]


def _add_by_fold(*parts: list[Any]) -> list[Any]:
    return [add_all(*each) for each in zip(*parts, strict=True)]


def _independent_of_spline(split: Split) -> tuple[Any, ...]:
    """What the moments depend on, beside the rows' weights and the lattice."""
    used = {piece.marginal for product in split.products for piece in product}
    used |= set(split.basis.only(split.dense.blocks, split.basis.sparse_blocks).marginals)
    return (
        split.products,
        split.dense.width,
        [id(split.basis.marginals[k].identity) for k in sorted(used)],
    )


class _ExactSums(NamedTuple):
    weigh: WorkingWeights
    basis: Basis
    total: Sums
    by_fold: list[Callable[[], Sums]]


class Accumulator:
    """Remembers its last moments, so a new range or a coarser lattice needs no new pass.

    Moments are gathered on `finest` where that divides the lattice that is asked for.
    A tiled field's rows and sums go on a shelf, whose files lie within `scratch`.
    """

    def __init__(
        self,
        source: RowSource,
        n: int,
        fold_of: FoldOf | None = None,
        folds: int = 1,
        scratch: str | None = None,
    ) -> None:
        self.scratch, self.shelf = scratch, Shelf(source.runner, scratch)
        self.source, self.n, self.fold_of, self.folds = source, n, fold_of, folds
        self.finest: Lattice | None = None
        self._exact: _ExactSums | None = None
        self._held: tuple[WorkingWeights, Split, list[list[Moments]]] | None = None

    def forget(self) -> None:
        """What it remembers is stale once the source weighs its rows anew."""
        self._exact = self._held = None

    def sums(self, basis: Basis, weigh: WorkingWeights) -> Sums:
        if (supports := self.source.supports) is None:
            return self._of_points(basis, weigh)
        assert isinstance(weigh, Pooling)
        pooled = pooled_sums(self.source, basis, weigh)
        any_points = self.n > supports.sizes.sum()
        return pooled.plus(self._of_points(basis, weigh)) if any_points else pooled

    def _of_points(self, basis: Basis, weigh: WorkingWeights) -> Sums:
        if basis.lattice is None:
            return self._exact_sums(basis, weigh).total
        return self._reduce(basis, add_all(*self._moments(basis, weigh)))

    def sums_of_fold(self, basis: Basis, weigh: WorkingWeights, fold: int) -> Sums:
        if basis.lattice is not None:
            return self._reduce(basis, self._moments(basis, weigh)[fold])
        if basis.tiled:  # Every fold's own tiles would take too much room.
            return self._in_tiles(basis, weigh, fold)
        return self._exact_sums(basis, weigh).by_fold[fold]()

    def _exact_sums(self, basis: Basis, weigh: WorkingWeights) -> _ExactSums:
        held = self._exact
        if held is None or held.weigh is not weigh or not basis.has_columns_of(held.basis):
            self._exact = held = None  # free the old sums before the new ones are made
            if basis.tiled:
                parts = [self._in_tiles(basis, weigh, 0 if self.folds == 1 else None)]
            else:
                parts = self._in_memory(basis, weigh)
            by_fold = [each.packed() for each in parts] if len(parts) > 1 else []
            self._exact = held = _ExactSums(weigh, basis, add_all(*parts), by_fold)
        return held

    def _in_memory(self, basis: Basis, weigh: WorkingWeights) -> list[Sums]:
        cheaper, matrix = unwhitened(basis, self.n)
        return [each.mapped(matrix) for each in self._pass(partial(ExactCollector, cheaper), weigh)]

    def _in_tiles(self, basis: Basis, weigh: WorkingWeights, fold: int | None) -> Sums:
        chosen = None if fold is None or not self.fold_of else partial(_is_in, self.fold_of, fold)
        return TileCollector.sums_of(self.source, basis, weigh, chosen, self.shelf)

    def _pass(
        self, new_collector: Callable[[], Any], weigh: WorkingWeights, large: bool = False
    ) -> list[Any]:
        """Where each batch's totals are `large`, making and merging them is most of the work."""
        source = self.source.in_long_batches(self.n) if large else self.source
        arguments = new_collector, weigh, self.fold_of, self.folds
        return source.fold(_collect, _add_by_fold, "summing", *arguments)

    def _moments(self, basis: Basis, weigh: WorkingWeights) -> list[Moments]:
        wanted = split_basis(basis)
        if not self._holds(wanted, weigh):
            finer = self.finest is not None and _halvings(self.finest, wanted.lattice) is not None
            split = split_basis(basis, self.finest) if finer else wanted
            self._held = None  # free the old moments before the new ones are made
            moments = self._pass(partial(MomentCollector, split), weigh, split.carriers > 3)
            self._held = weigh, split, [moments]
        assert self._held is not None
        _, split, ladder = self._held
        level = _halvings(split.lattice, wanted.lattice) or 0
        while len(ladder) <= level:
            ladder.append([each.coarsened() for each in ladder[-1]])
        return ladder[level]

    def _holds(self, wanted: Split, weigh: WorkingWeights) -> bool:
        if self._held is None:
            return False
        held_weigh, split, _ = self._held
        return (
            held_weigh is weigh
            and _halvings(split.lattice, wanted.lattice) is not None
            and _independent_of_spline(split) == _independent_of_spline(wanted)
        )

    def _reduce(self, basis: Basis, moments: Moments) -> Sums:
        split, runner = split_basis(basis), self.source.runner
        if not len(moments.cells):
            return dense_sums(split, moments)
        patches = list(split.lattice.patches(moments.cells))
        count, shared = min(len(patches), runner.threads), (share(split), share(moments))
        leaves = [task(lattice_sums, *shared, share(patches[i::count])) for i in range(count)]
        return dense_sums(split, moments).plus(runner.reduce(leaves, add_all, "reducing"))


def _halvings(fine: Lattice, coarse: Lattice) -> int | None:
    """j, if `coarse` is `fine` with 2^j times the step."""
    level = round(math.log2(coarse.step[0] / fine.step[0]))
    nested = fine.marginal == coarse.marginal and np.array_equal(fine.origin, coarse.origin)
    return (
        level
        if nested and level >= 0 and np.array_equal(fine.step * 2**level, coarse.step)
        else None
    )
