"""Open maps and other rasters lazily."""

import os
from collections.abc import Mapping
from typing import Any

import xarray as xr

from scalespline._data.covariates import Raster
from scalespline._data.readers.grid_files import SURFER_SIGNATURES, open_netcdf, open_surfer
from scalespline._data.storage.downloads import local_copy
from scalespline._data.storage.location import Location, reporting
from scalespline._data.storage.ownership import Contents
from scalespline._data.storage.plain_zarr import PlainStore, attributes_of, is_zarr, open_store
from scalespline._errors import ScalesplineError
from scalespline._maps.geotiff import SIDECAR, open_geotiff
from scalespline._maps.names import with_own_names

FORMAT = 1


def open_raster(path: Any, storage_options: Mapping[str, Any] | None = None) -> xr.Dataset:
    """A zarr store, GeoTIFF or NetCDF file. They are told apart by content, not by name."""
    location = Location.of(path, storage_options)
    store = open_store(location)
    with reporting(location, "read"):
        if is_zarr(location):
            return with_own_names(open_zarr(store))
        if location.is_http or not location.is_folder():
            local = local_copy(location, [SIDECAR])  # GDAL and netCDF read real files
            signature = Location(local, {}).read(0, 4) or b""
            if signature[:2] in (b"II", b"MM"):
                return open_geotiff(local)
            if signature.startswith((b"CDF", b"\x89HDF")):
                return with_own_names(open_netcdf(local, chunks={}))
            if signature in SURFER_SIGNATURES:
                return open_surfer(local)
    raise ScalesplineError(f"{location} is not a raster in zarr, NetCDF or GeoTIFF.")


def open_covariates(given: Any, storage_options: Mapping[str, Any] | None) -> dict[str, Raster]:
    """Each is a DataArray, a Dataset, a path, or a path and the name of one of its layers."""
    if given is not None and not isinstance(given, Mapping):
        raise ScalesplineError('covariates must be a mapping such as {"elevation": "dem.tif"}.')
    return {name: _covariate(name, each, storage_options) for name, each in (given or {}).items()}


def _covariate(name: str, given: Any, storage_options: Mapping[str, Any] | None) -> Raster:
    what = f"The raster of {name!r}"
    given, layer = given if isinstance(given, tuple) and len(given) == 2 else (given, None)
    if isinstance(given, str | os.PathLike):
        given = open_raster(given, storage_options)
    if isinstance(given, xr.Dataset):
        layers = [str(key) for key, each in given.data_vars.items() if each.ndim > 1]
        layers = [key for key in layers if not key.endswith(("bnds", "bounds"))]
        layer = layer or (layers[0] if len(layers) == 1 else name)
        if layer not in layers:
            raise ScalesplineError(
                f"{what} has the layers {', '.join(map(repr, layers))}. Choose one, as in "
                f'covariates={{"{name}": (path, layer)}} (--covariate {name}=PATH#LAYER).'
            )
        # A grid mapping may be a variable of its own, which the layer would leave behind.
        given = given.set_coords([key for key, each in given.items() if not each.ndim])
        given = given[layer].assign_attrs({k: v for k, v in given.attrs.items() if k == "crs"})
    if not isinstance(given, xr.DataArray):
        raise ScalesplineError(f"{what} must be a path or a DataArray, not {type(given).__name__}.")
    return Raster.of(given, what)


def open_zarr(store: PlainStore) -> xr.Dataset:
    """Under the names that are stored."""
    try:
        dataset = xr.open_zarr(store, consolidated=False)
        # Maps of format 1 may hold an axis such as "m/s" as the array "s" of a group "m".
        for dim in set(dataset.dims) - set(dataset.coords):
            group, _, name = str(dim).rpartition("/")
            if group and is_zarr(store.location / group):
                inner = xr.open_zarr(store, group=group, consolidated=False, chunks=None)
                dataset = dataset.assign_coords({dim: inner[name].variable})
    except ScalesplineError:
        raise
    except (ValueError, KeyError, TypeError) as error:
        raise ScalesplineError(f"{store} is damaged, or is not a raster ({error}).") from error
    for variable in dataset.variables.values():
        variable.attrs.pop("_CRS", None)  # a dictionary, which to_netcdf cannot write
    return dataset


def open_map(path: Any, storage_options: Mapping[str, Any] | None = None) -> xr.Dataset:
    """Open a finished map lazily.

    Parameters
    ----------
    path : path or URL
        A zarr store, GeoTIFF or NetCDF file that scalespline wrote.
    storage_options : mapping, optional
        Passed to fsspec.

    Returns
    -------
    xarray.Dataset
        With `estimate` and the other layers that were written, such as `se`.
    """
    location = Location.of(path, storage_options)
    with reporting(location, "read"):
        if attrs := attributes_of(location):  # an unfinished store may not open at all
            _check_finished(location, attrs)
    dataset = open_raster(location)
    _check_finished(location, dataset.attrs)
    for layer in dataset.data_vars.values():
        layer.attrs.pop("actual_range", None)  # It would be false of a part, or after arithmetic.
    # Whatever is saved from this Dataset is the user's own, and is never to be overwritten.
    return dataset.assign_attrs(Contents([], {}).as_attribute())


def _check_finished(location: Location, attrs: Mapping[str, Any]) -> None:
    if attrs.get("scalespline_kind") != "map":
        raise ScalesplineError(f"{location} is not a map that scalespline wrote.")
    if int(attrs["scalespline_format"]) > FORMAT:
        raise ScalesplineError(
            f"{location} has map format {attrs['scalespline_format']}, and this scalespline reads "
            f"up to {FORMAT}. Upgrade scalespline."
        )
    if attrs.get("scalespline_status") != "complete":
        raise ScalesplineError(
            f"{location} is unfinished. Write it again with resume=True (--resume)."
        )
