"""Which points lie in which polygons. A point on a shared border lies in just one of them."""

import os
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import shapely

from scalespline._compiled import compiled, read_only
from scalespline._data.places.crs import as_crs, same_crs
from scalespline._data.places.position import transform
from scalespline._errors import ScalesplineError

_SEGMENTS = 200  # across a polygon, so that its edges bend when it changes CRS


@compiled
def _inside(edges: np.ndarray, x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """By the parity of the edges to the right. `y` is sorted, and each edge runs upwards."""
    odd = np.zeros(len(x), np.bool_)
    for x0, y0, x1, y1 in edges:
        lean = (x1 - x0) / (y1 - y0)
        for i in range(np.searchsorted(y, y0), np.searchsorted(y, y1)):
            odd[i] ^= x[i] < x0 + lean * (y[i] - y0)
    return odd


def _edges(shape: Any) -> np.ndarray:
    points, rings = shapely.get_coordinates(
        shapely.get_rings(shapely.get_parts(shape)), return_index=True
    )
    edges = np.hstack([points[:-1], points[1:]])[rings[:-1] == rings[1:]]
    edges = np.where(edges[:, 1:2] < edges[:, 3:], edges, np.roll(edges, 2, axis=1))
    return edges[edges[:, 1] < edges[:, 3]]


def holds_polygons(value: Any) -> bool:
    return isinstance(value, Mapping | shapely.Geometry) or hasattr(value, "geometry")


def _in_crs(source: str, target: str, points: np.ndarray) -> np.ndarray:
    return np.column_stack(transform(source, target, *points.T))


def zone_shapes(given: Any, crs: Any) -> pd.Series:
    """Geometries by name, in the CRS of the cells. Those that share a name are one zone."""
    if isinstance(given, shapely.Geometry):
        given = {0: given}
    series = pd.Series(dict(given), dtype=object) if isinstance(given, Mapping) else given.geometry
    if not len(series) or series.index.to_flat_index().isna().any():
        raise ScalesplineError("by needs at least one polygon, and a name for each.")
    parts: dict[Any, list[Any]] = {}
    for name, shape in series.items():
        if shape is not None and not isinstance(shape, shapely.Polygon | shapely.MultiPolygon):
            found = "a path" if isinstance(shape, os.PathLike) else f"a {type(shape).__name__}"
            raise ScalesplineError(f"The zone {name!r} is {found}, and not a polygon.")
        parts.setdefault(name, []).append(shape or shapely.Polygon())
    shapes = [
        v[0] if len(v) == 1 else shapely.union_all(shapely.buffer(v, 0)) for v in parts.values()
    ]
    own = getattr(series, "crs", None)
    if own is not None and crs is not None and not same_crs(own, crs):
        convert = partial(_in_crs, as_crs(own).to_wkt(), as_crs(crs).to_wkt())
        # One length for all, so that neighbours divide their shared edges alike.
        boxes = shapely.bounds(shapes)
        length = np.nanmedian(np.hypot(*(boxes[:, 2:] - boxes[:, :2]).T)) / _SEGMENTS
        shapes = shapely.transform(shapely.segmentize(shapes, length), convert)
    names = pd.Index(list(parts), name=series.index.name or "zone", tupleize_cols=False)
    for name, shape in zip(names, shapes, strict=True):
        if not np.isfinite(shapely.get_coordinates(shape)).all():
            raise ScalesplineError(
                f"The zone {name!r} has corners with no place in the cells' CRS."
            )
    return pd.Series(list(shapes), names, object)


def _wraps(crs: Any) -> bool:
    return crs is not None and as_crs(crs).is_geographic


def shares_within(zones: pd.Series, box: Sequence[float], crs: Any) -> pd.Series:
    """The share of each zone that lies in a box, by area in the CRS's own units."""
    west, south, east, north = box
    turns = (-360, 0, 360) if _wraps(crs) else (0,)
    cells = shapely.union_all([shapely.box(west + k, south, east + k, north) for k in turns])
    shares, shapes = np.ones(len(zones)), zones.to_numpy()
    if len(cut := np.flatnonzero(~shapely.covers(cells, shapely.envelope(shapes)))):
        valid = shapely.make_valid(shapes[cut])
        whole = np.maximum(shapely.area(valid), 1e-300)
        shares[cut] = shapely.area(shapely.intersection(valid, cells)) / whole
    return pd.Series(shares, zones.index)


@dataclass(frozen=True)
class Polygons:
    """Their `names`, `edges` and `boxes`. With `wraps`, x is a longitude, in any convention."""

    names: pd.Index
    edges: list[np.ndarray]
    boxes: np.ndarray
    wraps: bool

    @classmethod
    def of(cls, zones: pd.Series, crs: Any) -> "Polygons":
        shapes = zones.to_numpy()
        return cls(zones.index, [*map(_edges, shapes)], shapely.bounds(shapes), _wraps(crs))

    def members(self, x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray | slice, np.ndarray]:
        """Points, once for each polygon that holds them; and those polygons."""
        order: np.ndarray | slice = slice(None, None, -1 if len(y) and y[0] > y[-1] else 1)
        if not ((y[order][1:] >= y[order][:-1]).all() and np.isfinite(x.sum() + y.sum())):
            known = np.flatnonzero(np.isfinite(x) & np.isfinite(y))
            order = known[np.argsort(y[known], kind="stable")]
        found = list(self._found(read_only(x[order]), read_only(y[order])))
        if isinstance(order, slice) and sum(len(rows) for _, rows in found) == len(x):
            owners = np.full(len(x), -1)
            for index, rows in found:
                owners[order][rows] = index
            if owners.min(initial=0) >= 0:  # the polygons share out all the points
                return slice(None), owners
        points = np.concatenate([np.zeros(0, int), *(rows for _, rows in found)])
        owners = np.repeat(np.array([k for k, _ in found], int), [len(k) for _, k in found])
        return np.arange(len(x))[order][points], owners

    def _found(self, x: np.ndarray, y: np.ndarray) -> Iterator[tuple[int, np.ndarray]]:
        """Each polygon near the points, and those that it holds. `y` is sorted."""
        west, south, east, north = self.boxes.T
        for turn in (0.0, -360.0, 360.0)[: 3 if self.wraps else 1] if len(x) else ():
            near = (west <= x.max() + turn) & (east >= x.min() + turn)
            for index in np.flatnonzero(near & (south <= y[-1]) & (north >= y[0])):
                first, last = np.searchsorted(y, [south[index], north[index]])
                band = x[first:last]
                rows = np.flatnonzero((band >= west[index] - turn) & (band < east[index] - turn))
                rows += first
                inside = _inside(self.edges[index], read_only(x[rows] + turn), read_only(y[rows]))
                yield int(index), rows[inside]
