"""Open maps and other rasters lazily."""

from collections.abc import Mapping
from typing import Any

import xarray as xr

from scalespline._errors import ScalesplineError, import_extra
from scalespline._maps.geotiff import open_geotiff
from scalespline._store.location import Location, open_store, reporting

FORMAT = 1
_FORMS = {".tif": "geotiff", ".tiff": "geotiff", ".nc": "netcdf"}


def form_of(location: Location) -> str:
    return next((v for k, v in _FORMS.items() if location.url.lower().endswith(k)), "zarr")


def open_raster(path: Any, storage_options: Mapping[str, Any] | None = None) -> xr.Dataset:
    location = Location.of(path, storage_options)
    store, form = open_store(path, storage_options), form_of(location)
    with reporting(location, "read"):
        if form == "zarr":
            try:
                dataset = xr.open_zarr(store, consolidated=False)
            except (ValueError, KeyError) as error:
                raise ScalesplineError(
                    f"{location} is not a raster in zarr, NetCDF or GeoTIFF."
                ) from error
        else:
            local = location.url
            if not location.is_local:  # GDAL and netCDF read real files
                import fsspec

                protocol = location.url.partition("://")[0]
                local = fsspec.open_local(f"simplecache::{local}", **{protocol: location.options})
            if form == "geotiff":
                return open_geotiff(local)
            import_extra("netCDF4", "netcdf", "NetCDF")
            dataset = xr.open_dataset(local, engine="netcdf4", chunks={})
    for variable in dataset.variables.values():
        variable.attrs.pop("_CRS", None)  # a dictionary, which to_netcdf cannot write
    return dataset


def open_map(path: Any, storage_options: Mapping[str, Any] | None = None) -> xr.Dataset:
    """Open a finished map lazily.

    Parameters
    ----------
    path : path or URL
        A zarr store, GeoTIFF or NetCDF file that `Model.to_zarr` wrote.
    storage_options : mapping, optional
        Passed to fsspec.

    Returns
    -------
    xarray.Dataset
    """
    location = Location.of(path, storage_options)
    with reporting(location, "read"):
        attrs = location.attributes() or open_raster(path, storage_options).attrs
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
    return open_raster(path, storage_options)
