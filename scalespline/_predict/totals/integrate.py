"""Totals and averages over a grid or a table, by zone."""

import contextlib
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from dask.delayed import Delayed

from scalespline._cluster.blas import single_threaded_blas
from scalespline._cluster.runner import Runner, share, task
from scalespline._data.columns import label_of, named_columns, resolve_names
from scalespline._data.notation.cf_values import decoded
from scalespline._data.options import checked_options
from scalespline._data.sources import open_source
from scalespline._data.table import Kind
from scalespline._errors import Notice, ScalesplineError, warn
from scalespline._fitted.fitted import Fitted
from scalespline._maps.georeference import crs_of, horizontal_axes
from scalespline._maps.tiling import MapTiling, map_placing
from scalespline._predict.dense_grids import for_grid
from scalespline._predict.request import Request
from scalespline._predict.totals.cell_areas import area_factors, box_of_cells
from scalespline._predict.totals.polygons import (
    Polygons,
    holds_polygons,
    shares_within,
    zone_shapes,
)
from scalespline._predict.totals.product_totals import averages_of, tallier_of
from scalespline._predict.totals.tally import Key, Tallier, Tally, merge
from scalespline._predict.totals.zone_pieces import TileTallier, Zoning, tally_rows, tally_tile

_OWN = "\0"  # begins the names of the blocks that the model itself does not read
_LISTED = 5
_NEARLY_WHOLE = 0.995  # of a zone: the most that is not rounded to 100%


@dataclass(frozen=True)
class _Work:
    """`known` holds, for each part of `by`, the values that are zones even without cells."""

    tallier: Tallier
    tasks: list[Delayed]
    names: list[Any]
    known: list[Any]
    respelled: list[Any]


def _parts_of(by: Any) -> list[Any]:
    parts = [] if by is None else list(by) if isinstance(by, list | tuple) else [by]
    shapes = [each for each in parts if not isinstance(each, str | xr.DataArray)]
    if len(shapes) > 1 or not all(map(holds_polygons, shapes)):
        raise ScalesplineError(
            "by must name a column, or be polygons: a GeoDataFrame, or a mapping from names to "
            "shapes. A list may hold several names, and one set of polygons."
        )
    if len(set(names := [each for each in parts if isinstance(each, str)])) < len(names):
        raise ScalesplineError("by names a column twice.")
    return parts


def _variable(grid: xr.Dataset, given: str | xr.DataArray, option: str) -> xr.Variable:
    if isinstance(given, str):
        given = grid[resolve_names([given], grid.variables, "the grid")[given]]
    try:
        given = xr.align(grid, given, join="exact", copy=False)[1]
        fits = set(given.dims) <= set(grid.dims)
    except ValueError:
        fits = False
    if not fits:
        raise ScalesplineError(f"The array given as {option} is not on the grid's own cells.")
    return decoded(given.variable)


def _plane(grid: xr.Dataset, tallier: Tallier, by: list[Any]) -> tuple[tuple[str, ...], Any]:
    """The axes along which cells have their size, and their CRS."""
    predictor = tallier.predictors[0]
    if predictor.position:
        return map_placing(predictor, grid)
    if axes := horizontal_axes(grid):
        return axes, crs_of(grid)
    named = [each for each in by if isinstance(each, str)]
    numeric = [k for k, kind in predictor.inputs.items() if kind == "number" and k not in named]
    return tuple(name for name in numeric if name in grid.dims), None


def _over_grid(fitted: Fitted, grid: xr.Dataset, by: list[Any], area: Any) -> _Work:
    with single_threaded_blas():
        tallier = tallier_of(for_grid(fitted, Request(se=True), grid), list(grid.variables))
    axes, crs = _plane(grid, tallier, by)
    # Every cell counts, even along an axis that the model does not read.
    position = {f"{_OWN}axis {name}": grid[name].variable for name in axes}
    areas = {}
    if area is None:
        areas = {f"{_OWN}size {i}": k for i, k in enumerate(area_factors(grid, axes, crs))}
    elif not isinstance(area, Real):
        areas = {_OWN + (area if isinstance(area, str) else "area"): _variable(grid, area, "area")}
    zones: dict[str, xr.Variable] = {}
    parts: list[Any] = []
    names, known = [], []
    for index, each in enumerate(by):
        if isinstance(each, str | xr.DataArray):
            parts.append(f"{_OWN}zone {index}")
            zones[parts[-1]] = _variable(grid, each, "by")
            names.append(each if isinstance(each, str) else each.name or "zone")
            known.append(_declared(zones[parts[-1]]))
        elif len(axes) == 2:
            shapes = zone_shapes(each, crs)
            parts.append(Polygons.of(shapes, crs))
            names.append(shapes.index.name)
            known.append(shapes.index)
            if box := box_of_cells(grid, axes, crs):
                _warn_of_cut_zones(shares_within(shapes, box, crs))
        else:
            raise ScalesplineError("The grid has no x and y axes to lay polygons over.")
    tiling = MapTiling(tallier.predictors[0], grid, None, None, position | areas | zones)
    unit = float(area) if isinstance(area, Real) else 1.0
    zoning = Zoning(tuple(parts), tuple(position), tuple(areas), unit)
    shared = share(TileTallier(tallier, zoning, tiling.painter.names, tiling.painter.conversion))
    blocks = [each.to_delayed() for each in tiling.inputs]
    tasks = [
        task(tally_tile, shared, number, *(k[tuple(np.mod(at, k.shape))] for k in blocks))
        for number, at in enumerate(np.ndindex(tiling.counts))
    ]
    return _Work(tallier, tasks, names, known, [None] * len(by))


def _warn_of_cut_zones(shares: pd.Series) -> None:
    """A zone that lies wholly outside the grid is named as empty."""
    if len(cut := shares[(shares > 0) & (shares < _NEARLY_WHOLE)].sort_values()):
        listed = ", ".join(
            f"{share:.0%} of zone {name!r}" for name, share in cut.iloc[:_LISTED].items()
        )
        warn(
            Notice(
                "zone_cut",
                f"The grid covers only part of {len(cut):,} zone(s), and the rest is left out of "
                f"their results: it covers {listed}{', ...' * (len(cut) > _LISTED)}.",
                "Widen it, as with ss.grid(model, resolution=, covering=zones) (--resolution).",
            )
        )


def _declared(variable: xr.Variable) -> Any:
    """The zones that a raster lists as CF flags, or as categories."""
    flags = np.ravel(variable.attrs.get("flag_values", ())).tolist()
    return list(getattr(variable.dtype, "categories", flags))


def _over_rows(
    fitted: Fitted, data: Any, by: list[Any], area: Any, opening: Mapping[str, Any], threads: int
) -> _Work:
    if any(isinstance(each, xr.DataArray) for each in (*by, area)):
        raise ScalesplineError("For a table, by and area must name columns.")
    source = open_source(data, opening["storage_options"], checked_options(opening["read_options"]))
    source = source.placed(fitted.place.coords, fitted.place.crs)
    tallier = tallier_of(fitted, list(source.dtypes))
    position, crs = fitted.place.coords, fitted.place.crs
    if position is None:
        position, crs = source.position, source.crs
    named = [each for each in by if isinstance(each, str)]
    if len(named) < len(by) and position is None:
        raise ScalesplineError("Polygons need the rows' positions. Fit with coords=(x, y).")
    axes = position if position and len(named) < len(by) else ()
    areas = (area,) if isinstance(area, str) else ()
    # As labels, long identifiers keep all their digits.
    columns: dict[str, Kind] = dict.fromkeys(named, "label")
    columns |= dict.fromkeys((*axes, *areas), "number")
    columns |= tallier.predictors[0].inputs
    parts = [
        each if isinstance(each, str) else Polygons.of(zone_shapes(each, crs), crs) for each in by
    ]
    zoning = Zoning(tuple(parts), axes, areas, float(area) if isinstance(area, Real) else 1.0)
    shared = share(tallier), share(zoning)
    partitions = source.partitions(columns or source.kinds(source.row_names()[:1]), threads)
    tasks = [task(tally_rows, each, *shared, number) for number, each in enumerate(partitions)]
    held = named_columns(data) if isinstance(data, pd.DataFrame) else {}
    known: list[Any] = []
    respelled: list[Any] = []
    for each in parts:
        if isinstance(each, Polygons):
            known, respelled = [*known, each.names], [*respelled, None]
            continue
        column = held.get(each)
        known.append(list(getattr(getattr(column, "dtype", None), "categories", ())))
        values = None if column is None else [*known[-1], *pd.Series(column).dropna().unique()]
        spellings = values and {label_of(value): value for value in values}
        respelled.append(
            (spellings or source.kinds([each])[each]) if columns[each] == "label" else None
        )
    names = [each if isinstance(each, str) else each.names.name for each in parts]
    return _Work(tallier, tasks, names, known, respelled)


def _respelled(values: Sequence[Any], how: Any) -> list[Any]:
    """Labels as the values that they stand for: by a mapping, or by their column's kind."""
    if isinstance(how, dict):
        return [how.get(each, each) for each in values]
    with contextlib.suppress(ValueError):
        if how == "number":
            return pd.to_numeric(np.array(values, object)).tolist()
        if how == "time":
            return list(pd.to_datetime(list(values), format="ISO8601"))
    return list(values)


def _in_order(values: Sequence[Any], known: Any) -> dict[Any, int]:
    """Each value's rank: those that are known in their own order, and then the others sorted."""
    others = set(values) - set(known)
    try:
        ordered = sorted(others)
    except TypeError:
        ordered = sorted(others, key=str)
    return {value: rank for rank, value in enumerate([*known, *ordered])}


def _labelled(work: _Work, tally: Tally) -> tuple[pd.Index, np.ndarray]:
    """The zones in order, and the place of each in the tally, or −1."""
    if not work.names:
        return pd.RangeIndex(1), np.array([0 if tally.keys else -1])
    found = [_respelled([key[i] for key in tally.keys], k) for i, k in enumerate(work.respelled)]
    ranks = [_in_order(*pair) for pair in zip(found, work.known, strict=True)]
    places: dict[Key, int] = {key: i for i, key in enumerate(zip(*found, strict=True))}
    # A known zone has a row beside each combination of the other columns that occurs.
    for axis, known in enumerate(work.known):
        others = {(key[:axis], key[axis + 1 :]) for key in places} or {
            ((None,) * axis, (None,) * (len(ranks) - axis - 1))
        }
        for before, after in others if len(known) else ():
            for value in known:
                places.setdefault((*before, value, *after), -1)
    keys = sorted(places, key=lambda key: [k.get(v, 0) for k, v in zip(ranks, key, strict=True)])
    levels = [
        pd.Index([key[axis] for key in keys], name=name, tupleize_cols=False)
        for axis, name in enumerate(work.names)
    ]
    index = levels[0] if len(levels) == 1 else pd.MultiIndex.from_arrays(levels)
    return index, np.array([places[key] for key in keys], int)


def _warn_of_gaps(table: pd.DataFrame, tally: Tally, zoned: bool) -> None:
    empty = table.index[table["estimate"].isna()].tolist()
    if empty or not len(table):
        listed = ", ".join(map(repr, empty[:_LISTED])) + ", ..." * (len(empty) > _LISTED)
        cause = f"{len(empty):,} zone(s) have no cells to sum over, and get NaN: {listed}."
        warn(
            Notice(
                "zone_empty",
                cause if zoned and empty else "There are no cells to sum over.",
                "Check the zones' CRS and the cells' inputs, or use a finer grid.",
            )
        )
    if left_out := int(tally.left_out[tally.cells > 0].sum()):
        warn(
            Notice(
                "cells_left_out",
                f"{left_out:,} cell(s) lack an input or an area, and are left out of their totals.",
                "Fill them in, or give them no zone.",
            )
        )


def integrate(
    fitted: Fitted,
    data: Any,
    by: Any,
    area: Any,
    average: bool,
    level: float,
    opening: Mapping[str, Any],
    runner: Runner,
) -> pd.DataFrame:
    """As `Model.integrate`."""
    Request(level=level)
    for part in fitted.parts.values() or [fitted]:
        part.heaviest.require_columns("totals")
    number = isinstance(area, Real) and not isinstance(area, bool) and 0 < area < math.inf  # type: ignore[operator]
    if not (number or area is None or isinstance(area, str | xr.DataArray)):
        raise ScalesplineError(f"area must be a positive number or a column's name, not {area!r}.")
    fitted = replace(fitted.centred_on_mean(), sums=None)
    if isinstance(data, xr.Dataset):
        work = _over_grid(fitted, data, _parts_of(by), area)
    else:
        work = _over_rows(fitted, data, _parts_of(by), area, opening, runner.threads)
    tally = runner.reduce(work.tasks, merge, "integrating")
    columns = averages_of(work.tallier, tally, level, runner.call_here)
    columns |= {end: np.clip(columns[end], *fitted.bounds) for end in ("lower", "upper")}
    if not average:
        weightless = (tally.area == 0) & (tally.cells > 0)
        columns = {k: np.where(weightless, 0, v * tally.area) for k, v in columns.items()}
    index, places = _labelled(work, tally)
    table = pd.DataFrame({k: np.r_[v, np.nan][places] for k, v in columns.items()}, index)
    _warn_of_gaps(table, tally, bool(work.names))
    return table
