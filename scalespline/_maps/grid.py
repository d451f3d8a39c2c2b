"""`grid`: the cell centres of a map."""

import math
import os
import re
from collections.abc import Callable, Iterable, Mapping
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
import pyproj
import xarray as xr

from scalespline._data.notation.calendars import is_cftime
from scalespline._data.objects import open_objects
from scalespline._data.places.cf_position import positions_of
from scalespline._data.places.crs import as_crs, in_unit, same_crs
from scalespline._errors import Notice, ScalesplineError, warn
from scalespline._maps.georeference import georeferenced, horizontal_axes
from scalespline._maps.read import open_raster
from scalespline._maps.region import GridBox, axes_over, region_of

MAX_CELLS, MAX_AXIS = 10**11, 10**7
_COARSEST_DEGREES = 20
_Axis = tuple[int, Callable[[], xr.Variable]]  # its length is known before anything is allocated


def check_size(sizes: Iterable[int]) -> None:
    lengths = list(sizes)
    if math.prod(lengths) > MAX_CELLS or max(lengths, default=0) > MAX_AXIS:
        raise ScalesplineError(
            f"The grid would have {' × '.join(f'{each:,}' for each in lengths)} cells; the limit "
            f"is {MAX_CELLS:.0e} in all and {MAX_AXIS:.0e} on an axis. Is a step mistyped?"
        )


def grid(
    model: Any = None,
    /,
    *,
    resolution: Any = None,
    like: Any = None,
    covering: Any = None,
    crs: Any = None,
    storage_options: Mapping[str, Any] | None = None,
    **axes: Any,
) -> xr.Dataset:
    """Make a grid of cell centres to predict on.

    Parameters
    ----------
    model : Model, optional
        With `resolution`, cover this model's survey, or its field's `within` polygon.
    resolution : float or (float, float), optional
        The cells' size, in the units of the grid's CRS.
    like : Dataset, DataArray or path, optional
        Take the cells and the CRS of this raster: zarr, NetCDF or GeoTIFF.
    covering : polygons, optional
        With `resolution`, cover these and not the survey: a GeoDataFrame or the path of a file in
        any CRS, or shapely polygons in the grid's.
    crs : str, int or pyproj.CRS, optional
        The grid's CRS, where that is not the survey's.
    storage_options : mapping, optional
        Passed to fsspec, if `like` is a URL.
    **axes
        By column name: a tuple ``(first, last, step)`` with both ends included, a list of values,
        or one value that is held fixed. Times take a step such as ``"7D"``, or calendar months
        or years such as ``"3M"`` and ``"1Y"``.

    Returns
    -------
    xarray.Dataset
        Add covariates to it as variables.

    Examples
    --------
    >>> import scalespline as ss
    >>> dict(ss.grid(lon=(245, 255, 0.5), lat=(30, 20, -0.5)).sizes)
    {'lon': 21, 'lat': 21}
    """
    system = None if crs is None else as_crs(crs)
    if like is not None:
        if resolution is not None or covering is not None:
            other = "covering" if resolution is None else "resolution"
            raise ScalesplineError(f"Give like= or {other}=, not both.")
        if isinstance(like, str | os.PathLike):
            like = open_raster(like, storage_options)
        template, system = _like(like, model, system)
        axes = template | axes
    elif model is not None or resolution is not None or covering is not None:
        polygons = open_objects({"": covering}, storage_options, None)[""]
        around, system = _around(model, resolution, polygons, system)
        axes = around | axes
    if not axes:
        raise ScalesplineError("A grid needs axes, such as x=(0, 100, 1), y=(50, 0, -1).")
    planned = {name: _axis(name, value) for name, value in axes.items()}
    check_size(length for length, _ in planned.values())
    result = xr.Dataset(coords={name: make() for name, (_, make) in planned.items()})
    if system is None:
        return result
    numeric = [str(name) for name in result.dims if result[name].dtype.kind in "fiu"]
    position = horizontal_axes(result) or ((numeric[0], numeric[1]) if len(numeric) > 1 else None)
    return georeferenced(result, position, system)


def _listed_axis(name: str, value: Any) -> _Axis:
    """A list of values, or a single one that is held fixed."""
    try:
        listed = np.ndim(value) > 0
        values = _values(value if listed else [value])
    except ValueError:  # a ragged list
        listed, values = True, np.zeros(0)
    if values.ndim != 1 or not values.size or pd.isna(values).any():
        raise ScalesplineError(f"The axis {name} must be a flat list of values, none missing.")
    variable = xr.Variable(name, values)
    return len(values), lambda: variable if listed else variable[0]


def _axis(name: str, value: Any) -> _Axis:
    if not isinstance(value, tuple):
        return _listed_axis(name, value)
    if len(value) != 3:
        raise ScalesplineError(f"The axis {name} must be (first, last, step), or a list of values.")
    first, last, step = value
    numeric = all(isinstance(each, Real) for each in value)
    try:
        if not numeric:
            if not is_cftime(first):
                first, last = _values([pd.Timestamp(_unambiguous(each)) for each in (first, last)])
            if isinstance(step, str) and re.search("M[SE]?$|Y|(?i:month|year)", step):
                return _calendar_axis(name, first, last, step)
            step = pd.Timedelta(days=step) if isinstance(step, Real) else pd.Timedelta(step)
            step = step.to_pytimedelta() if is_cftime(first) else step.to_timedelta64()
        with np.errstate(all="ignore"):
            steps = float((last - first) / step)
    except (ValueError, TypeError, ZeroDivisionError):
        steps = math.nan
    if not math.isfinite(steps):
        raise ScalesplineError(
            f"The axis {name}={value!r} needs finite numbers or dates such as 2024-01-31, and a "
            "step that is not 0, such as 7D, 1M or 1Y for dates."
        )
    if steps < 0:
        raise ScalesplineError(
            f"The step of {name} leads away from its last value; change its sign."
        )
    count = math.floor(steps + 1e-6) + 1
    if is_cftime(first):
        return count, lambda: xr.Variable(name, [first + i * step for i in range(count)])
    if not numeric:
        return count, lambda: xr.Variable(name, first + step * np.arange(count))
    end = last if abs(steps - (count - 1)) < 1e-6 else first + step * (count - 1)
    return count, lambda: xr.Variable(name, np.linspace(first, end, count), {"step": float(step)})


def _calendar_axis(name: str, first: Any, last: Any, step: str) -> _Axis:
    """Steps of whole months or years. A `first` at the end of its month keeps to the ends."""
    match = re.fullmatch(r"([1-9]\d*)? ?(M|Y|months?|years?)", step)
    if match is None or is_cftime(first) or last < first:
        raise ValueError(step)
    months = int(match[1] or 1) * (12 if match[2][0] in "Yy" else 1)
    start, end = pd.Timestamp(first), pd.Timestamp(last)
    day = 31 if start.is_month_end else start.day
    counts = range(0, 12 * (end.year - start.year + 1), months)
    times = (start + pd.DateOffset(months=count, day=day) for count in counts)
    return _listed_axis(name, [time for time in times if time <= end])


def _unambiguous(date: Any) -> Any:
    if isinstance(date, str) and not re.match(r"\d{4}", date):
        raise ValueError(date)
    return date


def _values(values: Any) -> np.ndarray:
    array = np.asarray(values)
    if array.ndim == 1 and pd.api.types.infer_dtype(array) in ("datetime", "date"):
        return pd.to_datetime(array, utc=True).tz_localize(None).to_numpy()
    return array.astype(object) if array.dtype.kind == "U" else array


def check_resolution(resolution: Any, crs: Any) -> list[float]:
    """The cells' width and height."""
    sizes = np.broadcast_to(resolution, 2) if np.size(resolution) in (1, 2) else np.zeros(2)
    if sizes.dtype.kind not in "fiu" or not (np.isfinite(sizes) & (sizes > 1e-200)).all():
        raise ScalesplineError(
            f"resolution must be one or two positive numbers, not {resolution!r}."
        )
    if crs and as_crs(crs).is_geographic and sizes.max() > _COARSEST_DEGREES:
        raise ScalesplineError(
            f"The resolution {sizes.max():g} is in degrees here. For metres, give the grid a "
            "projected crs."
        )
    return sizes.tolist()


def _around(
    model: Any, resolution: Any, polygons: Any, crs: pyproj.CRS | None
) -> tuple[dict[str, Any], pyproj.CRS | None]:
    if resolution is None or not getattr(model, "coords", None):
        raise ScalesplineError(
            "A grid over a survey needs a model with two position columns, and resolution=."
        )
    system = crs or model.crs
    names, sizes = model.coords, check_resolution(resolution, system)
    (west, east), (south, north) = (model.extent[name] for name in names)
    box = region_of(model, GridBox(west, south, east, north), polygons, system)
    if crs is not None and model.crs is not None and not same_crs(crs, model.crs):
        names = ("lon", "lat") if crs.is_geographic else ("x", "y")
    return dict(zip(names, axes_over(box, sizes, system), strict=True)), system


def _like(
    raster: Any, model: Any, crs: pyproj.CRS | None
) -> tuple[dict[str, Any], pyproj.CRS | None]:
    dataset = raster.to_dataset(name="values") if isinstance(raster, xr.DataArray) else raster
    names = getattr(model, "coords", None)
    dims = set(dataset.dims) if isinstance(dataset, xr.Dataset) else set()
    named = names if names and set(names) <= dims else None
    positions = positions_of(dataset, named) if dims else []
    position = next((each for each in positions if set(each.names) <= dims), None)
    if position is None:
        raise ScalesplineError(
            "like= must be a raster with x and y, or longitude and latitude, as dimensions."
        )
    own_crs, model_crs = position.system(), getattr(model, "crs", None)
    crs = crs and in_unit(crs, position.unit)
    if crs and own_crs and not same_crs(crs, own_crs):
        raise ScalesplineError(f"The raster is in {own_crs.name}, not {crs.name}. Leave crs out.")
    crs = crs or own_crs
    if crs is None and not same_crs(implied := position.system(model_crs), model_crs):
        crs = implied  # The axes are in degrees or kilometres, and the model is not.
    axes = {name: dataset[name].values for name in position.names}
    if not names or (crs and model_crs):
        return axes, crs
    # With no two CRSs to convert between, the raster's axes stand for the model's columns.
    axes = dict(zip(names, axes.values(), strict=True))
    if crs and any(
        _apart(values, *model.extent.get(k, (-np.inf, np.inf))) for k, values in axes.items()
    ):
        warn(
            Notice(
                "raster_outside_survey",
                f"The raster is in {crs.name} and lies wholly outside the survey. The model has no "
                "CRS, so positions are not converted.",
                "Fit it with crs=.",
            )
        )
    return axes, crs


def _apart(values: np.ndarray, low: float, high: float) -> bool:
    return bool(values.max() < low or values.min() > high)
