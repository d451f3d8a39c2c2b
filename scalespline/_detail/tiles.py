"""The survey's distinct locations, tile after tile."""

import functools
from dataclasses import dataclass
from typing import Any

import numpy as np

from scalespline._detail.tree import (
    EAST,
    NORTH,
    SOUTH,
    WEIGHT,
    WEST,
    XX,
    XY,
    YY,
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
        # zarr reads a missing chunk as zeros.
        if len(rows) < stop - start or not (rows[:, WEIGHT] > 0).all():
            raise ScalesplineError("The model's stored rows are damaged or gone. Fit it again.")
        return rows
