"""The areas of a grid's cells, as a product of one factor for each axis."""

from typing import Any

import numpy as np
import xarray as xr

from scalespline._data.places.crs import horizontal
from scalespline._errors import ScalesplineError
from scalespline._maps.georeference import regular_step

REMEDY = "Give area= a number or a variable; area=1 sums the cells."


def _limits(grid: xr.Dataset, name: str, period: float | None) -> np.ndarray:
    """(2, n): the CF bounds of an axis's cells, or else the points midway between centres."""
    axis = grid[name]
    bounds = grid.variables.get(axis.attrs.get("bounds", axis.encoding.get("bounds")))
    if bounds is not None and bounds.shape == (axis.size, 2):
        limits = np.asarray(bounds.values, float).T
        whole_turn = period and np.abs(limits[1] - limits[0]).min() >= period
        return np.unwrap(limits, period=period, axis=0) if period and not whole_turn else limits
    centres = np.asarray(axis.values, float)
    centres = np.unwrap(centres, period=period) if period else centres
    # A regular step is free of the rounding of float32 coordinates.
    if step := regular_step(axis):
        return centres[0] + step * (np.arange(len(centres)) + np.array([[-0.5], [0.5]]))
    gaps = np.diff(centres)
    if not len(gaps) or not ((gaps > 0).all() or (gaps < 0).all()):
        cause = "is not in order" if len(gaps) else "has one value"
        raise ScalesplineError(f"The grid's cells have no size, since {name} {cause}. {REMEDY}")
    return np.array([centres - np.r_[gaps[0], gaps] / 2, centres + np.r_[gaps, gaps[-1]] / 2])


def box_of_cells(grid: xr.Dataset, axes: tuple[str, ...], crs: Any) -> list[float] | None:
    """The outer edges, west, south, east and north. None if the cells have no size."""
    if any(grid[name].ndim != 1 for name in axes):
        return None
    try:
        x = _limits(grid, axes[0], 360 if crs is not None and crs.is_geographic else None)
        y = _limits(grid, axes[1], None)
    except ScalesplineError:
        return None
    return [x.min(), y.min(), x.max(), y.max()]


def _area_from_equator(latitude: np.ndarray, major: float, minor: float) -> np.ndarray:
    """On an ellipsoid, for each radian of longitude."""
    sine, e = np.sin(latitude.clip(-np.pi / 2, np.pi / 2)), np.sqrt(1 - (minor / major) ** 2)
    return minor**2 / 2 * (sine / (1 - (e * sine) ** 2) + (np.arctanh(e * sine) / e if e else sine))


def area_factors(grid: xr.Dataset, axes: tuple[str, ...], crs: Any) -> list[xr.Variable]:
    """In square metres under a geographic CRS, and otherwise in the axes' own units."""
    dims = [grid[name].dims for name in axes]
    if not axes or any(len(each) != 1 for each in dims) or len(set(dims)) < len(dims):
        raise ScalesplineError(f"The grid has no x and y axes to give its cells' areas. {REMEDY}")
    if crs is None or not crs.is_geographic:
        sizes = [np.diff(_limits(grid, name, None), axis=0)[0] for name in axes]
    else:
        radians, globe = horizontal(crs).axis_info[0].unit_conversion_factor, crs.ellipsoid
        longitudes = radians * _limits(grid, axes[0], 2 * np.pi / radians)
        latitudes = radians * _limits(grid, axes[1], None)
        bands = _area_from_equator(latitudes, globe.semi_major_metre, globe.semi_minor_metre)
        sizes = [each[1] - each[0] for each in (longitudes, bands)]
    return [xr.Variable(each, np.abs(size)) for each, size in zip(dims, sizes, strict=True)]
