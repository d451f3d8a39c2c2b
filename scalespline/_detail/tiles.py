"""The survey's distinct locations, tile after tile."""

import functools
from dataclasses import dataclass
from typing import Any

import numpy as np

from scalespline._detail.tree import (
    EAST,
    NORTH,
    SOUTH,
    VALUE,
    WEIGHT,
    WEST,
    XX,
    XY,
    YY,
    X,
    Y,
    build_tree,
    location_nodes,
)
from scalespline._errors import ScalesplineError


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

    @property
    def spans_plane(self) -> bool:
        """False if the locations lie on one line."""
        root = build_tree(self.roots)[0]
        least, most = np.linalg.eigvalsh([[root[XX], root[XY]], [root[XY], root[YY]]])
        return bool(least > 1e-15 * most)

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
