"""Polygons as a mask, for positions in any CRS."""

import os
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import shapely
import xarray as xr

from scalespline._data.objects import open_objects
from scalespline._data.places.crs import as_crs, same_crs
from scalespline._data.places.position import transform
from scalespline._errors import Notice, warn
from scalespline._terms.domain import Domain, checked_polygon, repeated_in_longitude

_SIDE = 1024


@dataclass(frozen=True)
class PolygonMask:
    """Positions are taken to the polygons' own CRS, in which their sides are straight."""

    domain: Domain
    crs: str | None

    @classmethod
    def of(cls, given: Any, storage_options: Mapping[str, Any] | None = None) -> "PolygonMask":
        """From a shapely polygon, a GeoDataFrame or a path."""
        shapes = open_objects({"": given}, storage_options, None)[""]
        shape, crs = checked_polygon(shapes, "The mask"), getattr(shapes, "crs", None)
        if crs is not None and crs.is_geographic:
            shape = repeated_in_longitude(shape)
        return cls(Domain("the map", "mask", ("x", "y"), shape), crs and crs.to_wkt())

    def check_crs(self, crs: Any) -> None:
        if self.crs and crs is None:
            cause = (
                "The model has no CRS, so its positions are taken to be in that of the mask, "
                f"{as_crs(self.crs).name}."
            )
            warn(Notice("mask_crs_assumed", cause, "Give the fit crs= (--crs)."))

    def covers(self, x: np.ndarray, y: np.ndarray, crs: str | None) -> np.ndarray:
        """Whether each position, which is in `crs`, lies in a polygon or on its edge."""
        shape = np.broadcast_shapes(x.shape, y.shape)
        x, y = (np.broadcast_to(each, shape).astype(float).ravel() for each in (x, y))
        if self.crs and crs and not same_crs(crs, self.crs):
            x, y = transform(crs, self.crs, x, y)
        return (np.isfinite(x + y) & ~self.domain.excludes({"x": x, "y": y})).reshape(shape)

    def over(self, x: xr.Variable, y: xr.Variable, crs: str | None) -> xr.Variable:
        """A lazy mask, from a grid's two position variables."""
        self.check_crs(crs)
        lazy = (each.to_base_variable().chunk(dict.fromkeys(each.dims, _SIDE)) for each in (x, y))
        return xr.apply_ufunc(
            self.covers, *lazy, kwargs={"crs": crs}, dask="parallelized", output_dtypes=[bool]
        )

    def __dask_tokenize__(self) -> Any:
        return shapely.to_wkb(self.domain.shape), self.crs


def is_polygonal(mask: Any) -> bool:
    """Whether a mask is given as polygons. Text alone is the name of a grid's variable."""
    known = isinstance(mask, shapely.Geometry | os.PathLike)
    return known or hasattr(type(mask), "total_bounds")
