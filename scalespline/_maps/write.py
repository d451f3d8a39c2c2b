"""Write a map: decide where it may go, fill a zarr store, and convert that if need be."""

import os
import tempfile
from collections.abc import Mapping
from typing import Any

import dask
import xarray as xr

from scalespline._cluster.runner import Runner
from scalespline._errors import ScalesplineError, check_choice, import_extra
from scalespline._maps.geotiff import check_fits_geotiff, write_geotiff
from scalespline._maps.read import form_of, open_raster
from scalespline._maps.surface import Surface
from scalespline._maps.tiling import Tiling
from scalespline._maps.zarr_map import fill, identity
from scalespline._store.location import Location, refuse_unless_replaceable, reporting

_DIFFERENCES = {
    "scalespline_model": "another model, or other options of the prediction",
    "scalespline_grid": "another grid or mask",
    "scalespline_layout": "another tile size, dtype or zarr format",
}
_RESUME = " What is written so far is kept; mend the cause, then use resume=True (--resume)."


def write_map(
    surface: Surface,
    grid: xr.Dataset,
    store: Any,
    *,
    runner: Runner,
    resume: bool = False,
    overwrite: bool = False,
    zarr_format: int = 2,
    tile: int | None = None,
    mask: Any = None,
    dtype: str = "float32",
    storage_options: Mapping[str, Any] | None = None,
) -> None:
    """A new zarr map is filled in place. A replacement or a file is drafted beside its target."""
    check_choice("dtype", dtype, ("float32", "float64"))
    if zarr_format not in (2, 3):
        raise ScalesplineError(f"zarr_format must be 2 or 3, not {zarr_format!r}.")
    target, tiling = Location.of(store, storage_options), Tiling(surface, grid, tile, mask)
    form, draft = form_of(target), target.beside(".scalespline-draft")
    if form == "geotiff":
        check_fits_geotiff(tiling.frame, tiling.dims)
    elif form == "netcdf":
        import_extra("netCDF4", "netcdf", "NetCDF")
    tiling.try_one_cell()
    marks = identity(tiling, zarr_format, dtype)
    with reporting(target, "write"):
        place = _choose_place(target, draft, marks, resume, overwrite)
    if place is None:
        return
    with reporting(target, "write", _RESUME):
        fill(tiling, place, marks, runner, zarr_format, dtype)
        if form != "zarr":
            _convert(place, target, form)
            place.remove()
        elif place != target:
            place.move_over(target)


def _attributes(location: Location) -> dict[str, Any]:
    if form_of(location) == "zarr":
        return location.attributes()
    try:
        with open_raster(location.url, location.options) as dataset:
            return dict(dataset.attrs)
    except ScalesplineError:  # unreadable, so not ours
        return {}


def _difference(attrs: Mapping[str, Any], marks: Mapping[str, str]) -> str | None:
    return next((text for key, text in _DIFFERENCES.items() if attrs.get(key) != marks[key]), None)


def _choose_place(
    target: Location, draft: Location, marks: dict[str, str], resume: bool, overwrite: bool
) -> Location | None:
    """The store to fill, or None if the target is already this map."""
    in_place, drafted = form_of(target) == "zarr", draft.attributes()
    # A draft with these marks was begun by a call that was allowed to replace the target.
    continuing = resume and _difference(drafted, marks) is None
    if not target.exists():
        if in_place and not continuing:
            return target
        if resume and not overwrite and drafted and not continuing:
            _refuse_to_resume(draft, _difference(drafted, marks))
    else:
        attrs = _attributes(target)
        kind, difference = attrs.get("scalespline_kind"), _difference(attrs, marks)
        if resume and kind == "map" and not continuing:
            if difference is None:
                return target if in_place else None
            if not overwrite:
                _refuse_to_resume(target, difference)
        if (
            kind == "map"
            and attrs.get("scalespline_status") != "complete"
            and not (overwrite or resume)
        ):
            raise ScalesplineError(
                f"{target} exists and is unfinished. Finish it with resume=True (--resume), or "
                "replace it with overwrite=True (--overwrite)."
            )
        refuse_unless_replaceable(target, kind, "map", overwrite or continuing)
    if not continuing and draft.exists():
        if not overwrite:
            raise ScalesplineError(
                f"{draft} is an unfinished attempt at this map. Finish it with resume=True "
                "(--resume), or start afresh with overwrite=True (--overwrite)."
            )
        refuse_unless_replaceable(draft, drafted.get("scalespline_kind"), "map", True)
        draft.remove()
    return draft


def _refuse_to_resume(location: Location, difference: str | None) -> None:
    raise ScalesplineError(
        f"Cannot resume {location}: it was begun with {difference}. To start afresh, use "
        "overwrite=True (--overwrite)."
    )


def _convert(source: Location, target: Location, form: str) -> None:
    dataset = open_raster(source.url, source.options).drop_encoding()
    near = os.path.dirname(target.url) if target.is_local else None
    with tempfile.TemporaryDirectory(dir=near) as folder, dask.config.set(scheduler="synchronous"):
        path = os.path.join(folder, "map")
        try:
            (write_geotiff if form == "geotiff" else _write_netcdf)(dataset, path)
        except Exception as error:  # netCDF and GDAL each report a failed write their own way
            raise OSError(f"{error} (is the disk full?)") from error
        if target.is_local:
            os.replace(path, target.url)
            target.beside(".aux.xml").remove()  # GDAL's statistics of the map that was there
        else:
            target.fs.put_file(path, target.url)


def _write_netcdf(dataset: xr.Dataset, path: str) -> None:
    encoding: dict[Any, Any] = {
        name: {"zlib": True, "complevel": 1, "chunksizes": layer.data.chunksize}
        for name, layer in dataset.data_vars.items()
        if layer.ndim
    }
    encoding |= {k: {"_FillValue": None} for k, v in dataset.coords.items() if v.dtype.kind == "f"}
    dataset.to_netcdf(path, engine="netcdf4", encoding=encoding)
