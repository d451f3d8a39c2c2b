"""NetCDF files and Surfer's grids, as Datasets. Both kinds go by the name .grd."""

import math
import os
from typing import Any

import numpy as np
import xarray as xr

from scalespline._data.notation.cf_values import DEFAULT_FILL, decoded_dataset
from scalespline._data.readers.files import File, OnDisk
from scalespline._errors import import_extra


def _netcdf_file(disk: OnDisk, mode: str) -> Any:
    file = import_extra("netCDF4", "netcdf", "Reading NetCDF").Dataset(path := disk.path(), mode)
    if file.data_model.startswith("NETCDF3"):  # The library gives zeros beyond such a file's end.
        needed = sum(math.prod(k.shape) * k.dtype.itemsize for k in file.variables.values())
        if os.path.getsize(path) < needed:
            file.close()
            raise EOFError("it is cut short.")
    return file


def open_netcdf(file: File) -> xr.Dataset:
    """Lazily, so that each process finds the file for itself. `decoded` masks each variable."""
    manager = xr.backends.CachingFileManager(_netcdf_file, OnDisk(file, ".nc"), mode="r")
    raw = xr.open_dataset(xr.backends.NetCDF4DataStore(manager), cache=False, decode_cf=False)
    for name, variable in raw.variables.items():
        # A time that was never written must be masked before it is taken for a date.
        is_time = " since " in str(variable.attrs.get("units")) and name not in raw.dims
        fill = DEFAULT_FILL.get(variable.dtype.str[1:])
        if is_time and fill and "missing_value" not in variable.attrs:
            variable.attrs.setdefault("_FillValue", variable.dtype.type(fill))
    dataset = decoded_dataset(raw)
    is_flat = {"x_range", "y_range", "dimension", "z"} <= set(dataset.variables)
    return _unflattened(dataset) if is_flat else dataset


def _unflattened(dataset: xr.Dataset) -> xr.Dataset:
    """GMT's old format holds the rows in one vector, from the north, and only the axes' ends."""
    axes = {}
    for name, count in zip("xy", dataset["dimension"].values.astype(int), strict=True):
        low, high = dataset[f"{name}_range"].values
        inset = (high - low) / count / 2 if dataset["z"].attrs.get("node_offset") else 0
        axes[name] = np.linspace(low + inset, high - inset, count)
    z = dataset["z"].values.reshape(len(axes["y"]), len(axes["x"]))
    return xr.Dataset({"z": (("y", "x"), z[::-1])}, axes)


def open_surfer(file: File) -> xr.Dataset:
    """Whole, with the variables x, y and z."""
    rasterio = import_extra("rasterio", "geotiff", "Reading a Surfer grid")
    with rasterio.open(OnDisk(file, ".grd").path()) as grid:
        z, affine = grid.read(1, masked=True).astype(float).filled(np.nan), grid.transform
    x = affine.c + affine.a * (np.arange(z.shape[1]) + 0.5)
    y = affine.f + affine.e * (np.arange(z.shape[0]) + 0.5)
    return xr.Dataset({"z": (("y", "x"), z)}, {"x": x, "y": y})
