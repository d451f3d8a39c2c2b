"""The empty collar round a raster, as against the holes within it."""

import math
from dataclasses import dataclass
from typing import Any

import dask.array as da
import numpy as np
import shapely
import xarray as xr
from scipy import ndimage

_OVERVIEW = 2048  # cells along a side of the copy of a raster in which its holes are measured
_MEANS = 5  # The gaps that a survey spans reach this many mean distances from its data.


@dataclass(frozen=True)
class EmptyCells:
    """On an overview, each of whose cells stands for `stride` × `stride` of the raster's."""

    holes: np.ndarray
    collar: np.ndarray
    stride: int

    @classmethod
    def of(cls, raster: xr.DataArray) -> "EmptyCells":
        stride = math.ceil(max(raster.shape) / _OVERVIEW)
        empty = ~np.isfinite(raster[::stride, ::stride].values)
        collar = _collar(empty) if empty.any() and not empty.all() else np.zeros_like(empty)
        if stride > 1:  # The collar's true edge lies somewhere in the next cell.
            collar = ndimage.binary_dilation(collar, np.ones((3, 3)))
        return cls(empty & ~collar, collar, stride)

    def hole_depth(self) -> float:
        """The mean distance from a hole's cell to the data, in the raster's cells."""
        if not self.holes.any():
            return 1.0
        depth = ndimage.distance_transform_edt(self.holes | self.collar)[self.holes].mean()
        return float((depth - 1) * self.stride + 1)

    def mapped(self, raster: xr.DataArray) -> da.Array:
        """Whether each of the raster's cells has a value or lies in a hole."""

        def in_block(values: np.ndarray, block_info: Any = None) -> np.ndarray:
            ranges = (np.arange(*ends) // self.stride for ends in block_info[0]["array-location"])
            return np.isfinite(values) | ~self.collar[np.ix_(*ranges)]

        return raster.data.map_blocks(in_block, meta=np.empty((0, 0), bool))


def _collar(empty: np.ndarray) -> np.ndarray:
    """The cells outside the convex hull of the data, with the bays that open onto them.

    A bay is wider than the usual gaps, so stripes and the lanes between tracks are still holes.
    """
    rows = np.flatnonzero(~empty.all(axis=1))
    firsts = empty[rows].argmin(axis=1)
    lasts = empty.shape[1] - 1 - empty[rows, ::-1].argmin(axis=1)
    ends = shapely.multipoints(np.column_stack([np.r_[rows, rows], np.r_[firsts, lasts]]))
    hull = shapely.buffer(shapely.convex_hull(ends), 0.01)
    outside = empty.copy()
    outside[empty] = ~shapely.contains_xy(hull, *np.nonzero(empty))
    if not outside.any():
        return outside
    distances = ndimage.distance_transform_edt(empty)
    within, reach = distances[~outside], 2.0
    while (wider := _MEANS * within[within <= reach].mean()) > reach:
        reach = wider
    far = distances > reach
    wide = empty & (ndimage.distance_transform_edt(~far) <= reach + 1) if far.any() else far
    return ndimage.binary_propagation(outside, mask=outside | wide)
