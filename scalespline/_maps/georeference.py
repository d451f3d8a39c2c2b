"""A grid's CRS and horizontal axes, in the conventions of CF and GDAL."""

from typing import Any

import numpy as np
import pyproj
import xarray as xr

from scalespline._errors import ScalesplineError

GRID_MAPPING = "spatial_ref"
_NAMES = {
    "X": ("x", "lon", "long", "longitude", "easting", "east", "projection_x_coordinate"),
    "Y": ("y", "lat", "latitude", "northing", "north", "projection_y_coordinate"),
}


def as_crs(value: Any) -> pyproj.CRS:
    try:
        return pyproj.CRS.from_user_input(value)
    except pyproj.exceptions.CRSError:
        raise ScalesplineError(
            f'{value!r} is not a known CRS. Give one such as "EPSG:4326".'
        ) from None


def crs_of(grid: xr.Dataset) -> pyproj.CRS | None:
    for variable in grid.variables.values():
        attrs = variable.attrs
        if variable.ndim == 0 and (wkt := attrs.get("crs_wkt") or attrs.get("spatial_ref")):
            return as_crs(wkt)
        if "grid_mapping_name" in attrs:
            return pyproj.CRS.from_cf(attrs)
    return as_crs(grid.attrs["crs"]) if "crs" in grid.attrs else None


def role_by_name(name: str) -> str | None:
    """The axis, X or Y, that a usual name of a position stands for."""
    return next((axis for axis, names in _NAMES.items() if name.casefold() in names), None)


def horizontal_axes(grid: xr.Dataset) -> tuple[str, str] | None:
    """The x and y coordinates, by their CF attributes or else their usual names."""

    def find(axis: str) -> str | None:
        coords = sorted(grid.coords.items(), key=lambda item: item[0] not in grid.dims)
        marked = [
            k
            for k, v in coords
            if v.attrs.get("axis") == axis or v.attrs.get("standard_name") in _NAMES[axis]
        ]
        named = [k for k, _ in coords if role_by_name(str(k)) == axis]
        return next(map(str, marked + named), None)

    x, y = find("X"), find("Y")
    return (x, y) if x and y else None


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


def georeferenced(
    grid: xr.Dataset, axes: tuple[str, str] | None, crs: pyproj.CRS | None
) -> xr.Dataset:
    """With CF attributes on the axes, and the CRS as a grid mapping coordinate."""
    described = {}
    if crs is not None:
        described = {each.get("axis"): each for each in crs.cs_to_cf()}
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
    attrs = crs.to_cf() | {"spatial_ref": crs.to_wkt()}
    if (
        axes
        and set(axes) <= set(grid.coords)
        and (numbers := geotransform(grid[axes[0]], grid[axes[1]]))
    ):
        attrs["GeoTransform"] = " ".join(map(repr, numbers))
    return grid.assign_coords({GRID_MAPPING: xr.Variable((), 0, attrs)})
