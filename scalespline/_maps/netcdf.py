"""NetCDF-4, written a tile at a time."""

import hashlib
import itertools
import math
from collections.abc import Iterator
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from scalespline._data.storage.ownership import Contents
from scalespline._errors import import_extra

_SLAB_VALUES = 2**22


def netcdf4() -> Any:
    return import_extra("netCDF4", "netcdf", "NetCDF")


def write_netcdf(dataset: xr.Dataset, path: str) -> None:
    encoding: dict[Any, Any] = {
        name: {"zlib": True, "complevel": 1, "chunksizes": layer.data.chunksize}
        for name, layer in dataset.data_vars.items()
        if layer.ndim
    }
    encoding |= {k: {"_FillValue": None} for k, v in dataset.coords.items() if v.dtype.kind == "f"}
    # The file is on this machine alone, so no cluster may write it.
    writing = dataset.to_netcdf(path, engine="netcdf4", encoding=encoding, compute=False)
    writing.compute(scheduler="synchronous")
    with netcdf4().Dataset(path, "a") as file:
        for name, layer in dataset.data_vars.items():
            if layer.ndim and np.isfinite(ends := _range_of(layer.data)).all():
                file[name].actual_range = ends  # GMT takes the range from this alone.
        for holder in (file, *file.variables.values()):
            _store_text_as_characters(holder)
        file.setncatts(Contents(sorted(file.ncattrs()), checksums(file)).as_attribute())


def _store_text_as_characters(holder: Any) -> None:
    """Text beyond ASCII, such as a CRS's degree signs, is stored in a type that GMT refuses."""
    for name in holder.ncattrs():
        if isinstance(text := holder.getncattr(name), str) and not text.isascii():
            holder.setncattr(name, text.encode())


def _range_of(values: da.Array) -> np.ndarray:
    """The least and greatest value, which are NaN only if every value is."""
    ends = np.full(2, np.nan, values.dtype)
    for block in values.blocks.ravel():
        tile = block.compute(scheduler="synchronous")
        ends[:] = (
            np.fmin.reduce(tile, None, initial=ends[0]),
            np.fmax.reduce(tile, None, initial=ends[1]),
        )
    return ends


def checksums(file: Any) -> dict[str, str]:
    """Of each variable's stored values."""
    digests = {}
    for name, variable in file.variables.items():
        variable.set_auto_maskandscale(False)
        digest = hashlib.sha256(repr(variable.shape).encode())
        for slab in _slabs(variable):
            values = np.asarray(variable[slab])
            digest.update((values.astype(str) if values.dtype.kind == "O" else values).tobytes())
        digests[name] = digest.hexdigest()[:16]
    return digests


def _slabs(variable: Any) -> Iterator[tuple[slice, ...]]:
    steps = variable.chunking()
    if not isinstance(steps, list):
        row = max(1, math.prod(variable.shape[1:]))
        steps = [max(1, _SLAB_VALUES // row), *variable.shape[1:]]
    return itertools.product(
        *(
            [slice(start, start + step) for start in range(0, size, max(step, 1))]
            for size, step in zip(variable.shape, steps, strict=False)
        )
    )
