"""The sums of a model whose field has its finest level in tiles."""

import functools
from collections.abc import Iterator
from dataclasses import dataclass, fields
from typing import Any, Self

import numpy as np

from scalespline._passes.sums import Sums
from scalespline._tiled.bands import pattern_of
from scalespline._tiled.filed_bands import FiledBands


@dataclass
class TiledSums(Sums):
    """The fields that it inherits leave out the finest level: they are the `outline`'s sums.

    `bands` has the rest, and `trace` is that of the finest level's Z'WZ. `sample` holds the sampled
    rows' sums, with the finest level's nodes around them.
    """

    sample: Sums
    bands: FiledBands
    trace: float

    @property
    def outline(self) -> Sums:
        return Sums(*(getattr(self, each.name) for each in fields(Sums)))

    def plus(self, *others: Self) -> Self:
        return type(self)(
            **vars(self.outline.plus(*others)),
            sample=self.sample.plus(*(each.sample for each in others)),
            bands=functools.reduce(FiledBands.plus, (each.bands for each in others), self.bands),
            trace=self.trace + sum(each.trace for each in others),
        )

    def minus(self, other: Self) -> Self:
        return type(self)(
            **vars(self.outline.minus(other)),
            sample=self.sample.minus(other.sample),
            bands=self.bands.plus(other.bands, -1),
            trace=self.trace - other.trace,
        )

    def sparse_traces(self, slices: list[slice]) -> list[float]:
        return [*self.outline.sparse_traces(slices[:-1]), self.trace]

    def _tiles(self) -> Iterator[tuple[Any, ...]]:
        """Each core's window, with the nodes that are in the core, and their places if kept."""
        grid = self.bands.grid
        for tile in grid.tiles:
            box = grid.window(tile)
            yield box, grid.core(tile).holds(box.nodes), grid.places(box.nodes)

    @property
    def whole_moment(self) -> np.ndarray:
        moment = np.zeros(self.bands.grid.size)
        for box, core, places in self._tiles():
            own = core & (places >= 0)
            moment[places[own]] = self.bands.read(box)[1][own, -1]
        return np.r_[self.outline.whole_moment, moment]

    def times(self, coefficients: np.ndarray) -> np.ndarray:
        grid, p = self.bands.grid, len(self.moment)
        others, fine = np.split(coefficients, [-grid.size])
        product, outline = self.outline.times(others), grid.lift @ others[p:]
        own_product, pull = np.zeros(grid.size), np.zeros(grid.middle.size)
        for box, core, places in self._tiles():
            (gram, right), prolongation = self.bands.read(box), grid.prolongation(box)
            values, own = fine[places] * (places >= 0), core & (places >= 0)
            both = np.column_stack([values, prolongation @ outline])
            both = pattern_of(box.shape).times(gram, both)
            own_product[places[own]] = both[own].sum(axis=1) + right[own, :p] @ others[:p]
            product[:p] += values[own] @ right[own, :p]
            pull += prolongation.T @ (both[:, 0] * core)
        product[p:] += grid.lift.T @ pull
        return np.r_[product, own_product]
