"""Which columns say where a row is, in what CRS and unit, and how they become a model's.

Surveys, points and grids all pass through here. A source only lists its `Position`s.
"""

import functools
import math
import re
import unicodedata
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyproj

from scalespline._data.places.crs import Unit, as_crs, horizontal, in_unit, lon_lat_of, same_crs
from scalespline._data.table import Frame, Kind
from scalespline._errors import Notice, ScalesplineError, warn

Pair = tuple[str, str]

LON_LAT_NAMES = {"X": ("lon", "long", "longitude", "lng"), "Y": ("lat", "latitude")}
PLANE_NAMES = {
    "X": ("x", "easting", "east", "rlon", "projection_x_coordinate"),
    "Y": ("y", "northing", "north", "rlat", "projection_y_coordinate"),
}


_QUALIFIERS = r"m|km|ft|metres|meters|deg|degrees?|dd|dec|decimal|utm\d*|wgs|wgs84|84|coord\w*"


def bare_name(name: str) -> str:
    """A position's name without its unit or datum, as in "Easting (m)" and "decimalLatitude"."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])|[(\[].*[)\]]", " ", name)
    words = re.findall(r"[^\W_]+", unicodedata.normalize("NFKC", spaced).casefold())
    return "_".join(each for each in words if not re.fullmatch(_QUALIFIERS, each))


def role_by_name(name: str) -> str | None:
    """The axis, X or Y, that a usual name of a position stands for."""
    spellings = {name.casefold(), bare_name(name)}
    return next((k for k in "XY" if spellings & {*LON_LAT_NAMES[k], *PLANE_NAMES[k]}), None)


def named_lon_lat(names: Sequence[str]) -> bool:
    return bare_name(names[0]) in LON_LAT_NAMES["X"] and bare_name(names[1]) in LON_LAT_NAMES["Y"]


@dataclass(frozen=True)
class Position:
    """Two columns, x first, and what the source says of them.

    `unit` is the columns' own, which may not be that of `crs`. `lon_lat` marks columns that are
    known to be longitude and latitude even if there is no `crs`.
    """

    names: Pair
    crs: str | None = None
    unit: Unit | None = None
    lon_lat: bool = False

    def system(self, assumed: Any = None) -> pyproj.CRS | None:
        """The CRS of the numbers as they stand. `assumed` serves where the source names none."""
        crs = self.crs or assumed
        if crs is None:
            return None
        system = lon_lat_of(as_crs(crs)) if self.lon_lat and not self.crs else as_crs(crs)
        return system and in_unit(system, self.unit)


@dataclass(frozen=True)
class Conversion:
    """How a source's `position` gives a model's columns `coords`, in the model's CRS."""

    position: Position
    coords: Pair
    between: Pair | None
    """The source's CRS and the model's, or None if the numbers stay as they are."""

    def convert(self, x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """A place that has no image in the model's CRS becomes infinite."""
        return transform(*self.between, x, y) if self.between else (x, y)

    def reads(self, wanted: Mapping[str, Kind]) -> dict[str, Kind]:
        """The source's columns from which the wanted ones are made."""
        others = {name: kind for name, kind in wanted.items() if name not in self.coords}
        if len(others) == len(wanted):
            return others
        return others | dict.fromkeys(self.position.names, "number")

    def applied(self, frame: Frame, wanted: Sequence[str]) -> Frame:
        """The wanted columns, from a frame of those that `reads` names."""
        if set(self.coords) & set(wanted):
            converted = self.convert(*(frame[name] for name in self.position.names))
            frame = frame | dict(zip(self.coords, converted, strict=True))
        return {name: frame[name] for name in wanted}


def transform(source: str, target: str, x: Any, y: Any) -> tuple[np.ndarray, np.ndarray]:
    """Positions in another CRS, x first in both."""
    transformer, before, after = _transformer(source, target)
    # pyproj takes arrays of one value for scalars, and lists as they are.
    values = [np.asarray(each, float) * before for each in (x, y)]
    east, north = transformer.transform(*(v.tolist() if v.size == 1 else v for v in values))
    return np.asarray(east) / after, np.asarray(north) / after


@functools.lru_cache(maxsize=32)
def _transformer(source: str, target: str) -> tuple[pyproj.Transformer, float, float]:
    """With a factor for each side, since pyproj speaks degrees for a CRS that is in radians."""
    systems = horizontal(source), horizontal(target)
    try:
        transformer = pyproj.Transformer.from_crs(*systems, always_xy=True)
    except pyproj.exceptions.ProjError:
        raise ScalesplineError(
            f"Positions in {systems[0].name!r} cannot be converted to {systems[1].name!r}."
        ) from None
    before, after = (
        math.degrees(1) if each.is_geographic and each.axis_info[0].unit_name == "radian" else 1.0
        for each in systems
    )
    return transformer, before, after


def survey_crs(position: Position | None, given: Any) -> pyproj.CRS | None:
    """The CRS of a survey's position columns: the one given, else the one that they declare."""
    declared = position.system() if position else None
    if given is None or position is None:
        return declared if given is None else as_crs(given)
    system = in_unit(as_crs(given), position.unit)
    if declared is not None and not same_crs(system, declared):
        warn(
            Notice(
                "crs_overridden",
                f"The data declare {declared.name!r}, but their numbers are read as "
                f"{system.name!r}, since crs says so.",
                "It converts nothing: leave it out, or convert the data first.",
            )
        )
    return system


def conversion_to(
    coords: Pair, crs: str, named: Position | None, declared: Sequence[Position]
) -> Conversion | None:
    """From a source to a model's position. None if the source does not say where its rows are.

    `named` is the source's pair of columns with the model's names, if it has them. Without it,
    only a position whose meaning is certain stands in.
    """
    position = named or next((each for each in declared if each.crs or each.lon_lat), None)
    if position is None:
        return None
    system = position.system(crs)
    between = None if system is None or same_crs(system, crs) else (system.to_wkt(), crs)
    if between:
        _transformer(*between)  # so that an impossible conversion is refused at once
    return Conversion(position, coords, between)
