"""The sums of a model whose field has its finest level in tiles."""

from dataclasses import dataclass, field, fields, replace
from typing import Any, Self

import numpy as np

from scalespline._cluster.shelf import Held, Shelf
from scalespline._multigrid.bands import SLOTS, times
from scalespline._multigrid.boxes import Patch
from scalespline._multigrid.nest import Nest, TileSums, added_up, laid_on
from scalespline._multigrid.transfer import Transfer
from scalespline._passes.sums import Sums


def _combined(own: TileSums, other: TileSums, sign: int) -> tuple[None, TileSums]:
    band = own.band + other.band if sign > 0 else own.band - other.band
    return None, TileSums(band, own.groups + sign * other.groups)


def _mapped(sums: TileSums, matrix: np.ndarray) -> tuple[None, TileSums]:
    parts = sums.band[:, :SLOTS], matrix.T @ sums.band[:, SLOTS:-1], sums.band[:, -1:]
    return None, TileSums(np.concatenate(parts, axis=1), sums.groups)


def _products(
    sums: TileSums, transfer: Transfer, fine: np.ndarray, outline: np.ndarray, others: np.ndarray
) -> tuple[Any, None]:
    """What involves the finest level: in its own equations, the lattice above's and the others'."""
    dense, groups = np.split(others, [sums.band.shape[1] - SLOTS - 1])
    crosses = sums.band[:, SLOTS:-1]
    own = times(sums.band, fine)
    whole = own + times(sums.band, transfer.prolonged(outline)) + dense @ crosses
    whole += (groups @ sums.groups).reshape(whole.shape)
    rest = np.r_[np.einsum("ij,ikj->k", fine, crosses), sums.groups @ fine.ravel()]
    return (whole, transfer.restricted(own), rest), None


@dataclass
class TiledSums(Sums):
    """The fields that it inherits leave out the finest level: they are the `outline`'s sums.

    The `tiles` hold the rest, and `trace` is that of the finest level's Z'WZ. `sample` is of the
    sampled rows, with the columns of the groups and of the finest level about those rows.
    """

    sample: Sums
    trace: float
    nest: Nest
    tiles: list[Held]
    shelf: Shelf
    remembered: dict[Any, Any] = field(default_factory=dict, repr=False)

    @property
    def outline(self) -> Sums:
        return Sums(*(getattr(self, each.name) for each in fields(Sums)))

    def _with(self, other: Self, sign: int) -> Self:
        pairs = (self.outline, other.outline), (self.sample, other.sample)
        outline, sample = (a.plus(b) if sign > 0 else a.minus(b) for a, b in pairs)
        calls = [(a, b, sign) for a, b in zip(self.tiles, other.tiles, strict=True)]
        return type(self)(
            **vars(outline),
            sample=sample,
            trace=self.trace + sign * other.trace,
            nest=self.nest,
            tiles=other.shelf.run(_combined, calls)[1],
            shelf=other.shelf,
        )

    def plus(self, *others: Self) -> Self:
        return self._with(others[0], 1).plus(*others[1:]) if others else self

    def minus(self, other: Self) -> Self:
        return self._with(other, -1)

    def mapped(self, matrix: np.ndarray | None) -> Sums:
        if matrix is None:
            return self
        tiles = self.shelf.run(_mapped, [(each, matrix) for each in self.tiles])[1]
        outline, sample = self.outline.mapped(matrix), self.sample.mapped(matrix)
        return replace(self, **vars(outline), sample=sample, tiles=tiles, remembered={})

    def of_columns(self, columns: np.ndarray) -> Sums:
        return self.mapped(
            None if len(columns) == (p := len(self.moment)) else np.eye(p)[:, columns]
        )

    def stored(self) -> dict[str, Any]:
        def of_tile(held: Held) -> dict[str, Any]:
            groups = held.get().groups
            entries = groups.data, groups.indices, groups.indptr
            return {"band": Held(lambda: held.get().band), "groups": entries}

        own = {"sample": self.sample.stored(), "trace": self.trace}
        return self.outline.stored() | {"multigrid": own | {"tiles": [*map(of_tile, self.tiles)]}}

    def sparse_traces(self, slices: list[slice]) -> list[float]:
        return [*self.outline.sparse_traces(slices[:-1]), self.trace]

    @property
    def whole_moment(self) -> np.ndarray:
        grid = self.nest.grid
        parts = (Patch(grid.box(k), each.get().band[:, -1]) for k, each in enumerate(self.tiles))
        return np.r_[self.outline.whole_moment, added_up(grid.mesh, parts)]

    def times(self, coefficients: np.ndarray) -> np.ndarray:
        nest, grid, p = self.nest, self.nest.grid, len(self.moment)
        others, fine = np.split(coefficients, [-grid.mesh.size])
        boxes, surfaces = map(grid.box, range(len(grid))), nest.by_tile(nest.lift @ others[p:])
        calls = [
            (
                sums,
                Transfer.between(box, box.reaching(grid.ratio), grid.ratio),
                laid_on(grid.mesh, fine, box),
                surface,
                others[: p + nest.groups],
            )
            for sums, box, surface in zip(self.tiles, boxes, surfaces, strict=True)
        ]
        own, pulls, rest = zip(*self.shelf.run(_products, calls)[0], strict=True)
        product = self.outline.times(others)
        product[: p + nest.groups] += sum(rest)
        product[p:] += nest.total(pulls) @ nest.lift
        return np.r_[product, added_up(grid.mesh, map(Patch, map(grid.box, range(len(grid))), own))]
