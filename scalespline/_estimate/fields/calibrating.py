"""Check a field's intervals on rows that are held out at several distances from the others."""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import shapely
from scipy.spatial import KDTree

from scalespline._estimate.fields.trial import Attempt, Choice, Trial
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

    def _held_errors(self, trial: Trial, attempt: Attempt) -> HeldErrors:
        rest, where = self._cells(trial.choice), self.field.locate(trial.rows.variables)
        columns = self._raster.columns(where)
        remoteness, used = np.zeros(self._raster.size), np.unique(columns.indices)
        remoteness[used] = self._remoteness(rest, self._raster.centres()[used])
        (own, noise), cells = attempt.variances, self.field.fine.blocks(where, 1)
        return HeldErrors(attempt.errors, own, noise, columns @ remoteness, cells)

    @cached_property
    def _survey(self) -> tuple[np.ndarray, np.ndarray]:
        """The cells that hold rows, and the remoteness of the raster's nodes from them."""
        cells = self._cells()
        return cells, self._remoteness(cells, self._raster.centres())

    def choices(self, small: Callable[[Rows], np.ndarray] | None) -> list[Choice]:
        """Any `small` blocks, with blocks as wide as the survey's wider gaps; and then without.

        One trial serves all distances, since each costs as much as a step of the search.
        """
        cells, remoteness = self._survey
        hull = shapely.convex_hull(shapely.linestrings(cells))
        inside = remoteness[shapely.contains_xy(hull, *self._raster.centres().T)]
        gap = np.expm1(np.quantile(inside, _WIDE_GAPS)) if len(inside) else 0.0
        across = np.ptp(self.field.fine.blocks(cells, 1), axis=0).max()
        side = float(min(_SIDE_A_GAP * gap, across / _BLOCKS_ACROSS))
        if small is None:
            return [Choice(self.field, None, max(side, self.field.held_side))]
        sides = [side, 0.0] if side > 3 * self.field.held_side else [0.0]
        return [Choice(self.field, small, each) for each in sides]

    def calibration(self, trial: Trial, attempt: Attempt) -> Calibration:
        curve = DistanceCurve.of(self._held_errors(trial, attempt))
        bands = {
            "distance": np.expm1(curve.remoteness) * self.field.fine.cell_size,
            "factor": np.exp(curve.logs),
            "before": curve.before,
            "after": curve.after,
        }
        if not curve.logs.any():
            return Calibration(bands=bands)
        relative = Modulation(self._raster, curve.at(self._survey[1]) - curve.logs[-1])
        return Calibration(relative, math.exp(curve.logs[-1]), curve.noise, bands)
