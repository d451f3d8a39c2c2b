"""Covariates that are sampled from rasters at each row's position, a window at a time."""

import hashlib
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr
from dask.delayed import Delayed

from scalespline._cluster.runner import share, task
from scalespline._data.columns import frame_from
from scalespline._data.notation.cf_values import decoded
from scalespline._data.places.cf_position import positions_of
from scalespline._data.places.crs import as_crs, same_crs
from scalespline._data.places.position import Pair, Position, transform
from scalespline._data.table import Frame, Kind, Table
from scalespline._errors import Notice, ScalesplineError, warn

_WINDOW = 1024
_COMPARED = 64  # the side of the three windows by which a raster is recognised


@dataclass(frozen=True)
class Raster:
    """Lazy values by (y, x), the cells' centres along those axes, and their CRS as WKT."""

    values: xr.Variable
    x: np.ndarray
    y: np.ndarray
    crs: str | None

    @classmethod
    def of(cls, layer: xr.DataArray, what: str) -> "Raster":
        dataset = layer.to_dataset(name="\0values", promote_attrs=True)
        position = next((p for p in positions_of(dataset) if set(p.names) <= set(layer.dims)), None)
        if position is None:
            raise ScalesplineError(f"{what} needs x and y, or longitude and latitude, as axes.")
        layer = layer.squeeze([k for k, n in layer.sizes.items() if n == 1])
        if set(layer.dims) != set(position.names) or layer.dtype.kind not in "fiub":
            raise ScalesplineError(
                f"{what} must be one layer of numbers, with at least two cells along each axis. "
                f"It holds {layer.dtype}, in the shape {dict(layer.sizes)}."
            )
        x, y = (np.asarray(layer[name].values, float) for name in position.names)
        if not all((np.diff(each) > 0).all() or (np.diff(each) < 0).all() for each in (x, y)):
            raise ScalesplineError(f"{what} has an axis that is not in order. Sort it first.")
        values = decoded(layer.variable).to_base_variable().transpose(*position.names[::-1])
        system = position.system("EPSG:4326" if position.lon_lat else None)
        return cls(values, x, y, system.to_wkt() if system else None)

    def _window(self, row: int, column: int, side: int) -> np.ndarray:
        part = self.values[row : row + side, column : column + side]
        return np.asarray(part.compute(scheduler="synchronous").values, float)

    @property
    def fingerprint(self) -> str:
        digest = hashlib.sha256(self.x.tobytes() + self.y.tobytes() + (self.crs or "").encode())
        for halves in range(3):
            row, column = (max(n - _COMPARED, 0) * halves // 2 for n in self.values.shape)
            digest.update(self._window(row, column, _COMPARED).tobytes())
        return digest.hexdigest()

    def at(self, x: np.ndarray, y: np.ndarray, interpolated: bool) -> np.ndarray:
        """At positions in its own CRS. NaN outside the raster, and in a cell without a value."""
        if self.crs and as_crs(self.crs).is_geographic:
            with np.errstate(invalid="ignore"):
                x = x - 360 * np.floor((x - self.x.mean()) / 360 + 0.5)
        row, column = _index(self.y, y), _index(self.x, x)
        result, inside = np.full(len(x), np.nan), np.flatnonzero(np.isfinite(row + column))
        top, left = (each[inside].astype(np.int64) // _WINDOW * _WINDOW for each in (row, column))
        keys = top * len(self.x) + left
        order = np.argsort(keys, kind="stable")
        for group in np.split(order, np.flatnonzero(np.diff(keys[order])) + 1):
            if len(group):
                i, j, here = top[group[0]], left[group[0]], inside[group]
                window = self._window(i, j, _WINDOW + 1)
                result[here] = _within(window, row[here] - i, column[here] - j, interpolated)
        return result


def _index(centres: np.ndarray, values: np.ndarray) -> np.ndarray:
    """A fractional index. The outer half of an edge cell has that cell's, and beyond it is NaN."""
    edges = 1.5 * centres[[0, -1]] - 0.5 * centres[[1, -2]]
    knots = np.r_[edges[0], centres, edges[1]]
    indices = np.r_[0, np.arange(len(centres)), len(centres) - 1]
    step = 1 if centres[1] > centres[0] else -1
    return np.interp(values, knots[::step], indices[::step], left=np.nan, right=np.nan)


def _within(
    window: np.ndarray, row: np.ndarray, column: np.ndarray, interpolated: bool
) -> np.ndarray:
    """The cell's own value, or the bilinear mean of those of the four nearest that have one."""
    own = window[(row + 0.5).astype(np.int64), (column + 0.5).astype(np.int64)]
    if not interpolated:
        return own
    total, weight = np.zeros((2, len(row)))
    for i, down in ((np.floor(row), 1 - row % 1), (np.ceil(row), row % 1)):
        for j, across in ((np.floor(column), 1 - column % 1), (np.ceil(column), column % 1)):
            values = window[i.astype(np.int64), j.astype(np.int64)]
            known = np.isfinite(values)
            total += np.where(known, values, 0) * down * across
            weight += known * down * across
    return np.divide(total, weight, out=own, where=np.isfinite(own))


@dataclass(frozen=True)
class Covariates:
    """Rasters by the column that they give, for rows whose position is `coords` in `crs`."""

    rasters: Mapping[str, Raster]
    coords: Pair
    crs: str | None

    @classmethod
    def placed(
        cls, rasters: Mapping[str, Raster], coords: Pair | None, crs: str | None, used: Any
    ) -> "Covariates":
        """`used` holds the columns that the model reads."""
        if coords is None:
            raise ScalesplineError(
                "Covariates are sampled at the rows' positions, so the formula needs a smooth of "
                "two position columns, such as field(x, y)."
            )
        for name, raster in rasters.items():
            if name not in used or name in coords:
                raise ScalesplineError(f"The formula has no covariate {name!r} to take a raster.")
            if raster.crs and not crs:
                cause = (
                    f"The survey has no CRS, so its positions are taken to be in that of the "
                    f"raster {name!r}, {as_crs(raster.crs).name}."
                )
                warn(Notice("covariate_crs_assumed", cause, "Give the fit crs= (--crs)."))
        return cls(rasters, coords, crs)

    def reads(self, wanted: Mapping[str, Kind]) -> dict[str, Kind]:
        """The columns from which the wanted ones are made."""
        others = {name: kind for name, kind in wanted.items() if name not in self.rasters}
        sampling = len(others) < len(wanted)
        return others | dict.fromkeys(self.coords if sampling else (), "number")

    def applied(self, frame: Mapping[str, Any], wanted: Mapping[str, Kind]) -> Frame:
        """The wanted columns, from a frame of those that `reads` names."""
        return {
            name: self._sampled(name, kind, frame) if name in self.rasters else frame[name]
            for name, kind in wanted.items()
        }

    def _sampled(self, name: str, kind: Kind, frame: Mapping[str, Any]) -> Any:
        raster, (x, y) = self.rasters[name], (frame[each] for each in self.coords)
        if self.crs and raster.crs and not same_crs(self.crs, raster.crs):
            x, y = transform(self.crs, raster.crs, x, y)
        # Classes, such as those of land cover, have no values in between.
        values = raster.at(x, y, interpolated=kind != "label")
        return frame_from({name: values}, {name: kind})[name]


@dataclass(frozen=True)
class _Frames:
    frames: Iterable[Frame]
    covariates: Covariates
    wanted: Mapping[str, Kind]

    def __iter__(self) -> Iterator[Frame]:
        return (self.covariates.applied(frame, self.wanted) for frame in self.frames)


@dataclass(frozen=True)
class TableWithCovariates:
    """A `Table` with a further column for each raster."""

    table: Table
    covariates: Covariates

    @property
    def position(self) -> Pair | None:
        return self.table.position

    def position_of(self, names: Pair, expected_crs: Any = None) -> Position | None:
        return self.table.position_of(names, expected_crs)

    def placed(self, coords: Pair | None, crs: str | None) -> "TableWithCovariates":
        return replace(self, table=self.table.placed(coords, crs))

    def kinds(self, names: Sequence[str]) -> dict[str, Kind]:
        own = self.table.kinds([name for name in names if name not in self.covariates.rasters])
        return {name: own.get(name, "number") for name in names}

    def partitions(self, columns: Mapping[str, Kind], threads: int = 1) -> list[Delayed]:
        shared = share(self.covariates), share(dict(columns))
        parts = self.table.partitions(self.covariates.reads(columns), threads)
        return [task(_Frames, each, *shared) for each in parts]
