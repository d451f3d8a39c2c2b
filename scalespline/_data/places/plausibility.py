"""Whether two columns can be a position in a CRS, by their names and their values."""

import math
import shlex
from typing import Any

import numpy as np
import pyproj

from scalespline._data.places.crs import horizontal
from scalespline._data.places.position import Pair, bare_name, named_lon_lat, transform
from scalespline._errors import Notice

_MARGIN = 15  # degrees beyond its area of use, within which people still use a CRS


def position_doubt(names: Pair, x: np.ndarray, y: np.ndarray, crs: Any) -> Notice | None:
    """From some of the rows. Most of them decide, so that a stray one raises no doubt."""
    if crs is None or not len(x):
        return None
    system = horizontal(crs)
    found = _mismatch(names, float(np.median(x)), float(np.median(y)), system)
    if found is None:
        return None
    cause = (
        f"{names[0]!r} and {names[1]!r} are read as x and y in {system.name}, and lie around "
        f"({np.median(x):.7g}, {np.median(y):.7g}). {found[0]}"
    )
    return Notice("position_in_doubt", cause, found[1])


def _mismatch(names: Pair, x: float, y: float, crs: pyproj.CRS) -> tuple[str, str] | None:
    """What is odd, and what to do."""
    as_degrees, own_crs = abs(x) <= 360 and abs(y) <= 90, "Give their own CRS (--crs)."
    order = f"coords={names[::-1]} (--coords {shlex.join(names[::-1])})"
    swapped = "They seem to be swapped.", f"If so, name the one that runs east first: {order}."
    if crs.is_geographic:
        if not as_degrees:
            return (
                swapped if abs(y) <= 360 and abs(x) <= 90 else ("They are not in degrees.", own_crs)
            )
        if bare_name(names[0]) == "easting":
            return "Their names are not those of degrees.", own_crs
    elif as_degrees and crs.is_projected:
        # Only a site's own projection has its origin among the rows, and it has no area of use.
        in_small_units = crs.axis_info[0].unit_conversion_factor <= 1
        if named_lon_lat(names) or (crs.area_of_use and in_small_units):
            return "They seem to be degrees.", "If so, give a CRS such as EPSG:4326 (--crs)."
    if crs.area_of_use is None or _is_in_use_at(crs, x, y):
        return None
    if _is_in_use_at(crs, y, x):
        return swapped
    return "That is far outside the region for which this CRS is meant.", own_crs


def _is_in_use_at(crs: pyproj.CRS, x: float, y: float) -> bool:
    assert crs.area_of_use is not None
    west, south, east, north = crs.area_of_use.bounds
    lon, lat = x, y
    if crs.is_projected and crs.geodetic_crs:
        lon, lat = map(float, transform(crs.to_wkt(), crs.geodetic_crs.to_wkt(), x, y))
    if not (np.isfinite(lon) and south - _MARGIN <= lat <= north + _MARGIN):
        return False
    # Meridians draw together towards the poles.
    margin = _MARGIN / max(math.cos(math.radians(lat)), 1e-3)
    return bool((lon - west + margin) % 360 <= ((east - west) % 360 or 360) + 2 * margin)
