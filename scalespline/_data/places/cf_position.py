"""The positions that a Dataset declares, in the conventions of CF and GDAL."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import pyproj
import xarray as xr

from scalespline._data.places.crs import Unit, as_crs, crs_text, is_lon_lat, lon_lat_of
from scalespline._data.places.position import LON_LAT_NAMES, PLANE_NAMES, Pair, Position
from scalespline._errors import Notice, ScalesplineError, warn

_LENGTHS = {
    r"m|met(er|re)s?": Unit("metre", 1.0),
    r"km|kilomet(er|re)s?": Unit("kilometre", 1000.0),
    r"cm|centimet(er|re)s?": Unit("centimetre", 0.01),
    r"ft|foot|feet|international_f(oo|ee)t": Unit("foot", 0.3048),
    r"us[ _-]?(survey[ _])?f(oo|ee)?t|ftus": Unit("US survey foot", 1200 / 3937),
    r"mi|miles?": Unit("mile", 1609.344),
    r"nmi|nautical[ _]miles?": Unit("nautical mile", 1852.0),
}
_RADIAN = Unit("radian", 1.0, is_angle=True)
_DEGREES = {"X": r"degrees?_?e(ast)?", "Y": r"degrees?_?n(orth)?"}
_LON_LAT_STANDARD = {"X": "longitude", "Y": "latitude"}
_PLANE_STANDARD = {
    "X": ("projection_x_coordinate", "projection_x_angular_coordinate", "grid_longitude"),
    "Y": ("projection_y_coordinate", "projection_y_angular_coordinate", "grid_latitude"),
}
_BEYOND_THE_EARTH = 1e8  # metres: more than any easting or northing


def positions_of(dataset: xr.Dataset, named: Pair | None = None) -> list[Position]:
    """The axes of the grid mapping, then any longitudes and latitudes that come with them.

    `named` are two variables that the caller takes for x and y. They settle what the Dataset
    leaves open.
    """
    mapping = _grid_mapping(dataset)
    crs = _mapped_crs(mapping, None)
    on_globe = crs is not None and is_lon_lat(crs)
    lon_lat, plane = _pair(dataset, _lon_lat_rank), _pair(dataset, _plane_rank)
    if named and set(named) == set(lon_lat or ()):
        lon_lat = named if on_globe else lon_lat
    elif named and _replaces(dataset, named, lon_lat if on_globe and lon_lat else plane):
        plane, lon_lat = (None, named) if on_globe else (named, lon_lat)
    if on_globe:
        lon_lat, plane = lon_lat or plane, None
    elif crs and lon_lat and not plane and _only_called_lon_lat(dataset, lon_lat, crs):
        lon_lat, plane = None, lon_lat
    found = []
    if plane:
        unit = _unit(dataset, plane, mapping)
        own = _mapped_crs(mapping, unit)
        found.append(Position(plane, crs_text(own) if own else None, unit))
    if lon_lat:
        globe = crs if on_globe else crs and lon_lat_of(crs)
        certain = all(map(_is_marked, (dataset.variables[name] for name in lon_lat), "XY"))
        unit = _unit(dataset, lon_lat, {})
        found.append(Position(lon_lat, crs_text(globe) if globe else None, unit, certain))
    return found


def declared_crs(dataset: xr.Dataset) -> pyproj.CRS | None:
    """The CRS of a Dataset's own axes, in their unit."""
    positions = positions_of(dataset)
    return positions[0].system() if positions else _mapped_crs(_grid_mapping(dataset), None)


def _grid_mapping(dataset: xr.Dataset) -> Mapping[str, Any]:
    """The attributes that describe the CRS. One that a variable points to comes first."""
    pointed = [
        str(each.attrs.get("grid_mapping") or each.encoding.get("grid_mapping")).split(":")[0]
        for each in dataset.data_vars.values()
    ]
    for name in [*pointed, "spatial_ref", "crs", *dataset.variables]:
        attrs = dataset.variables[name].attrs if name in dataset.variables else {}
        if {"crs_wkt", "spatial_ref", "grid_mapping_name"} & set(attrs):
            return attrs
    try:
        return {"crs_wkt": as_crs(dataset.attrs["crs"]).to_wkt()}
    except (KeyError, ScalesplineError):
        return {}  # This attribute belongs to no convention, and may be any remark.


def _mapped_crs(mapping: Mapping[str, Any], unit: Unit | None) -> pyproj.CRS | None:
    if wkt := mapping.get("crs_wkt") or mapping.get("spatial_ref"):
        return as_crs(wkt)
    if not mapping:
        return None
    attrs = dict(mapping)
    # CF gives the false origin in the unit of the axes, and pyproj takes it in metres.
    origin = {key: float(attrs[key]) for key in ("false_easting", "false_northing") if key in attrs}
    if unit and all(abs(value) * unit.size < _BEYOND_THE_EARTH for value in origin.values()):
        attrs |= {key: value * unit.size for key, value in origin.items()}
    try:
        return pyproj.CRS.from_cf(attrs)
    except (pyproj.exceptions.CRSError, KeyError) as error:
        raise ScalesplineError(f"The data's grid_mapping is not a valid CRS: {error}") from None


def _is_marked(variable: xr.Variable, axis: str) -> bool:
    """Whether its attributes make a variable true longitude or latitude."""
    standard, units = variable.attrs.get("standard_name"), str(variable.attrs.get("units"))
    if standard in _PLANE_STANDARD[axis]:
        return False
    return standard == _LON_LAT_STANDARD[axis] or bool(re.fullmatch(_DEGREES[axis], units, re.I))


def _lon_lat_rank(name: str, variable: xr.Variable, axis: str) -> int:
    if variable.attrs.get("standard_name") in _PLANE_STANDARD[axis] or name in ("rlon", "rlat"):
        return 0
    return 2 * _is_marked(variable, axis) + (name in LON_LAT_NAMES[axis])


def _plane_rank(name: str, variable: xr.Variable, axis: str) -> int:
    if _lon_lat_rank(name, variable, axis):
        return 0
    standard = variable.attrs.get("standard_name") in _PLANE_STANDARD[axis]
    return 4 * standard + 2 * (variable.attrs.get("axis") == axis) + (name in PLANE_NAMES[axis])


def _pair(dataset: xr.Dataset, rank: Any) -> Pair | None:
    """The x and y that rank highest: by attributes before names, and then dimensions first."""
    names = []
    for axis in "XY":
        ranks = {
            str(name): (rank(str(name).casefold(), each, axis), name in dataset.dims, -each.ndim)
            for name, each in dataset.variables.items()
            if each.dtype.kind in "fiu"
        }
        best = max(ranks, key=ranks.__getitem__, default=None)
        if best is None or not ranks[best][0]:
            return None
        names.append(best)
    return names[0], names[1]


def _replaces(dataset: xr.Dataset, named: Pair, found: Pair | None) -> bool:
    """Whether the caller's pair is a better guess at the mapping's axes than the one found."""
    if found is None or set(named) & set(found):
        return True
    return {*named, *found} <= set(dataset.dims)


def _only_called_lon_lat(dataset: xr.Dataset, names: Pair, crs: pyproj.CRS) -> bool:
    """Whether the only axes of a projected or rotated grid are its own, despite their names."""
    latitude = dataset.variables[names[1]]
    if _is_marked(latitude, "Y") and names[1] not in dataset.indexes:
        return False
    if crs.is_geographic:
        return not _is_marked(latitude, "Y")
    return latitude.chunks is None and bool((np.abs(latitude.values) > 90).any())


def _unit(dataset: xr.Dataset, names: Pair, mapping: Mapping[str, Any]) -> Unit | None:
    texts = [str(dataset.variables[name].attrs.get("units", "")).strip() for name in names]
    units = {unit for text in texts if (unit := _parsed_unit(text))}
    if len({unit.size for unit in units}) > 1:
        raise ScalesplineError(
            f"{names[0]!r} is in {texts[0]} and {names[1]!r} in {texts[1]}. Give both one unit."
        )
    if not units:
        return None
    unit = units.pop()
    if unit.is_angle and "perspective_point_height" in mapping:
        # A geostationary projection's coordinate is the scan angle times the satellite's height.
        return Unit("scan angle", float(mapping["perspective_point_height"]))
    axes = [dataset.indexes[name] for name in names if name in dataset.indexes]
    reach = max((float(np.abs(each).max()) for each in axes if len(each)), default=0.0)
    if unit.size > 1 and reach * unit.size > _BEYOND_THE_EARTH:
        warn(
            Notice(
                "units_ignored",
                f"The axes {names[0]!r} and {names[1]!r} reach {reach:g}, which cannot be in "
                f"{texts[0] or texts[1]}, so their units attribute is ignored.",
                "Correct that attribute.",
            )
        )
        return None
    return unit


def _parsed_unit(text: str) -> Unit | None:
    """As UDUNITS spells them, which allows a factor: "km", "1000 metre"."""
    if re.fullmatch(r"rad(ians?)?", text, re.I):
        return _RADIAN
    for pattern, unit in _LENGTHS.items():
        if found := re.fullmatch(rf"(?P<factor>\d[\d.]*(e[+-]?\d+)?)? *({pattern})", text, re.I):
            size = unit.size * float(found["factor"] or 1)
            return next((each for each in _LENGTHS.values() if each.size == size), Unit(text, size))
    return None
