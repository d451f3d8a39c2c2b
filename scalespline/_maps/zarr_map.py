"""A map as a zarr store that workers fill tile by tile, and that survives being interrupted.

zarr writes no chunk for a tile of NaN, so a missing chunk does not mean "not done". Each finished
tile leaves a marker instead, until the whole map is complete.
"""

import warnings
from dataclasses import dataclass
from typing import Any

import numcodecs
import numpy as np
import zarr
from zarr.codecs import BloscCodec

from scalespline._cluster.runner import Runner, share, task
from scalespline._errors import warn
from scalespline._maps.read import FORMAT
from scalespline._maps.tiling import Painter, Tiling
from scalespline._store.location import Location

_MARKERS = "unfinished-tiles"
_BEGUN = "begun"


def identity(tiling: Tiling, zarr_format: int, dtype: str) -> dict[str, str]:
    """What a resumed map must share with the one that was begun."""
    return {
        "scalespline_model": tiling.painter.surface.fingerprint,
        "scalespline_grid": tiling.fingerprint(),
        "scalespline_layout": f"zarr {zarr_format}, {dtype}, tiles of {tiling.chunks}",
    }


def _begin(
    tiling: Tiling, location: Location, attrs: dict[str, Any], zarr_format: Any, dtype: str
) -> None:
    # The attributes come first, so that whatever is left by a crash is known to be ours.
    zarr.open_group(location.store(), mode="w", zarr_format=zarr_format, attributes=attrs)
    frame = tiling.frame.assign_attrs(attrs)
    frame = frame.reset_coords()
    if frame.chunks:
        sizes = dict(zip(tiling.dims, tiling.chunks, strict=True))
        frame = frame.chunk({dim: sizes[str(dim)] for dim in frame.dims})
    no_fill = {
        name: {"_FillValue": None}
        for name, each in frame.variables.items()
        if each.dtype.kind == "f"
    }
    frame.to_zarr(
        location.store(), mode="a", zarr_format=zarr_format, consolidated=False, encoding=no_fill
    )
    root = zarr.open_group(location.store(), mode="r+", zarr_format=zarr_format)
    options: Any = {"cname": "zstd", "clevel": 1}
    for name, layer in tiling.painter.surface.layers.items():
        lead = (layer.draws,) if layer.draws else ()
        dims, described = ["draw"] * len(lead) + list(tiling.dims), tiling.layer_attrs(name)
        if frame.data_vars:
            described["coordinates"] = " ".join(map(str, frame.data_vars))
        if tiling.crs:
            described["_CRS"] = {"wkt": tiling.crs.to_wkt()}  # where GDAL before 3.9 looks
        if zarr_format == 2:
            described["_ARRAY_DIMENSIONS"] = dims
        root.create_array(
            name,
            shape=lead + tiling.shape,
            chunks=lead + tiling.chunks,
            dtype=dtype,
            fill_value=np.nan,
            attributes=described,
            dimension_names=None if zarr_format == 2 else dims,
            compressors=numcodecs.Blosc(shuffle=1, **options)
            if zarr_format == 2
            else BloscCodec(shuffle="shuffle", **options),
        )
    location.fs.pipe_file((location / _MARKERS / _BEGUN).url, b"")


def _marker(index: tuple[int, ...]) -> str:
    return "tile-" + "-".join(map(str, index))


@dataclass(frozen=True)
class _Target:
    location: Location
    zarr_format: Any
    chunks: tuple[int, ...]
    dtype: str


def _write_tile(
    painter: Painter, target: _Target, index: tuple[int, ...], *blocks: np.ndarray
) -> bool:
    """Returns whether the stored type is too coarse for this tile."""
    tiles, store = painter(*blocks), target.location.store()
    region = tuple(
        slice(i * size, (i + 1) * size) for i, size in zip(index, target.chunks, strict=True)
    )
    for name, values in tiles.items():
        array: Any = zarr.open_array(store, path=name, mode="r+", zarr_format=target.zarr_format)
        array[(..., *region)] = values.astype(target.dtype, copy=False)
    target.location.fs.pipe_file((target.location / _MARKERS / _marker(index)).url, b"")
    return _loses_precision(tiles, target.dtype)


def _loses_precision(tiles: dict[str, np.ndarray], dtype: str) -> bool:
    some = np.ravel(tiles["estimate"])[::97]
    known = np.isfinite(some)
    if not known.any():
        return False
    detail = np.median(np.ravel(tiles["se"])[::97][known]) if "se" in tiles else np.ptp(some[known])
    return bool(0 < detail < 5 * np.finfo(dtype).eps * np.abs(some[known]).max())


def fill(
    tiling: Tiling,
    location: Location,
    marks: dict[str, str],
    runner: Runner,
    zarr_format: int,
    dtype: str,
) -> None:
    """Begin the store if need be, write the tiles that it lacks, and mark it complete."""
    if location.attributes().get("scalespline_status") != "complete":
        folder, fs = (location / _MARKERS).url, location.fs
        done = {path.rpartition("/")[2] for path in fs.find(folder)} if fs.exists(folder) else set()
        if _BEGUN not in done:
            attrs = {
                "scalespline_kind": "map",
                "scalespline_format": FORMAT,
                "scalespline_status": "unfinished",
            }
            _begin(tiling, location, attrs | marks, zarr_format, dtype)
        shared = share(tiling.painter), share(_Target(location, zarr_format, tiling.chunks, dtype))
        blocks = [
            np.broadcast_to(
                np.asarray(each.to_delayed() if each.ndim else [each.to_delayed()[()]]),
                tiling.counts or 1,
            )
            for each in tiling.inputs
        ]
        missing = [index for index in np.ndindex(tiling.counts) if _marker(index) not in done]
        tasks = [
            task(_write_tile, *shared, at, *(each[at or 0] for each in blocks)) for at in missing
        ]
        if any(runner.compute(tasks, "mapping")):
            warn(f'{dtype} is too coarse for values this large. Use dtype="float64".')
        zarr.open_group(location.store(), mode="r+").attrs["scalespline_status"] = "complete"
    _tidy(location)


def _tidy(location: Location) -> None:
    (location / _MARKERS).remove()
    if location.is_local:  # what a killed writer was in the middle of
        for path in location.fs.find(location.url):
            if path.endswith(".partial"):
                location.fs.rm_file(path)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", message="Consolidated metadata is currently not part")
        zarr.consolidate_metadata(location.store())
