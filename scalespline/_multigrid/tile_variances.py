"""One tile's part in the covariance of the finest level, given all other coefficients."""

from typing import NamedTuple

import numpy as np
from scipy import ndimage

from scalespline._compiled import compiled
from scalespline._multigrid.bands import SLOTS, product_diagonal, scale_in_place
from scalespline._multigrid.boxes import Box, Patch, assembled
from scalespline._multigrid.nest import TileSums
from scalespline._multigrid.telescope import Windows, add_wider_errors
from scalespline._multigrid.tile_steps import Fine
from scalespline._multigrid.transfer import Transfer
from scalespline._terms.field.mesh_loops import quadratics

WINDOW_REACH = 40  # cells beyond a tile, within which its windows lie
_DRAFT_MARGIN = 2  # enough for the edf among rows
_WEAK = 0.03  # edf a node, below which correlations outreach the finest windows


def _pooled(fine: Fine, tile: int, values: np.ndarray) -> Patch:
    """On the mesh over which the level's roughness varies."""
    mesh, box = fine.level.mesh, fine.grid.box(tile)
    ratio = round(mesh.windows.step[0] / mesh.step[0])
    return Patch(
        above := box.reaching(ratio), Transfer.between(box, above, ratio).restricted(values)
    )


class Measured(NamedTuple):
    """A tile's pooled edf, its part in log|A| − log|λ·Q|, and whether it has `weak` places."""

    edf: Patch
    log_determinant: float
    weak: bool


class Local(NamedTuple):
    """The covariance that the finest windows give, and marks where that is not the whole."""

    covariance: Patch
    weak: Patch


def measure(
    fine: Fine, tile: int, tiles: list[int], sums: list[TileSums], draft: bool
) -> tuple[Measured, Local]:
    box, core = fine.grid.box(tile), fine.grid.core(tile)
    windows = Windows.over(box, 0)
    windows = windows._replace(margin=_DRAFT_MARGIN) if draft else windows
    band = fine.matrix(windows.box, tiles, sums)
    kept = Patch(windows.box, band[:, 0]).on(box) > 0
    inverse = windows.inverses(band, windows.holding(Patch(box, kept)))
    edf = product_diagonal(inverse.values, sums[tiles.index(tile)].band, *_corner(inverse.box, box))
    pivots, own = inverse.on(core)[:, SLOTS], edf[1:-1, 1:-1]
    logs = np.log(np.where(pivots > 0, pivots, 1)) - fine.prior(core).log_diagonals()
    weak = ndimage.uniform_filter(own, 7) < _WEAK
    # Where rows are weak, the level acts as a thin plate, whose part is twice its edf.
    determinant = np.where(weak | (pivots <= 0), 2 * own, logs).sum()
    weak = ndimage.maximum_filter(np.pad(weak, 1), 7) & kept
    covariance = Patch(inverse.box, inverse.values[:, :SLOTS].astype(np.float32))
    measured = Measured(_pooled(fine, tile, edf), float(determinant), bool(weak.any()))
    return measured, Local(covariance, Patch(box, weak))


def _corner(outer: Box, inner: Box) -> tuple[int, ...]:
    return tuple(each.start for each in outer.slices(inner))


def energies(fine: Fine, tile: int, solution: np.ndarray) -> tuple[Patch, None]:
    """The pooled terms of β'·λQ·β."""
    return _pooled(fine, tile, solution * fine.prior(fine.grid.box(tile)).times(solution)), None


def coarser_matrices(fine: Fine, tile: int, sums: TileSums) -> tuple[None, list[Patch]]:
    """The tile's own part of A, on each lattice between the finest and the lattice above."""
    prior = fine.prior(box := fine.grid.box(tile))
    band = prior.band()
    band += sums.band[:, :SLOTS]
    scale_in_place(band, 1.0 * prior.kept)
    ladder = []
    for _ in range(fine.grid.depth_of_gaps):
        band, box = Transfer.between(box, box.reaching(2), 2).coarsened(band), box.reaching(2)
        ladder.append(Patch(box, band))
    return None, ladder


def widen(fine: Fine, local: Local, ladders: list[list[Patch]]) -> tuple[None, Local]:
    """From the finest windows' covariance to the whole."""

    def matrix_on(box: Box, depth: int) -> np.ndarray:
        return assembled(box, (each[depth - 1] for each in ladders), fine.grid.fold >> depth)

    covariance = Patch(local.covariance.box, local.covariance.values.copy())
    add_wider_errors(covariance, local.weak, matrix_on, fine.grid.depth_of_gaps)
    return None, local._replace(covariance=covariance)


@compiled
def forms_of_rows(
    band: np.ndarray, starts: np.ndarray, i: np.ndarray, j: np.ndarray, values: np.ndarray
) -> np.ndarray:
    """z'·band·z for sparse rows z, whose entries lie at neighbouring nodes (i, j)."""
    out = np.zeros(len(starts) - 1)
    for row in range(len(out)):
        for a in range(starts[row], starts[row + 1]):
            for b in range(starts[row], starts[row + 1]):
                slot = 5 * (i[b] - i[a]) + j[b] - j[a]
                if slot >= 0:
                    out[row] += (2 if slot else 1) * values[a] * values[b] * band[i[a], slot, j[a]]
    return out


@compiled
def forms_at_points(band: np.ndarray, u: np.ndarray, v: np.ndarray) -> np.ndarray:
    """The same for the B-splines at positions in cells from the band's corner."""
    out, z = np.empty(len(u)), np.empty(9)
    for row in range(len(u)):
        i, j, total = np.uint64(u[row]), np.uint64(v[row]), 0.0
        along, across = quadratics(u[row] - i), quadratics(v[row] - j)
        for a in range(9):
            z[a] = along[a // 3] * across[a % 3]
        for a in range(9):
            line, column = i + np.uint64(a // 3), j + np.uint64(a % 3)
            own = z[a] * band[line, 0, column] / 2
            for b in range(9):
                if b > a:
                    own += (
                        z[b] * band[line, np.uint64(5 * (b // 3 - a // 3) + b % 3 - a % 3), column]
                    )
            total += z[a] * own
        out[row] = 2 * total
    return out
