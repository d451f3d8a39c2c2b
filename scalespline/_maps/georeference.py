"""A grid's CRS and horizontal axes, in the conventions of CF and GDAL."""

import contextlib

import numpy as np
import pyproj
import xarray as xr

from scalespline._data.places.cf_position import declared_crs as crs_of
from scalespline._data.places.cf_position import positions_of
from scalespline._data.places.crs import as_crs, horizontal

__all__ = [
    "GRID_MAPPING",
    "as_crs",
    "crs_of",
    "georeferenced",
    "geotransform",
    "horizontal_axes",
    "map_axes",
    "regular_step",
]

GRID_MAPPING = "spatial_ref"


def horizontal_axes(grid: xr.Dataset) -> tuple[str, str] | None:
    """The x and y coordinates, by their CF attributes or else their usual names."""
    pairs = [each.names for each in positions_of(grid) if set(each.names) <= set(grid.coords)]
    return max(pairs, key=lambda names: set(names) <= set(grid.dims), default=None)


def map_axes(
    grid: xr.Dataset, read: tuple[str, str] | None, model_crs: str | None
) -> tuple[tuple[str, str] | None, pyproj.CRS | None]:
    """The axes and CRS of a map whose positions are read from these variables of the grid.

    A projected grid keeps its own, even where its longitudes and latitudes are what is read.
    """
    if read is None:
        return None, None
    dims = {dim for name in read for dim in grid[name].dims}
    for each in positions_of(grid, read):
        spanned = {dim for name in each.names for dim in grid[name].dims}
        if set(each.names) == set(read):
            return read, each.system(model_crs)
        if each.crs and spanned == dims:
            return each.names, each.system()
    return read, as_crs(model_crs) if model_crs else None


def regular_step(axis: xr.DataArray) -> float | None:
    """The signed distance between cell centres, if it is constant. One cell may state its own."""
    values = np.asarray(axis.values)
    if values.ndim != 1 or values.dtype.kind not in "fiu":
        return None
    if len(values) < 2:
        return axis.attrs.get("step")
    step = (float(values[-1]) - float(values[0])) / (len(values) - 1)
    slack = 0.01 * abs(step) + 2 * float(np.spacing(np.abs(values).max()))
    even = step and np.abs(values - values[0] - step * np.arange(len(values))).max() < slack
    return step if even else None


def geotransform(x: xr.DataArray, y: xr.DataArray) -> tuple[float, ...] | None:
    """GDAL's six numbers, from the outer corner of the first cell."""
    dx, dy = regular_step(x), regular_step(y)
    if x.size == 1 and dy and not dx:
        dx = abs(dy)
    if y.size == 1 and dx and not dy:
        dy = -abs(dx)
    if not dx or not dy or x.ndim != 1 or y.ndim != 1:
        return None
    return float(x[0]) - dx / 2, dx, 0.0, float(y[0]) - dy / 2, 0.0, dy


def _axis_attributes(crs: pyproj.CRS) -> list[dict[str, str]]:
    """pyproj's own leave out some units, and describe no axes for some kinds of CRS."""
    plain = horizontal(crs)
    unit = plain.axis_info[0]
    if not plain.is_geographic:
        size = unit.unit_conversion_factor
        units = "metre" if size == 1 else "km" if size == 1000 else f"{size!r} metre"
        names = [("projection_x_coordinate", "Easting"), ("projection_y_coordinate", "Northing")]
        return [
            {"axis": axis, "standard_name": standard, "long_name": long, "units": units}
            for axis, (standard, long) in zip("XY", names, strict=True)
        ]
    radians = {"units": "radian"} if unit.unit_name == "radian" else {}
    return [each | radians for each in plain.cs_to_cf()]


def georeferenced(
    grid: xr.Dataset, axes: tuple[str, str] | None, crs: pyproj.CRS | None
) -> xr.Dataset:
    """With CF attributes on the axes, and the CRS as a grid mapping coordinate."""
    described = {}
    if crs is not None:
        described = {each.get("axis"): each for each in _axis_attributes(crs)}
    for name, each in grid.coords.items():
        if axes and name not in axes and each.attrs.get("axis") in ("X", "Y"):  # an earlier guess
            grid = grid.assign_coords({name: each.variable.copy()})
            grid[name].attrs = {}
    for name, axis in zip(axes or (), "XY", strict=False):
        if name in grid.coords:
            grid = grid.assign_coords(
                {name: grid[name].assign_attrs(described.get(axis, {"axis": axis})).variable}
            )
    if crs is None:
        return grid
    attrs = {"crs_wkt": crs.to_wkt(), "spatial_ref": crs.to_wkt()}
    with contextlib.suppress(KeyError):  # pyproj needs even the optional terms of a PROJ string
        attrs |= crs.to_cf()
    if (
        axes
        and set(axes) <= set(grid.coords)
        and (numbers := geotransform(grid[axes[0]], grid[axes[1]]))
    ):
        attrs["GeoTransform"] = " ".join(map(repr, numbers))
    return grid.assign_coords({GRID_MAPPING: xr.Variable((), 0, attrs)})
