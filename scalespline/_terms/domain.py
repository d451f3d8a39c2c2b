"""The polygon outside which a term does not exist: `within="name"`."""

import threading
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, Self

import numpy as np
import shapely

from scalespline._data.places.crs import as_crs, same_crs
from scalespline._data.places.position import transform
from scalespline._errors import ScalesplineError
from scalespline._formula.formula import Atom

_SEGMENTS = 1000  # across a polygon, whose straight sides bend in another CRS
_SLIT = 1e-9  # the gap that is closed where the date line was, as a share of a polygon's width


def to_bytes(shape: Any) -> np.ndarray:
    return np.frombuffer(shapely.to_wkb(shape, byte_order=1), np.uint8)


def from_bytes(values: np.ndarray) -> Any:
    return shapely.from_wkb(values.tobytes())


def polygons_of(shapes: Any) -> tuple[np.ndarray, np.ndarray]:
    """The single polygons in some geometries, and the geometry that each is from."""
    parts, owners = shapely.get_parts(shapes, return_index=True)
    parts, inner = shapely.get_parts(parts, return_index=True)
    solid = shapely.area(parts) > 0
    return parts[solid], owners[inner][solid]


@dataclass(frozen=True)
class Domain:
    """The `shape` is in the order and the units of the term's `axes`, and holds its own edges.

    In degrees it is repeated a turn to the east and to the west, and joined at the date line.
    """

    term: str
    name: str
    axes: tuple[str, ...]
    shape: Any

    @cached_property
    def _local(self) -> threading.local:
        return threading.local()

    def excludes(self, variables: Mapping[str, Any]) -> np.ndarray:
        """Which rows have a position, and one outside the shape."""
        if not hasattr(self._local, "shape"):  # Threads cannot share a prepared geometry.
            self._local.shape = from_bytes(to_bytes(self.shape))
            shapely.prepare(self._local.shape)
        x, y = (variables[key] for key in self.axes)
        finite = np.isfinite(x) & np.isfinite(y)
        finite[finite] = ~shapely.intersects_xy(self._local.shape, x[finite], y[finite])
        return finite

    def __str__(self) -> str:
        return f"the polygon {self.name!r} of {self.term}"

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_local"}

    def stored(self) -> dict[str, Any]:
        return {
            "term": self.term,
            "name": self.name,
            "axes": self.axes,
            "shape": to_bytes(self.shape),
        }

    @classmethod
    def restored(cls, stored: Mapping[str, Any]) -> Self:
        return cls(stored["term"], stored["name"], stored["axes"], from_bytes(stored["shape"]))


def named_shapes(given: Any, what: str, kind: str) -> Iterator[tuple[Any, str]]:
    """Each geometry that the user gave, with how an error should name it. None is empty."""
    given = getattr(given, "geometry", given)
    single = isinstance(given, shapely.Geometry)
    shapes = np.array([given] if single else [*given] if np.iterable(given) else [], object)
    if shapes.ndim != 1 or not shapely.is_geometry(shapes).any():
        raise ScalesplineError(
            f"{what} must be a shapely {kind} or a GeoDataFrame of {kind}s, or a file of them "
            f"such as GeoJSON. This {type(given).__name__} holds no geometry."
        )
    for row, shape in enumerate(shapes):
        which = what if single else f"{what}, at row {row},"
        if not isinstance(shape, shapely.Geometry) or shape.is_empty:
            raise ScalesplineError(f"{which} is empty.")
        yield shape, which


def checked_polygon(given: Any, what: str) -> Any:
    """One valid geometry, from a geometry or from several. Polygons that touch are joined."""
    shapes = []
    for shape, which in named_shapes(given, what, "polygon"):
        shapes.append(shape)
        if (shapely.get_dimensions(shapely.get_parts(shape)) < 2).any():
            raise ScalesplineError(f"{which} is a {shape.geom_type}, and must be a polygon.")
        if not shape.is_valid:
            raise ScalesplineError(
                f"{which} is invalid: {shapely.is_valid_reason(shape)}. "
                'Correct it, or mend it with shapely.make_valid(polygon, method="structure").'
            )
    return shapely.union_all(shapely.force_2d(shapes))


def _solid(shape: Any) -> Any:
    """Without the slips that rounding leaves in a geometry that was valid."""
    return shapely.union_all(polygons_of(shapely.make_valid(shape))[0])


def repeated_in_longitude(shape: Any) -> Any:
    """Longitudes are rounded as the rows' are, so that a row on the coast stays there."""

    def moved(turn: float) -> Any:
        def move(points: np.ndarray) -> np.ndarray:
            return np.column_stack([np.round(points[:, 0] + turn, 10), points[:, 1]])

        return _solid(shapely.transform(shape, move))

    return shapely.union_all([moved(turn) for turn in (-360, 0, 360)])


def _enclosed(points: np.ndarray) -> Any:
    """What a ring in degrees encloses, though it cross the date line or go round a pole."""
    lon, lat = np.unwrap(points[:, 0], period=360), points[:, 1]
    if abs(lon[-1] - lon[0]) > 180:
        # It is opened at its point nearest the pole, from which the way there is clear.
        pole, turn = np.copysign(90, lat.mean()), 360 * np.sign(lon[-1] - lon[0])
        first = np.argmax(lat[:-1] * pole)
        lon = np.r_[lon[first:-1], lon[: first + 1] + turn]
        lat = np.r_[lat[first:-1], lat[: first + 1]]
        lon, lat = np.r_[lon, lon[-1], lon[0]], np.r_[lat, pole, pole]
    lon = lon - 360 * np.round(lon.mean() / 360)
    return repeated_in_longitude(shapely.Polygon(np.column_stack([lon, lat])))


def foreign_crs(given: Any, what: str, crs: str | None, axes: Any, coords: Any) -> Any:
    """The CRS of a term's shapes, if they have one that is not the survey's."""
    if not crs or (own := getattr(given, "crs", None)) is None:
        return None
    if set(axes) != set(coords or ()):
        raise ScalesplineError(
            f"{what} has a CRS, but the term's arguments are not the survey's position, {coords}."
        )
    return None if same_crs(own, crs) else own


def converted_points(source: Any, target: str, what: str, points: np.ndarray) -> np.ndarray:
    moved = np.column_stack(transform(as_crs(source).to_wkt(), target, *points.T))
    if not np.isfinite(moved).all():
        raise ScalesplineError(
            f"{what} reaches beyond where the survey's CRS, {as_crs(target).name!r}, is "
            "defined. Clip it to the survey's region."
        )
    return moved


def _converted(shape: Any, source: Any, target: str, what: str) -> Any:
    def width(each: Any) -> float:
        return float(np.ptp(np.reshape(each.bounds, (2, 2)), axis=0).max())

    move = partial(converted_points, source, target, what)
    dense = shapely.segmentize(shape, width(shape) / _SEGMENTS)
    if not as_crs(target).is_geographic:
        moved = _solid(shapely.transform(dense, move))
        seam = as_crs(source).is_geographic and width(shape) >= 360
        return moved.buffer(_SLIT * width(moved), join_style="mitre") if seam else moved
    parts = []
    for polygon in polygons_of(dense)[0]:
        rings = (move(shapely.get_coordinates(each)) for each in shapely.get_rings(polygon))
        shell, *holes = map(_enclosed, rings)
        parts.append(shapely.difference(shell, shapely.union_all(holes)))
    return shapely.union_all(parts)


def domain_of(atom: Atom, given: Any, crs: str | None, coords: tuple[str, str] | None) -> Domain:
    """A polygon's x and y are the survey's `coords`, or else the term's arguments in order."""
    name = atom.options["within"]
    what = f"The polygon {name!r} of {atom.label}"
    shape, positioned = checked_polygon(given, what), set(atom.axes) == set(coords or ())
    if (own := foreign_crs(given, what, crs, atom.axes, coords)) and crs:
        shape = _converted(shape, own, crs, what)
    elif crs and positioned and as_crs(crs).is_geographic:
        if np.abs(shape.bounds).max() > 720 or np.abs(shape.bounds[1::2]).max() > 90 + 1e-6:
            raise ScalesplineError(
                f"{what} is not in degrees of longitude and latitude, as the survey is: its bounds "
                f"are {shape.bounds}. Give it as a GeoDataFrame with its CRS."
            )
        shape = repeated_in_longitude(shape)
    if positioned and atom.axes != coords:
        shape = shapely.transform(shape, lambda points: points[:, ::-1])
    return Domain(atom.label, name, atom.axes, shape)
