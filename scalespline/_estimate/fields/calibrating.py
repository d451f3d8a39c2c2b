"""Check a field's intervals on rows that are held out at several distances from the others."""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import shapely
from scipy.spatial import KDTree

from scalespline._estimate.fields.trial import Attempt, Choice
from scalespline._estimate.scores.distance_bands import DistanceCurve, HeldErrors
from scalespline._passes.row_source import RowSource, joined
from scalespline._passes.rows import Rows
from scalespline._terms.field.calibration import Calibration
from scalespline._terms.field.field_mesh import OpenMesh
from scalespline._terms.field.field_term import Field
from scalespline._terms.field.grain import lattice_of
from scalespline._terms.field.mesh import Mesh
from scalespline._terms.field.modulation import Modulation

_NODES_A_COEFFICIENT, _MOST_NODES = 4, 500_000
_WIDE_GAPS, _SIDE_A_GAP = 0.98, 3.0  # a quantile of distances, and a block's side in units of it
_BLOCKS_ACROSS = 8  # at the least


def _footprints(batches: Iterable[Rows], field: Field, choice: Choice) -> list[list[np.ndarray]]:
    """Of the rows that are held out, and of the rest."""
    found = []
    for rows in batches:
        where, held = field.locate(rows.variables), choice(rows)
        found.append([field.footprint(where[k]) if k.any() else where[k] for k in (held, ~held)])
    return found


def raster_for(field: Field) -> OpenMesh:
    """A mesh on which distances from the data can be told apart."""
    if (fine := lattice_of(field.fine)) is None:
        return field.fine.windows
    nodes = min(_NODES_A_COEFFICIENT * fine.size, _MOST_NODES)
    ratio = math.ceil(math.sqrt(math.prod(fine.shape) / nodes))
    width, height = (count // ratio + 3 for count in fine.shape)
    return Mesh(fine.origin, fine.step * ratio, fine.ground * ratio, (width, height), 2)


@dataclass(frozen=True)
class WideBlocks:
    """It holds out a seventh of the blocks of one `side`, and a tenth of some smaller ones."""

    field: Field
    side: float

    def __call__(self, rows: Rows) -> np.ndarray:
        where, mesh = self.field.locate(rows.variables), self.field.fine
        smaller = math.sqrt(self.side * self.field.held_side)
        wide = mesh.blocks(where, self.side) @ [1, 3] % 7 == 0
        return wide | (mesh.blocks(where, smaller) @ [3, 1] % 10 == 5)


@dataclass(frozen=True)
class Calibrator:
    field: Field
    source: RowSource

    @cached_property
    def _raster(self) -> OpenMesh:
        return raster_for(self.field)

    def _cells(self, choice: Choice) -> list[np.ndarray]:
        parts = self.source.fold(_footprints, joined, "holding out", self.field, choice)
        return [np.vstack(each) for each in zip(*parts, strict=True)]

    def _remoteness(self, cells: np.ndarray, nodes: np.ndarray) -> np.ndarray:
        embed = self.field.chart.embed
        tree = KDTree(embed(cells), balanced_tree=False, compact_nodes=False)
        return np.log1p(tree.query(embed(nodes), eps=0.05)[0] / self.field.fine.cell_size)

    def _held_errors(self, attempt: Attempt, rest: np.ndarray, side: float) -> HeldErrors:
        where = self.field.locate(attempt.trial.rows.variables)
        columns = self._raster.columns(where)
        remoteness, used = np.zeros(self._raster.size), np.unique(columns.indices)
        remoteness[used] = self._remoteness(rest, self._raster.centres()[used])
        groups = self.field.fine.blocks(where, side) @ [1, 2.0**26]
        return HeldErrors(attempt.errors, *attempt.variances(), columns @ remoteness, groups)

    def _wide_side(self, cells: np.ndarray, remoteness: np.ndarray) -> float:
        """In cells: of blocks that are as wide as the survey's wider gaps."""
        hull = shapely.convex_hull(shapely.linestrings(cells))
        inside = remoteness[shapely.contains_xy(hull, *self._raster.centres().T)]
        gap = np.expm1(np.quantile(inside, _WIDE_GAPS)) if len(inside) else 0.0
        across = np.ptp(self.field.fine.blocks(cells, 1), axis=0).max()
        return float(min(_SIDE_A_GAP * gap, across / _BLOCKS_ACROSS))

    def calibration(
        self, attempts: list[Attempt], attempt_for: Callable[[Choice], Attempt | None]
    ) -> Calibration:
        """From an attempt on small blocks, and one on wide blocks if the survey has wide gaps.

        The first is taken out of its list, so that it can be freed before the second is made.
        """
        field = self.field
        held, rest = self._cells(attempts[0].trial.choice)
        parts = [self._held_errors(attempts.pop(), rest, field.held_side)]
        remoteness = self._remoteness(cells := np.vstack([held, rest]), self._raster.centres())
        side = self._wide_side(cells, remoteness)
        if side > 3 * field.held_side and (attempt := attempt_for(WideBlocks(field, side))):
            parts.append(self._held_errors(attempt, self._cells(attempt.trial.choice)[1], side / 2))
        curve = DistanceCurve.of(HeldErrors(*map(np.concatenate, zip(*parts, strict=True))))
        bands = {
            "distance": np.expm1(curve.remoteness) * field.fine.cell_size,
            "factor": np.exp(curve.logs),
            "before": curve.before,
            "after": curve.after,
        }
        if not curve.logs.any():
            return Calibration(bands=bands)
        relative = Modulation(self._raster, curve.at(remoteness) - curve.logs[-1])
        return Calibration(relative, math.exp(curve.logs[-1]), curve.noise, bands)
