"""Point geometries as columns of coordinates."""

import json
from collections.abc import Collection, Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa
import shapely

from scalespline._data.places.crs import as_crs, crs_text, same_crs
from scalespline._data.places.position import Pair, Position, transform
from scalespline._errors import ScalesplineError


@dataclass(frozen=True)
class Points:
    """A geometry column, and the names under which its x and y, and its z, are offered."""

    column: str
    names: Pair
    height: str
    crs: str | None

    @property
    def offered(self) -> tuple[str, str, str]:
        return (*self.names, self.height)

    def coordinates(self, geometries: Any, wanted: Collection[str] = ()) -> dict[str, np.ndarray]:
        """x and y, and z if it is wanted. They are NaN for a missing or empty point."""
        xyz = _point_coordinates(self._decoded(geometries), self.height in wanted)
        if xyz is None:
            raise ScalesplineError(
                f"Column {self.column!r} holds geometries that are not points. "
                "Replace them with points, such as their centroids."
            )
        if self.height in wanted and np.isnan(xyz[2]).all() and not np.isnan(xyz[0]).all():
            raise ScalesplineError(
                f"There is no column {self.height!r} in the data, and the points of "
                f"{self.column!r} have no third coordinate."
            )
        return dict(zip(self.offered, xyz, strict=False))

    def matching(
        self, geometries: Any, columns: dict[str, np.ndarray], systems: Iterable[Any]
    ) -> Position | None:
        """Two ordinary columns as a position, if they repeat the geometries in one of the CRSs.

        Only values can tell: `to_crs` converts a frame's geometry and leaves its columns behind.
        """
        decoded = self._decoded(geometries)
        if (xy := _point_coordinates(decoded, False)) is not None:
            boxes = [*xy, *xy]
        elif isinstance(decoded, np.ndarray):
            boxes = list(shapely.bounds(decoded).T)
        else:
            return None
        first, second = columns
        for system in filter(None, systems):
            crs = as_crs(system)
            low, high = boxes[:2], boxes[2:]
            if self.crs and not same_crs(crs, self.crs):
                low, high = (list(transform(self.crs, crs.to_wkt(), *at)) for at in (low, high))
            for x, y in ((first, second), (second, first)):
                if _within(columns[x], columns[y], low, high, crs.is_geographic):
                    return Position((x, y), crs_text(crs))
        return None

    def _decoded(self, geometries: Any) -> Any:
        """An array of shapely's geometries, or GeoArrow's own arrays as they are."""
        if isinstance(geometries, pa.ChunkedArray):
            geometries = geometries.combine_chunks()
        if isinstance(geometries, pa.ExtensionArray):
            geometries = geometries.storage
        if not isinstance(geometries, pa.Array):
            return np.asarray(geometries)
        if pa.types.is_nested(geometries.type):
            return geometries
        try:
            return shapely.from_wkb(geometries.to_numpy(zero_copy_only=False))
        except (shapely.errors.ShapelyError, TypeError) as error:
            raise ScalesplineError(f"Column {self.column!r} is not valid WKB: {error}") from None


def points_of(frame: Any) -> Points | None:
    """The active geometry of a GeoPandas frame."""
    column = getattr(frame, "active_geometry_name", None)
    if not isinstance(column, str) or column not in frame.columns:
        return None
    return points_in(column, [*frame.columns, *frame.index.names], frame.crs)


def geoparquet_points(schema: pa.Schema) -> Points | None:
    """The primary geometry of a GeoParquet file."""
    if b"geo" not in (schema.metadata or {}):
        return None
    geo = json.loads(schema.metadata[b"geo"])
    column = geo["primary_column"]
    # In GeoParquet no entry means longitude and latitude, and a null one means unknown.
    return points_in(column, schema.names, geo["columns"][column].get("crs", "OGC:CRS84"))


def points_in(column: str, taken: Iterable[Any], crs: Any) -> Points:
    """A geometry column, with names for its coordinates that are not yet taken."""
    used = {str(name).strip().casefold() for name in taken}

    def free(*names: str) -> tuple[str, ...]:
        while used & {name.casefold() for name in names}:
            names = tuple(f"{column}_{name}" for name in names)
        return names

    (x, y), (z,) = free("x", "y"), free("z")
    return Points(column, (x, y), z, None if crs is None else crs_text(crs))


def _point_coordinates(geometries: Any, with_z: bool) -> list[np.ndarray] | None:
    """None if some geometry is no point."""
    if isinstance(geometries, pa.Array):
        if not pa.types.is_struct(geometries.type):
            return None
        fields = dict(zip((f.name for f in geometries.type), geometries.flatten(), strict=True))
        absent = pa.nulls(len(geometries), pa.float64())
        return [fields.get(k, absent).to_numpy(zero_copy_only=False) for k in "xyz"[: 2 + with_z]]
    if not shapely.is_empty(geometries[shapely.get_type_id(geometries) > 0]).all():
        return None
    values, rows = shapely.get_coordinates(geometries, include_z=with_z, return_index=True)
    xyz = np.full((2 + with_z, len(geometries)), np.nan)
    xyz[:, rows] = values.T
    return list(xyz)


def _within(x: np.ndarray, y: np.ndarray, low: Any, high: Any, in_degrees: bool) -> bool:
    """Whether nearly all positions lie in their boxes, but for rounding."""
    known = np.isfinite([x, y, *low, *high]).all(axis=0)
    if not known.any():
        return False
    values, low, high = (np.array(each)[:, known] for each in ((x, y), low, high))
    offsets = values - (low + high) / 2
    if in_degrees:
        offsets[0] = (offsets[0] + 180) % 360 - 180
    slack = 1e-3 * np.ptp(low, axis=1).max() + 1e-6 * np.abs(low).max()
    return bool((np.abs(offsets) <= np.abs(high - low) / 2 + slack).all(axis=0).mean() > 0.9)
