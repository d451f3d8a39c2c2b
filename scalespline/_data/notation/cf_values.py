"""Values as the conventions of NetCDF and CF have them: packed, missing, or counts of time."""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr
from xarray.coding.variables import lazy_elemwise_func

_ENCODED = {"_FillValue", "missing_value", "scale_factor", "add_offset"}
# What NetCDF leaves in a cell that was never written. Any value of a byte may be data.
DEFAULT_FILL = {
    "i2": -32767,
    "u2": 65535,
    "i4": -2147483647,
    "u4": 4294967295,
    "i8": -9223372036854775806,
    "u8": 18446744073709551614,
    "f4": 9.969209968386869e36,
    "f8": 9.969209968386869e36,
}


def decoded_dataset(raw: xr.Dataset) -> xr.Dataset:
    """A count of time that gives no dates, as "months since" does not, stays a number."""
    counts = {name: each for name, each in raw.variables.items() if _gives_no_dates(each.attrs)}
    units = {name: each.attrs.pop("units") for name, each in counts.items()}
    dataset = xr.decode_cf(raw)
    for name, text in units.items():
        dataset.variables[name].attrs["units"] = text
    return dataset


def _gives_no_dates(attrs: Mapping[Any, Any]) -> bool:
    if "since" not in str(attrs.get("units")):
        return False
    described = {key: attrs[key] for key in ("units", "calendar") if key in attrs}
    try:
        with warnings.catch_warnings(action="ignore"):
            xr.decode_cf(xr.Dataset({"time": ("row", [0], described)}))
    except (ValueError, OverflowError):
        return True
    return False


def decoded(variable: xr.Variable) -> xr.Variable:
    """Unpacked, and NaN at a fill value or outside the valid range. A lazy variable stays lazy."""
    if variable.dtype.kind not in "iuf" or not isinstance(variable.dtype, np.dtype):
        return variable
    if _ENCODED & set(variable.attrs):  # a raster that was opened without masking
        bare = xr.Dataset({"values": xr.Variable(variable.dims, variable._data, variable.attrs)})
        plain = xr.decode_cf(bare, decode_times=False, decode_timedelta=False)["values"].variable
        plain.encoding = variable.encoding | plain.encoding
        variable = plain
    # CF allows no missing value in an axis.
    screen = None if isinstance(variable, xr.IndexVariable) else _screen(variable)
    if screen is None:
        return variable
    dtype = variable.dtype if variable.dtype.kind == "f" else np.dtype(float)
    values = lazy_elemwise_func(variable._data, screen, dtype)
    if variable.chunks is None:
        values = xr.core.indexing.LazilyIndexedArray(values)
    return xr.Variable(variable.dims, values, variable.attrs)


@dataclass(frozen=True)
class _Screen:
    """`low` and `high` bound the valid values, and `fill` the ones that unpack from the fill."""

    low: float
    high: float
    fill: tuple[Any, Any] | None

    def __call__(self, block: Any) -> np.ndarray:
        block = np.asarray(block)
        bad = (block < self.low) | (block > self.high)
        if self.fill:
            bad |= (block >= self.fill[0]) & (block <= self.fill[1])
        # A whole block keeps its type, since a float would round long identifiers.
        return np.where(bad, np.nan, block) if bad.any() else block


def _screen(variable: xr.Variable) -> _Screen | None:
    attrs, encoding = variable.attrs, variable.encoding
    stored = np.dtype(encoding.get("dtype", variable.dtype))
    packed = "scale_factor" in encoding or "add_offset" in encoding
    unsigned = str(encoding.get("_Unsigned")).lower() == "true"

    def unpacked(low: float, high: float) -> list[float]:
        """Half a step is added to whole numbers, for the rounding of their unpacking."""
        slack = 0.5 if stored.kind in "iu" else 1e-6 * np.abs([low, high])
        ends = np.array([low, high], float) + slack * np.array([-1, 1])
        return sorted(ends * encoding.get("scale_factor", 1) + encoding.get("add_offset", 0))

    ends: list[Any] = [attrs.get("valid_min"), attrs.get("valid_max")]
    ends = list(attrs["valid_range"]) if np.size(attrs.get("valid_range", ())) == 2 else ends
    ends = [np.ravel(end)[0] if np.asarray(end).dtype.kind in "iuf" else None for end in ends]
    types = {end.dtype for end in ends if end is not None}
    if unsigned:
        ends = [end if end is None else int(end) % 256**stored.itemsize for end in ends]
    low, high = (
        sign * np.inf if e is None else float(e) for sign, e in zip((-1, 1), ends, strict=True)
    )
    # CF states the range as it is stored. One in floats over stored integers is unpacked already.
    if packed and all(each.kind in "iu" or stored.kind == "f" for each in types):
        low, high = unpacked(low, high)
    elif variable.dtype.kind == "f" and stored.kind == "f" and any(t.itemsize < 4 for t in types):
        low, high = -np.inf, np.inf  # the range of a packing that a computation has dropped

    fill: Any = None
    from_netcdf = "source" in encoding and "rasterio_dtype" not in encoding
    if from_netcdf and encoding.get("_FillValue") is None and not unsigned:
        code = DEFAULT_FILL.get(stored.str[1:])
        fill = code and (tuple(unpacked(code, code)) if packed else (code, code))
    return (
        _Screen(float(low), float(high), fill) if fill or np.isfinite([low, high]).any() else None
    )
