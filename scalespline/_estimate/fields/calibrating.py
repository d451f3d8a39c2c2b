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
from scalespline._survey.row_source import RowSource, joined
from scalespline._survey.rows import Rows
from scalespline._terms.field.calibration import Calibration
from scalespline._terms.field.field_mesh import OpenMesh
from scalespline._terms.field.field_term import Field
from scalespline._terms.field.grain import lattice_of
from scalespline._terms.field.mesh import Mesh
from scalespline._terms.field.modulation import Modulation

_NODES_A_COEFFICIENT, _MOST_NODES = 4, 500_000
_WIDE_GAPS, _SIDE_A_GAP = 0.98, 3.0  # a quantile of distances, and a block's side in units of it
_BLOCKS_ACROSS = 8  # at the least


def _footprints(batches: Iterable[Rows], field: Field, choice: Choice | None) -> list[np.ndarray]:
    kept = (rows[~choice(rows)] if choice else rows for rows in batches)
    return [field.footprint(field.locate(rows.variables)) for rows in kept if len(rows)]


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

    def _cells(self, choice: Choice | None = None) -> np.ndarray:
        """Those that hold the rows which are not held out."""
        return np.vstack(self.source.fold(_footprints, joined, "holding out", self.field, choice))

    def _remoteness(self, cells: np.ndarray, nodes: np.ndarray) -> np.ndarray:
        embed = self.field.chart.embed
        tree = KDTree(embed(cells), balanced_tree=False, compact_nodes=False)
        return np.log1p(tree.query(embed(nodes), eps=0.05)[0] / self.field.fine.cell_size)

    def _held_errors(self, attempt: Attempt) -> HeldErrors:
        rest = self._cells(attempt.trial.choice)
        where = self.field.locate(attempt.trial.rows.variables)
        columns = self._raster.columns(where)
        remoteness, used = np.zeros(self._raster.size), np.unique(columns.indices)
        remoteness[used] = self._remoteness(rest, self._raster.centres()[used])
        cells = self.field.fine.blocks(where, 1)
        return HeldErrors(attempt.errors, *attempt.variances(), columns @ remoteness, cells)

    def _wide_side(self, cells: np.ndarray, remoteness: np.ndarray) -> float:
        """In cells: of blocks that are as wide as the survey's wider gaps."""
        hull = shapely.convex_hull(shapely.linestrings(cells))
        inside = remoteness[shapely.contains_xy(hull, *self._raster.centres().T)]
        gap = np.expm1(np.quantile(inside, _WIDE_GAPS)) if len(inside) else 0.0
        across = np.ptp(self.field.fine.blocks(cells, 1), axis=0).max()
        return float(min(_SIDE_A_GAP * gap, across / _BLOCKS_ACROSS))

    def calibration(
        self, attempts: list[Attempt], attempt_for: Callable[[Choice], Attempt | None]
    ) -> Calibration | None:
        """From any attempt on small blocks, and from one on blocks as wide as the survey's gaps.

        The first is taken out of its list, so that it can be freed before the second is made.
        """
        field = self.field
        parts = [self._held_errors(attempts.pop())] if attempts else []
        remoteness = self._remoteness(cells := self._cells(), self._raster.centres())
        side = max(self._wide_side(cells, remoteness), field.held_side)
        wanted = not parts or side > 3 * field.held_side
        if wanted and (attempt := attempt_for(WideBlocks(field, side))):
            parts.append(self._held_errors(attempt))
        if not parts:
            return None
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
