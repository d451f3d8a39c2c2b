"""The cells of a map, when the user names none: their size, extent and distance from the data."""

import contextlib
import math
from typing import Any

import numpy as np
import xarray as xr

import scalespline as ss
from scalespline._data.columns import folded, resolve_names
from scalespline._data.places.position import Pair
from scalespline._data.source import Source
from scalespline._estimate.scores.gaps import gaps_between
from scalespline._maps.collar import EmptyCells
from scalespline._maps.georeference import regular_step
from scalespline._maps.grid import check_resolution
from scalespline._maps.region import GridBox, axes_over, region_of
from scalespline._terms.field.field_term import Field
from scalespline._terms.strays import within_bulk

_ROUND = np.array([1, 2, 2.5, 5, 10])
_MOST_CELLS = 2e7
_FEWEST_ALONG, _ALONG_FOR_SPLINES = 200, 500
_TILE_SIDE = 1024


def rounded(value: float, up: bool) -> float:
    """The next of 1, 2, 2.5 and 5 times a power of ten."""
    power = math.floor(math.log10(value))
    sizes = np.array([float(f"{each}e{power}") for each in _ROUND])
    return float(sizes[sizes >= value].min() if up else sizes[sizes <= value * (1 + 1e-9)].max())


def _spatial(model: ss.Model) -> Any:
    """The smooth of the position alone, or None."""
    marginals, footprints = model._common.marginals, model._common.place.footprints
    position = set(model.coords or ())
    return next((marginals[k] for k in footprints if set(marginals[k].axes) == position), None)


def _survey_box(model: ss.Model) -> GridBox:
    """One mistyped position must not stretch the map, so it ends where a field does."""
    extent, term = {name: model.extent[name] for name in model.coords or ()}, _spatial(model)
    if isinstance(term, Field) and term.strays:
        points = model._common.place.footprints[term.label]
        for name, values, step in zip(
            term.axes, points[within_bulk(points)].T, term.spacing, strict=True
        ):
            low, high = extent[name]
            extent[name] = max(low, values.min() - step), min(high, values.max() + step)
    (west, east), (south, north) = extent.values()
    return GridBox(west, south, east, north)


def _round_resolution(model: ss.Model, box: GridBox) -> float:
    """Two cells to each of a field's fine cells and one to each refined cell, if affordable."""
    sides, term = box.sides, _spatial(model)
    wanted = sides.max() / _ALONG_FOR_SPLINES
    if isinstance(term, Field):
        finest = min(term.spacing.min() / 2, term.parts[-1].mesh.step.min())
        wanted = min(finest, sides.max() / _FEWEST_ALONG)
    affordable = math.sqrt(max(sides.prod(), sides.max() * wanted) / _MOST_CELLS)
    return max(rounded(wanted, up=False), rounded(affordable, up=True))


def _first_longitude(source: Source, longitude: str, box: GridBox) -> float:
    """0 if the survey counts its longitudes to 360, and else −180. Only western ones tell."""
    if not 0 <= (turned := box.turned_to(90)).west <= turned.east <= 180:
        cleaner = source.cleaner({longitude: "number"})
        for frame in map(cleaner, source.batches(cleaner.stored)):
            above, below = np.sum(frame[longitude] > 180), np.sum(frame[longitude] < 0)
            if above or below:
                return 0.0 if above > below else -180.0
    return -180.0


def grid_over(
    model: ss.Model, source: Source, resolution: Any, polygons: Any, axes: dict[str, Any]
) -> xr.Dataset:
    """Over the polygons or else the survey, whose way of counting longitudes it keeps."""
    assert model.coords is not None
    crs, start = model.crs, None
    box = region_of(model, _survey_box(model), polygons, crs)
    if crs is not None and crs.is_geographic:
        box = box.in_longitudes_from(start := _first_longitude(source, model.coords[0], box))
    sizes = check_resolution(resolution or _round_resolution(model, box), crs)
    own: dict[str, Any] = dict(zip(model.coords, axes_over(box, sizes, crs, start), strict=True))
    return ss.grid(crs=crs, **(own | axes))


def reach_of(model: ss.Model) -> float | None:
    """The distance beyond which cells are blank, to two digits. None if no term measures it."""
    if (term := _spatial(model)) is None or model._common.encoder.domains:
        return None
    points = model._common.place.footprints[term.label]
    if len(points) < 3 or term.chart.ellipsoid[0] == 1:  # The unit sphere's map is the globe.
        return None
    reach = gaps_between(points, term.chart.embed).reach
    unit = 10.0 ** (math.floor(math.log10(reach)) - 1)
    return float(f"{math.ceil(reach / unit) * unit:.2g}")


def own_raster(source: Source, value: str | None, position: Pair) -> xr.DataArray | None:
    """The survey's values by (y, x), if it is one evenly spaced raster."""
    if value is None or (layer := source.as_raster(value)) is None:
        return None
    if sorted(map(folded, position)) != sorted(folded(str(dim)) for dim in layer.dims):
        return None
    x, y = resolve_names(position, layer.dims).values()
    if not (regular_step(layer[x]) and regular_step(layer[y])):
        return None
    layer = layer.chunk(layer.chunksizes or _TILE_SIDE).transpose(y, x).astype(float)
    for text in source.options.na_values:
        with contextlib.suppress(ValueError):  # No cell holds what is no number.
            layer = layer.where((layer != float(text)) & (layer != float(np.float32(text))))
    return layer


def block_like_holes(raster: xr.DataArray, empty: EmptyCells) -> float:
    """The side of a square whose cells lie as far from its edge as those of the holes do."""
    # The mean distance to the edge of a square is a sixth of its side.
    cells = min(6 * (empty.hole_depth() - 1) + 1, min(raster.shape) / 10)
    return max(round(cells), 1) * max(abs(regular_step(raster[k]) or 0) for k in raster.dims)


def fits_float32(raster: xr.DataArray) -> bool:
    return bool(((raster.astype("float32") == raster) | raster.isnull()).all())
