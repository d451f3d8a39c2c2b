"""The box that a grid covers: that of the polygons given, or else that of the survey."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pyproj
import shapely

from scalespline._data.places.crs import WIDEST_GAP_ROUND_THE_GLOBE, as_crs, same_crs
from scalespline._data.places.position import transform
from scalespline._errors import Notice, ScalesplineError, warn

_SEGMENTS = 200  # across the polygons, whose straight sides bend in another CRS
_LEAST_SURVEYED = 0.1  # of the diagonal of the polygons' box


class GridBox(NamedTuple):
    """In degrees, `east` is above `west` even across the date line."""

    west: float
    south: float
    east: float
    north: float

    @property
    def sides(self) -> np.ndarray:
        return np.array([self.east - self.west, self.north - self.south])

    def converted(self, source: pyproj.CRS, target: pyproj.CRS) -> "GridBox":
        transformer = pyproj.Transformer.from_crs(source, target, always_xy=True)
        west, south, east, north = transformer.transform_bounds(*self, 21)
        return GridBox(west, south, east + 360 * (target.is_geographic and east < west), north)

    def turned_to(self, longitude: float) -> "GridBox":
        """By whole turns, so that its middle is nearest to this longitude."""
        turn = 360 * round((longitude - (self.west + self.east) / 2) / 360)
        return self._replace(west=self.west + turn, east=self.east + turn)

    def in_longitudes_from(self, start: float | None) -> "GridBox":
        """Within 360° east of `start`, which is −180 or 0, or either of them if it is None.

        A box across that seam becomes the whole circle. One that would fill under a quarter of
        it takes the other range.
        """
        first = -180.0 if start is None else start
        width = self.east - self.west
        if width <= 360 - WIDEST_GAP_ROUND_THE_GLOBE:
            for low in (first, -180 - first) if start is None or width < 90 else (first,):
                if (box := self.turned_to(low + 180)).west >= low and box.east <= low + 360:
                    return box
        return self._replace(west=first, east=first + 360)


def region_of(model: Any, survey: GridBox, polygons: Any, crs: pyproj.CRS | None) -> GridBox:
    """In `crs`. `survey` is in the model's. A field's `within` polygon serves if none is given."""
    moving = crs is not None and model.crs is not None and not same_crs(crs, model.crs)
    own = _domain_box(model, survey) or survey
    if moving:
        assert crs is not None
        own, survey = (each.converted(model.crs, crs) for each in (own, survey))
    if polygons is None:
        return own
    box = _box_of(polygons, crs)
    if crs is not None and crs.is_geographic:
        survey = survey.turned_to((box.west + box.east) / 2)
    shared = np.minimum(box[2:], survey[2:]) - np.maximum(box[:2], survey[:2])
    if shared.min() < 0 or np.hypot(*shared) < _LEAST_SURVEYED * np.hypot(*box.sides):
        cause = (
            f"The polygons {'lie apart from' if shared.min() < 0 else 'reach far beyond'} the "
            "survey, and the grid covers them. Its values there rest on no data."
        )
        warn(
            Notice("polygons_beyond_survey", cause, "Check the CRS of each, or clip the polygons.")
        )
    return box


def _domain_box(model: Any, survey: GridBox) -> GridBox | None:
    domains = model._common.encoder.domains
    for domain in (each for each in domains if set(each.axes) == set(model.coords)):
        boxes = shapely.bounds(shapely.get_parts(domain.shape))
        boxes = boxes if domain.axes == model.coords else boxes[:, [1, 0, 3, 2]]
        if model.crs is not None and model.crs.is_geographic:  # It is repeated at each turn.
            away = np.abs(boxes[:, [0, 2]].mean(axis=1) - (survey.west + survey.east) / 2)
            boxes = boxes[away <= max(180, away.min())]
        return GridBox(*boxes[:, :2].min(axis=0), *boxes[:, 2:].max(axis=0))
    return None


def _box_of(polygons: Any, crs: pyproj.CRS | None) -> GridBox:
    """Of a shapely geometry or a mapping of them, in `crs`, or of a GeoDataFrame in its own."""
    given = getattr(polygons, "geometry", polygons)
    own = getattr(given, "crs", None)
    listed = (
        given.values() if isinstance(given, Mapping) else given if np.iterable(given) else [given]
    )
    shapes = [each for each in listed if isinstance(each, shapely.Geometry) and each.area]
    if not shapes:
        raise ScalesplineError("There is no polygon for the grid to cover.")
    bounds = shapely.total_bounds(shapes)
    dense = shapely.segmentize(shapes, (bounds[2:] - bounds[:2]).max() / _SEGMENTS)
    x, y = shapely.get_coordinates(dense).T
    if crs is not None and own is not None and not same_crs(own, crs):
        source, target = as_crs(own).to_wkt(), crs.to_wkt()
        x, y = transform(source, target, x, y)
        if crs.is_geographic:  # A polygon round a pole has no corner there.
            poles = np.array([-90.0, 90.0])
            held = shapely.contains_xy(
                np.array(shapes)[:, None], *transform(target, source, [0, 0], poles)
            )
            y = np.r_[y, poles[held.any(axis=0)]]
    if not np.isfinite(np.r_[x, y]).all():
        raise ScalesplineError("The polygons have corners with no place in the grid's CRS.")
    if crs is None or not crs.is_geographic:
        return GridBox(x.min(), y.min(), x.max(), y.max())
    if np.abs(y).max() > 90 + 1e-6:
        raise ScalesplineError(
            "The polygons are not in degrees, as the grid is. Give them their CRS."
        )
    # The box leaves out the widest gap between their longitudes.
    ordered = np.unique(x % 360)
    gaps = np.diff(ordered, append=ordered[0] + 360)
    west = ordered[(gaps.argmax() + 1) % len(ordered)]
    return GridBox(west, y.min(), west + 360 - gaps.max(), y.max())


def axes_over(
    box: GridBox, sizes: list[float], crs: pyproj.CRS | None, start: float | None = None
) -> list[tuple[float, float, float]]:
    """x and y as (first, last, step), with centres at multiples of the cells' `sizes`.

    `start` is as in `Box.in_longitudes_from`.
    """
    geographic, (dx, dy) = crs is not None and crs.is_geographic, sizes
    box = box.in_longitudes_from(start) if geographic else box
    west, east = math.floor(box.west / dx + 1e-9) * dx, math.ceil(box.east / dx - 1e-9) * dx
    south, north = math.floor(box.south / dy + 1e-9) * dy, math.ceil(box.north / dy - 1e-9) * dy
    if geographic:
        pole = math.floor(90 / dy + 1e-9) * dy
        south, north = max(south, -pole), min(north, pole)
        if box.east - box.west >= 360:  # Each meridian then comes once.
            west, east = box.west, box.west + (round(360 / dx) - 1) * dx
    return [(west, east, dx), (north, south, -dy)]
