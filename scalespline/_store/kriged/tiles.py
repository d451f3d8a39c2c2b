"""The survey's distinct locations, tile after tile."""

import functools
from dataclasses import dataclass
from typing import Any

import numpy as np

from scalespline._errors import ScalesplineError
from scalespline._store.kriged.tree import (
    EAST,
    NORTH,
    SOUTH,
    VALUE,
    WEIGHT,
    WEST,
    X,
    Y,
    location_nodes,
)


@dataclass(frozen=True, eq=False)
class Tiles:
    """A small index in memory, and the locations wherever they are kept."""

    locations: Any  # gives rows for a slice: a numpy array, a zarr array or scratch files
    starts: np.ndarray  # each tile's first row, then the total
    roots: np.ndarray  # the node that averages each tile
    digest: str  # of all the locations

    @functools.cached_property
    def box(self) -> tuple[float, float, float, float]:
        """West, south, east, north."""
        west, south = self.roots[:, [WEST, SOUTH]].min(axis=0).tolist()
        east, north = self.roots[:, [EAST, NORTH]].max(axis=0).tolist()
        return west, south, east, north

    @property
    def extent(self) -> float:
        """The longer side of the box."""
        west, south, east, north = self.box
        return max(east - west, north - south)

    def read(self, tile: int) -> np.ndarray:
        """One tile's locations, as nodes."""
        return location_nodes(self.rows(int(self.starts[tile]), int(self.starts[tile + 1])))

    def rows(self, start: int, stop: int) -> np.ndarray:
        """Some locations, as stored."""
        rows: np.ndarray = self.locations[start:stop]
        # zarr reads a missing chunk as zeros, and a replaced store as if nothing had happened.
        whole = len(rows) == stop - start and (rows[:, WEIGHT] > 0).all()
        if not (whole and self._match_roots(rows, start, stop)):
            raise ScalesplineError(
                "The model's stored rows are damaged, replaced or gone. Load or fit it again."
            )
        return rows

    def _match_roots(self, rows: np.ndarray, start: int, stop: int) -> bool:
        """Whether each tile that the rows hold whole has the average that the index gives."""
        for tile in np.flatnonzero((self.starts[:-1] >= start) & (self.starts[1:] <= stop)):
            own = rows[self.starts[tile] - start : self.starts[tile + 1] - start]
            values = own[:, [X, Y, VALUE]]
            gap = np.average(values, 0, own[:, WEIGHT]) - self.roots[tile, [X, Y, VALUE]]
            if not (np.abs(gap) <= 1e-11 * np.abs(values).max(axis=0)).all():
                return False
        return True
