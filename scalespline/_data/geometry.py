"""Point geometries as two columns of coordinates."""

import json
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa

from scalespline._errors import ScalesplineError

_WKB_POINT_BYTES = 21


@dataclass(frozen=True)
class Points:
    """A geometry column, and the names under which its x and y are offered."""

    column: str
    names: tuple[str, str]
    crs: str | None

    def coordinates(self, geometries: Any) -> dict[str, np.ndarray]:
        """x and y, NaN for a missing or empty point."""
        if isinstance(geometries, pa.ChunkedArray):
            geometries = geometries.combine_chunks()
        if isinstance(geometries, pa.ExtensionArray):
            geometries = geometries.storage
        if not isinstance(geometries, pa.Array):
            xy = _from_shapely(np.asarray(geometries))
        elif pa.types.is_struct(geometries.type):
            xy = [axis.to_numpy(zero_copy_only=False) for axis in geometries.flatten()[:2]]
        else:
            xy = _from_wkb(geometries)
        if xy is None:
            raise ScalesplineError(
                f"Column {self.column!r} holds geometries that are not points. "
                "Replace them with points, such as their centroids."
            )
        return dict(zip(self.names, xy, strict=True))


def points_of(frame: Any) -> Points | None:
    """The active geometry of a GeoPandas frame."""
    column = getattr(frame, "active_geometry_name", None)
    if not isinstance(column, str) or column not in frame.columns:
        return None
    return _points(column, frame.columns, frame.crs)


def geoparquet_points(schema: pa.Schema) -> Points | None:
    """The primary geometry of a GeoParquet file."""
    if b"geo" not in (schema.metadata or {}):
        return None
    geo = json.loads(schema.metadata[b"geo"])
    column = geo["primary_column"]
    # In GeoParquet no entry means longitude and latitude, and a null one means unknown.
    return _points(column, schema.names, geo["columns"][column].get("crs", "OGC:CRS84"))


def crs_text(crs: Any) -> str:
    """A CRS as its authority's code where it has one, else as WKT."""
    import pyproj

    try:
        parsed = pyproj.CRS.from_user_input(crs)
    except pyproj.exceptions.CRSError:
        raise ScalesplineError(f"The data declare an unknown CRS: {str(crs)[:80]!r}.") from None
    code = parsed.to_authority(min_confidence=100)
    return ":".join(code) if code else parsed.to_wkt()


def _points(column: str, taken: Iterable[Any], crs: Any) -> Points:
    names, used = ("x", "y"), {str(name).strip().casefold() for name in taken}
    while used & {name.casefold() for name in names}:
        names = (f"{column}_{names[0]}", f"{column}_{names[1]}")
    return Points(column, names, None if crs is None else crs_text(crs))


def _from_shapely(geometries: np.ndarray) -> list[np.ndarray] | None:
    import shapely

    if np.any((shapely.get_type_id(geometries) > 0) & ~shapely.is_empty(geometries)):
        return None
    return list(shapely.bounds(geometries).T[:2])


def _from_wkb(geometries: pa.Array) -> list[np.ndarray] | None:
    """A point is a byte order, a type (1, or 1001 and so on with z or m), then x and y."""
    if pa.types.is_nested(geometries.type):
        return None
    xy = np.full((2, len(geometries)), np.nan)
    present = geometries.drop_null().cast(pa.large_binary())
    if not len(present):
        return list(xy)
    _, offsets, data = present.buffers()
    starts = np.frombuffer(offsets, np.int64)[present.offset : present.offset + len(present) + 1]
    if np.diff(starts).min() < _WKB_POINT_BYTES:
        return None
    windows = np.lib.stride_tricks.sliding_window_view
    records = windows(np.frombuffer(data, np.uint8), _WKB_POINT_BYTES)[starts[:-1]]

    def field(dtype: str, start: int, stop: int) -> np.ndarray:
        raw = records[:, start:stop].copy()
        return np.where(records[:, :1] == 1, raw.view(f"<{dtype}"), raw.view(f">{dtype}"))

    if np.any((field("u4", 1, 5) & 0x3FFFFFFF) % 1000 != 1):
        return None
    xy[:, geometries.is_valid().to_numpy(zero_copy_only=False)] = field("f8", 5, 21).T
    return list(xy)
