"""Coordinate reference systems: their spelling, horizontal part and units."""

import contextlib
import math
from typing import Any, NamedTuple

import pyproj

from scalespline._errors import ScalesplineError

# A survey that leaves no wider gap, in degrees of longitude, is mapped all the way round.
WIDEST_GAP_ROUND_THE_GLOBE = 30


class Unit(NamedTuple):
    """`size` is in metres for a length, and in radians for an angle."""

    name: str
    size: float
    is_angle: bool = False


def as_crs(value: Any) -> pyproj.CRS:
    try:
        return pyproj.CRS.from_user_input(value)
    except pyproj.exceptions.CRSError:
        raise ScalesplineError(
            f'{repr(value)[:80]} is not a known CRS. Give one such as "EPSG:4326".'
        ) from None


def crs_text(crs: Any) -> str:
    """A CRS as its authority's code where it has one, else as WKT."""
    parsed = as_crs(crs)
    # Only the code that it carries is tried, since a search of PROJ's database is slow.
    with contextlib.suppress(KeyError, pyproj.exceptions.CRSError):
        code = "{authority}:{code}".format(**parsed.to_json_dict()["id"])
        if parsed.equals(pyproj.CRS(code), ignore_axis_order=True):
            return code
    return parsed.to_wkt()


def horizontal(crs: Any) -> pyproj.CRS:
    """A CRS without its heights."""
    parsed = as_crs(crs)
    return parsed.to_2d() if len(parsed.axis_info) > 2 else parsed


def same_crs(first: Any, second: Any) -> bool:
    """Whether x and y mean the same in both. Here x is always east, whatever a CRS lists first."""
    if first is None or second is None:
        return first is second
    return first == second or horizontal(first).equals(horizontal(second), ignore_axis_order=True)


def is_lon_lat(crs: pyproj.CRS) -> bool:
    """Whether the axes are true longitude and latitude, as those of a rotated pole are not."""
    plain = horizontal(crs)
    plain = plain.source_crs if plain.is_bound and plain.source_crs else plain
    return plain.is_geographic and not plain.is_derived


def lon_lat_of(crs: pyproj.CRS) -> pyproj.CRS | None:
    """Longitude and latitude in degrees from Greenwich, on a CRS's datum. A site grid has none."""
    base: pyproj.CRS | None = horizontal(crs)
    while base is not None and not is_lon_lat(base):
        base = base.source_crs
    if base is None:
        return None
    in_degrees = math.isclose(base.axis_info[0].unit_conversion_factor, math.pi / 180)
    from_greenwich = not (base.prime_meridian and base.prime_meridian.longitude)
    return base if in_degrees and from_greenwich else pyproj.CRS(4326)


def in_unit(crs: pyproj.CRS, unit: Unit | None) -> pyproj.CRS:
    """The same CRS with its axes in another unit. A unit of the wrong kind says nothing."""
    if unit is None or unit.is_angle != crs.is_geographic:
        return crs
    # Files say "feet" for both kinds of foot, which differ by 2 parts in a million.
    if math.isclose(unit.size, crs.axis_info[0].unit_conversion_factor, rel_tol=1e-5):
        return crs
    whole = horizontal(crs).to_json_dict()
    own = whole.get("source_crs", whole)
    own.pop("id", None)
    own.pop("ids", None)
    own["name"] = f"{own['name']} ({unit.name})"
    kind = "AngularUnit" if unit.is_angle else "LinearUnit"
    for axis in own["coordinate_system"]["axis"]:
        axis["unit"] = {"type": kind, "name": unit.name, "conversion_factor": unit.size}
    return pyproj.CRS.from_json_dict(whole)
