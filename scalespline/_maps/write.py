"""Write a map: decide where it may go, fill a zarr store, and convert that if need be."""

import functools
import os
from collections.abc import Callable, Mapping
from typing import Any

import xarray as xr

from scalespline._cluster.runner import Runner
from scalespline._data.storage.location import Location, reporting
from scalespline._data.storage.outputs import (
    check_reachable,
    check_zarr_name,
    drafting_folder,
    extension_of,
)
from scalespline._data.storage.plain_zarr import is_zarr, open_store
from scalespline._errors import Notice, ScalesplineError, check_choice, import_extra, warn
from scalespline._maps.existing import Existing
from scalespline._maps.geotiff import SIDECAR, check_fits_geotiff, write_geotiff
from scalespline._maps.names import with_own_names, with_stored_names
from scalespline._maps.netcdf import netcdf4, write_netcdf
from scalespline._maps.polygon_mask import PolygonMask, is_polygonal
from scalespline._maps.read import open_zarr
from scalespline._maps.surface import Surface
from scalespline._maps.tiling import MapTiling
from scalespline._maps.zarr_map import check_names, difference, fill, identity

_FORMS = dict.fromkeys(("tif", "tiff", "gtif", "gtiff", "geotif", "geotiff", "cog"), "geotiff")
_FORMS |= dict.fromkeys(("nc", "nc4", "netcdf"), "netcdf")
_DRAFT = ".scalespline-draft"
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
    form: str | None = None,
) -> None:
    """A new zarr map is filled in place. A replacement or a file is drafted beside its target."""
    check_choice("dtype", dtype, ("float32", "float64"))
    if zarr_format not in (2, 3):
        raise ScalesplineError(f"zarr_format must be 2 or 3, not {zarr_format!r}.")
    mask = PolygonMask.of(mask, storage_options) if is_polygonal(mask) else mask
    target, tiling = Location.of(store, storage_options), MapTiling(surface, grid, tile, mask)
    with reporting(target, "write"):
        check_reachable(target)
        form, draft = _form_for(target, form), target.beside(_DRAFT)
    if form == "geotiff":
        layers = sum(layer.draws or 1 for layer in surface.layers.values())
        check_fits_geotiff(tiling.frame, tiling.dims, layers)
    elif form == "netcdf":
        netcdf4()
    check_names(tiling)
    tiling.try_one_cell()
    marks = identity(tiling, zarr_format, dtype)
    compare = functools.partial(difference, tiling=tiling, marks=marks, runner=runner)
    with reporting(target, "write"):
        occupied = target.exists()
        place = _choose_place(target, form, draft, compare, resume, overwrite)
    if place is None:
        return
    with reporting(target, "write", _RESUME):
        fill(tiling, place, marks, runner, zarr_format, dtype)
        if place == target:
            return
        if target.exists():  # it may have changed, or appeared, while the tiles were computed
            Existing.at(target, form).check_replaceable(occupied or overwrite)
        if form == "zarr":
            draft.move_over(target)
        else:
            _convert(draft, target, form)
            draft.remove()


def check_map_output(store: Any, overwrite: bool, storage_options: Any) -> None:
    """Fail now, before any long work, if `write_map` could not begin a new map there."""
    target = Location.of(store, storage_options)
    with reporting(target, "write"):
        check_reachable(target)
        if (form := _form_for(target)) == "netcdf":
            netcdf4()
        elif form == "geotiff":
            import_extra("rasterio", "geotiff", "GeoTIFF")
        if target.exists():
            Existing.at(target, form).check_replaceable(overwrite)
        if (draft := target.beside(_DRAFT)).exists():
            Existing.at(draft, "zarr").check_replaceable(overwrite)


def _form_for(target: Location, asked: str | None = None) -> str:
    """The form that was asked for, unless the name promises another; else that of the name."""
    if asked:
        if extension_of(target) and _FORMS.get(extension_of(target)) != asked:
            ending = ".tif" if asked == "geotiff" else ".nc"
            raise ScalesplineError(f"to_{asked} cannot write {target}. End the name with {ending}.")
        return asked
    if (form := _FORMS.get(extension_of(target))) and not is_zarr(target):
        return form
    check_zarr_name(target, "A map is written as .zarr, .tif or .nc.")
    return "zarr"


def _choose_place(
    target: Location,
    form: str,
    draft: Location,
    compare: Callable[[Existing], str | None],
    resume: bool,
    overwrite: bool,
) -> Location | None:
    """The store to fill, or None if the target is already this map."""
    in_place, drafted = form == "zarr", Existing.at(draft, "zarr")
    draft_differs = compare(drafted) if resume else None
    # A draft of this very map was begun by a call that was allowed to replace the target.
    continuing = resume and draft_differs is None
    if not target.exists():
        if in_place and not continuing:
            return target
        if resume and not overwrite and drafted.attrs and not continuing:
            _refuse_to_resume(draft, draft_differs)
    else:
        found = Existing.at(target, form)
        if resume and found.kind == "map" and not continuing:
            if (differs := compare(found)) is None:
                return target if in_place else None
            if not overwrite:
                _refuse_to_resume(target, differs)
        unfinished = found.kind == "map" and found.attrs.get("scalespline_status") != "complete"
        if unfinished and not (overwrite or resume):
            raise ScalesplineError(
                f"{target} exists and is unfinished. Finish it with resume=True (--resume), or "
                "replace it with overwrite=True (--overwrite)."
            )
        found.check_replaceable(overwrite or continuing)
    if draft.exists():
        if not (overwrite or continuing):
            raise ScalesplineError(
                f"{draft} is an unfinished attempt at this map. Finish it with resume=True "
                "(--resume), or start afresh with overwrite=True (--overwrite)."
            )
        drafted.check_replaceable()
        if not continuing:
            draft.remove()
    return draft


def _refuse_to_resume(location: Location, difference: str | None) -> None:
    raise ScalesplineError(
        f"Cannot resume {location}: it was begun with {difference}. To start afresh, use "
        "overwrite=True (--overwrite)."
    )


def _convert(source: Location, target: Location, form: str) -> None:
    dataset = with_own_names(open_zarr(open_store(source))).drop_encoding()
    with drafting_folder(target) as folder:
        path = os.path.join(folder, "map")
        try:
            if form == "geotiff":
                write_geotiff(dataset, path)
            else:
                write_netcdf(with_stored_names(dataset), path)
        except Exception as error:  # netCDF and GDAL each report a failed write their own way
            raise OSError(f"{error} (is the disk full?)") from error
        target.take_file(path)
        sidecar = target.beside(SIDECAR)
        if os.path.exists(path + SIDECAR):
            sidecar.take_file(path + SIDECAR)
            warn(
                Notice(
                    "crs_in_sidecar",
                    f"A GeoTIFF's keys cannot hold this CRS, so it is in {sidecar.name}.",
                    f"Keep that file beside {target.name}.",
                )
            )
        else:
            sidecar.remove_files([""])  # GDAL's statistics of the map that was there
