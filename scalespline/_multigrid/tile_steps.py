"""One tile's part in conjugate gradients on A = Z'WZ + λ·Q.

A solution or a direction has its whole value at every node of the tile's box. A residual or a
product has only the part that the tile's own rows and penalty give, so neighbours' parts add up.
"""

from typing import NamedTuple

import numpy as np

from scalespline._multigrid.bands import REACH, SLOTS, scale_in_place, times
from scalespline._multigrid.boxes import Box, Patch, add_patches
from scalespline._multigrid.cycle import Cycle
from scalespline._multigrid.local_prior import LocalPrior, taper_on
from scalespline._multigrid.nest import TileSums
from scalespline._multigrid.roots import root_times
from scalespline._multigrid.tile_grid import TileGrid
from scalespline._multigrid.transfer import Transfer, add_multiple
from scalespline._terms.field.tiled_level import TiledLevel

_ROOT_DEGREE = 60


class Fine(NamedTuple):
    """The finest level, and its nλ."""

    grid: TileGrid
    level: TiledLevel
    penalty: float

    def prior(self, box: Box) -> LocalPrior:
        return LocalPrior.of(self.level, self.penalty, box)

    def matrix(self, box: Box, tiles: list[int], sums: list[TileSums]) -> np.ndarray:
        """A among the nodes of a box, from the sums of the tiles that meet it."""
        prior, pairs = self.prior(wider := box.grown(REACH, REACH)), zip(tiles, sums, strict=True)
        band = Patch(box, np.ascontiguousarray(Patch(wider, prior.band()).on(box)))
        add_patches(
            band,
            (Patch(self.grid.box(k), each.band[:, :SLOTS]) for k, each in pairs),
            self.grid.fold,
        )
        if not (kept := Patch(wider, prior.kept).on(box)).all():
            scale_in_place(band.values, 1.0 * kept)
        return band.values


class Pulls(NamedTuple):
    """What a product adds to the equations of the lattice above, and to those of the groups."""

    above: np.ndarray
    groups: np.ndarray


class Operator(NamedTuple):
    """A tile's own part of A, apart from its sums."""

    box: Box
    ratio: int
    fold: int
    prior: LocalPrior
    taper: np.ndarray | None

    @classmethod
    def of(cls, fine: Fine, tile: int) -> "Operator":
        grid, box = fine.grid, fine.grid.box(tile)
        return cls(box, grid.ratio, grid.fold, fine.prior(box), taper_on(fine.level, box))

    @property
    def transfer(self) -> Transfer:
        return Transfer.between(self.box, self.box.reaching(self.ratio), self.ratio)

    def masked(self, values: np.ndarray) -> np.ndarray:
        return values if self.taper is None else values * self.prior.kept

    def tapered(self, values: np.ndarray) -> np.ndarray:
        return values if self.taper is None else values * self.taper

    def of_rows(
        self, sums: TileSums, values: np.ndarray, outline: np.ndarray, groups: np.ndarray
    ) -> tuple[Pulls, np.ndarray]:
        """Z'W times the rows' fit. The pull on the lattice above leaves out that of the groups."""
        self.transfer.add_prolonged(outline, surface := values.copy())
        product = times(sums.band, surface)
        pulls = Pulls(self.transfer.restricted(product), sums.groups @ values.ravel())
        if sums.groups.nnz:
            product += (groups @ sums.groups).reshape(product.shape)
        return pulls, product


class Smoother(NamedTuple):
    window: Box
    shares: np.ndarray
    cycle: Cycle


class Iterate(NamedTuple):
    """`correction` is the smoother's answer to the residual, on the tile's window."""

    solution: np.ndarray
    residual: Patch
    correction: Patch | None = None


class Direction(NamedTuple):
    values: np.ndarray
    product: Patch


def _moved(start: np.ndarray, length: float, direction: np.ndarray) -> np.ndarray:
    moved = length * direction
    moved += start
    return moved


def prepare(
    fine: Fine, tile: int, tiles: list[int], sums: list[TileSums]
) -> tuple[None, tuple[Operator, Smoother]]:
    window = fine.grid.window(tile)
    bands = [Patch(window, fine.matrix(window, tiles, sums))]
    for _ in range(fine.grid.depth):
        box, band = bands[-1]
        bands.append(Patch(box.within(), Transfer.between(box, box.within(), 2).coarsened(band)))
    cycle = Cycle.of(bands, 1 / (bands[0].values[:, 0].mean() or 1.0))
    return None, (Operator.of(fine, tile), Smoother(window, fine.grid.shares(tile), cycle))


def _begun(own: Operator, right: np.ndarray) -> tuple[np.ndarray, Iterate]:
    """With the shadow's right-hand side."""
    right = own.masked(right)
    iterate = Iterate(np.zeros(right.shape), Patch(own.box, right))
    return own.transfer.restricted(own.tapered(right)), iterate


def begin_with_columns(
    prepared: tuple[Operator, Smoother], sums: TileSums, mixture: np.ndarray
) -> tuple[np.ndarray, Iterate]:
    """The right-hand side is Z'W[X, y]·mixture."""
    return _begun(prepared[0], mixture @ sums.band[:, SLOTS:])


def begin_with_entries(
    prepared: tuple[Operator, Smoother], _: TileSums, entries: tuple[np.ndarray, ...]
) -> tuple[np.ndarray, Iterate]:
    own, (i, j, values) = prepared[0], entries
    right = np.zeros(own.box.shape)
    np.add.at(right, (i - own.box.lines.start, j - own.box.columns.start), values)
    return _begun(own, right)


def begin_with_noise(
    prepared: tuple[Operator, Smoother], sums: TileSums, given: tuple[np.ndarray, np.ndarray, int]
) -> tuple[np.ndarray, Iterate]:
    """The solution is then a draw of the finest level's errors, given the others' errors."""
    own, (outline, groups, seed) = prepared[0], given
    generator, shape = np.random.default_rng(seed), own.box.shape
    bounds = np.maximum(times(sums.band, np.ones(shape)), 0)  # No entry of Z'WZ is negative.
    noise = generator.standard_normal(shape)
    right = root_times(lambda each: times(sums.band, each), bounds, noise, _ROOT_DEGREE)
    right += own.prior.noise(generator) - own.of_rows(sums, np.zeros(shape), outline, groups)[1]
    return _begun(own, right)


def turn(
    prepared: tuple[Operator, Smoother],
    sums: TileSums,
    iterate: Iterate,
    around: list[Iterate],
    last: Direction | None,
    carried: float,
    coarse: tuple[np.ndarray, np.ndarray, np.ndarray],
) -> tuple[tuple[float, float, Pulls], Direction]:
    """The next direction p, with p'·residual and p'Ap. It carries on a multiple of the `last`.

    `coarse` is the shadow's correction, and the direction of the outline and of the groups.
    """
    own, (shadow, outline, groups) = prepared[0], coarse
    values = own.transfer.prolonged(shadow)
    if own.taper is not None:
        values *= own.taper
    add_patches(Patch(own.box, values), (k.correction for k in around if k.correction), own.fold)
    if carried and last is not None:
        add_multiple(values.ravel(), carried, last.values.ravel())
    pulls, product = own.of_rows(sums, values, outline, groups)
    own.prior.add_times(values, product)
    slope, curvature = np.vdot(values, iterate.residual.values), np.vdot(values, product)
    return (slope, curvature, pulls), Direction(values, Patch(own.box, product))


def advance(
    prepared: tuple[Operator, Smoother],
    iterate: Iterate,
    direction: Direction,
    around: list[Iterate],
    directions: list[Direction],
    length: float,
) -> tuple[tuple[float, np.ndarray], Iterate]:
    """Take a step and smooth its residual r. Also r'·correction, and the shadow's residual."""
    own, (window, shares, cycle) = prepared
    residual = _moved(iterate.residual.values, -length, direction.product.values)
    solution = _moved(iterate.solution, length, direction.values)
    whole = Patch(window, np.zeros(window.shape))
    others = [k for k, each in enumerate(around) if each.residual.box != own.box]
    add_patches(whole, (directions[k].product for k in others), own.fold, -length)
    add_patches(whole, (Patch(own.box, residual), *(around[k].residual for k in others)), own.fold)
    gain, correction = cycle.solve(whole.values, shares)
    moved = Iterate(solution, Patch(own.box, residual), Patch(window, correction))
    return (gain, own.transfer.restricted(own.tapered(residual))), moved


def inner_products(sums: TileSums, iterates: list[Iterate]) -> tuple[list[np.ndarray], None]:
    """Of the solutions with Z'W[X, y], and with the residuals."""
    right = [np.einsum("ij,ikj->k", each.solution, sums.band[:, SLOTS:]) for each in iterates]
    left = [[np.vdot(a.solution, b.residual.values) for b in iterates] for a in iterates]
    return [np.array(right), np.array(left)], None


def mixed(iterates: list[Iterate], mixture: np.ndarray) -> tuple[None, np.ndarray]:
    return None, np.tensordot(mixture, [each.solution for each in iterates], 1)
