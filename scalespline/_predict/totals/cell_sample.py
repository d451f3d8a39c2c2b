"""A sample of each zone's cells, for the parts of a total's variance that need pairs of cells.

A small zone keeps all its cells. In a large one, a cell's chance is in proportion to its share of
the error. Chances only fall as more cells are seen, so samples of parts of a grid can be merged.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from scalespline._basis.blocks import Inputs

_FEWEST, _MOST = 64, 2500  # in a zone
_CELLS, _PAIRS = 2**17, 2**25  # in all zones


def sample_size(totals: int) -> int:
    """For each of so many zones, counted once for each member of a mixture."""
    return max(min(_MOST, _CELLS // totals, math.isqrt(_PAIRS // totals)), _FEWEST)


@dataclass(frozen=True)
class CellSample:
    """`counts` and `masses` are by zone: its cells with any importance, and that importance's sum.

    `cells` has each kept cell's `zone`, `area`, `importance` and `lot`; the mean `eta` and the
    `variance` of its linear predictor; and that predictor's `weight` in the total. It stays
    while its lot is below its chance.
    """

    counts: np.ndarray
    masses: np.ndarray
    cells: dict[str, np.ndarray]
    inputs: Inputs

    def __getitem__(self, rows: np.ndarray) -> "CellSample":
        cells, inputs = (
            {k: v[rows] for k, v in each.items()} for each in (self.cells, self.inputs)
        )
        return replace(self, cells=cells, inputs=inputs)

    def _chances(self, size: int) -> np.ndarray:
        """They may exceed 1."""
        with np.errstate(divide="ignore", over="ignore"):
            factors = np.where(self.counts > size, size / self.masses, np.inf)
        with np.errstate(invalid="ignore"):  # no importance, no chance
            return self.cells["importance"] * factors[self.cells["zone"]]

    def thinned(self, size: int) -> "CellSample":
        return self[np.flatnonzero(self.cells["lot"] < self._chances(size))]

    def multiples(self, size: int) -> np.ndarray:
        """How many cells each stands for, in a sample of one zone. They give it its true mass."""
        chances, importance = self._chances(size), self.cells["importance"]
        multiples = 1 / np.minimum(chances, 1)
        if (drawn := chances < 1).any():
            rest = self.masses[self.cells["zone"][0]] - importance[~drawn].sum()
            multiples[drawn] *= rest / (multiples * importance)[drawn].sum()
        return multiples

    @classmethod
    def merged(
        cls, parts: Sequence["CellSample"], places: Sequence[np.ndarray], count: int
    ) -> "CellSample":
        zones = np.concatenate(places)
        cells = {k: np.concatenate([p.cells[k] for p in parts]) for k in parts[0].cells}
        pairs = zip(parts, places, strict=True)
        return cls(
            np.bincount(zones, np.concatenate([part.counts for part in parts]), count),
            np.bincount(zones, np.concatenate([part.masses for part in parts]), count),
            cells | {"zone": np.concatenate([own[part.cells["zone"]] for part, own in pairs])},
            {k: np.concatenate([p.inputs[k] for p in parts]) for k in parts[0].inputs},
        )
