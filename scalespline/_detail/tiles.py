"""The survey's distinct locations, tile after tile."""

import functools
from dataclasses import dataclass
from typing import Any

import numpy as np

from scalespline._detail.tree import EAST, NORTH, SOUTH, WEST, location_nodes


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
        return location_nodes(self.locations[int(self.starts[tile]) : int(self.starts[tile + 1])])
