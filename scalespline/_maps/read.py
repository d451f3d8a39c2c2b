"""Open maps and other rasters lazily."""

import os
import re
from collections.abc import Mapping
from typing import Any

import xarray as xr

from scalespline._data.covariates import Raster
from scalespline._data.notation.cf_values import decoded_dataset
from scalespline._data.sources import open_layers
from scalespline._data.storage.location import Location, reporting
from scalespline._data.storage.ownership import Contents
from scalespline._data.storage.plain_zarr import PlainStore, attributes_of, is_zarr, open_store
from scalespline._errors import ScalesplineError
from scalespline._maps.georeference import crs_of, georeferenced
from scalespline._maps.names import kind_of_layer, with_own_names

FORMAT = 1
LAYER_ORDER = ("estimate", "se", "lower", "upper", "exceedance", "draws")


def open_raster(path: Any, storage_options: Mapping[str, Any] | None = None) -> xr.Dataset:
    """A zarr store, a NetCDF file, or a GeoTIFF or its tiles. Their content tells them apart."""
    location = Location.of(path, storage_options)
    with reporting(location, "read"):
        if is_zarr(location):
            return with_own_names(open_zarr(open_store(location)))
    # A link keeps its own name, since its side files lie beside it.
    return with_own_names(open_layers(path, storage_options))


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
        # A band may be called as it is in a survey.
        spelled = (
            "band 1" if layer == "z" and len(layers) == 1 else re.sub("^band", "band ", str(layer))
        )
        layer = layer if layer in layers else spelled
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
        dataset = decoded_dataset(xr.open_zarr(store, consolidated=False, decode_cf=False))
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
    # zarr lists its arrays in any order, and other programs take a file's first layer for the map.
    names = sorted(map(str, dataset.data_vars))
    first = [name for kind in LAYER_ORDER for name in names if kind_of_layer(name) == kind]
    layers = {name: dataset.variables[name] for name in (*first, *names)}
    return xr.Dataset(layers, dataset.coords, dataset.attrs)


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
        if not location.exists():  # The name is literal, and no pattern.
            raise ScalesplineError(f"There is nothing at {location}.")
        if attrs := attributes_of(location):  # an unfinished store may not open at all
            _check_finished(location, attrs)
        elif not location.is_http and location.is_folder():
            _check_finished(location, {})
    dataset = open_raster(location.url, location.options)
    _check_finished(location, dataset.attrs)
    if not any(each.encoding for each in dataset.data_vars.values()):
        # A GeoTIFF holds none of the attributes of CF, which the other formats store.
        dataset = georeferenced(dataset, ("x", "y"), crs_of(dataset))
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
