"""A map as a zarr store that workers fill tile by tile, and that survives being interrupted.

zarr writes no chunk for a tile of NaN, so a missing chunk does not mean "not done". Each finished
tile leaves a marker instead, until the whole map is complete.

A lazy mask is read only by the tasks that write tiles. Each marker then names a checksum of its
tile's mask, so that a resumed map can be compared with what is done.
"""

import hashlib
import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numcodecs
import numpy as np
import zarr
from zarr.codecs import BloscCodec

from scalespline._cluster.runner import Runner, share, task
from scalespline._data.storage.location import Location
from scalespline._data.storage.ownership import ABANDONED, TILE_MARKERS, Contents, checksums
from scalespline._data.storage.plain_zarr import attributes_of, open_group, zarr_store
from scalespline._errors import Notice, ScalesplineError, warn
from scalespline._maps.existing import Existing
from scalespline._maps.names import kind_of_layer, stored_names, with_stored_names
from scalespline._maps.read import FORMAT
from scalespline._maps.tiling import MapTiling, Painter

_BEGUN = "begun"
_MASK = "scalespline_mask"


def identity(tiling: MapTiling, zarr_format: int, dtype: str) -> dict[str, str]:
    """What a resumed map must share with the one that was begun."""
    return {
        "scalespline_model": tiling.painter.surface.fingerprint,
        "scalespline_grid": tiling.fingerprint(with_mask=not tiling.has_lazy_mask),
        "scalespline_layout": f"zarr {zarr_format}, {dtype}, tiles of {tiling.chunks}",
    }


def difference(
    found: Existing, tiling: MapTiling, marks: Mapping[str, str], runner: Runner
) -> str | None:
    """What keeps an existing map from being resumed as this one."""
    attrs = found.attrs
    if attrs.get("scalespline_model") != marks["scalespline_model"]:
        return "another model, or other options of the prediction"
    if attrs.get("scalespline_layout") != marks["scalespline_layout"]:
        return "another grid, tile size, dtype or zarr format"
    by_tile, grid = _MASK in attrs, marks["scalespline_grid"]
    if by_tile != tiling.has_lazy_mask:
        grid = tiling.fingerprint(with_mask=not by_tile)
    same = attrs.get("scalespline_grid") == grid
    return (
        None
        if same and (not by_tile or _same_mask(found, tiling, runner))
        else "another grid or mask"
    )


def _same_mask(found: Existing, tiling: MapTiling, runner: Runner) -> bool:
    if tiling.mask is None:
        return False
    complete = found.attrs.get("scalespline_status") == "complete"
    done, blocks = {} if complete else _markers(found.location), _blocks(tiling, tiling.mask)
    tiles = [at for at in np.ndindex(tiling.counts) if complete or _marker(at) in done]
    sums = runner.compute([task(_checksum, blocks[at or 0]) for at in tiles], "comparing masks")
    if complete:
        return bool(_checksum(np.array(sums)) == found.attrs[_MASK])
    return sums == [done[_marker(at)] for at in tiles]


def _checksum(values: np.ndarray) -> str:
    return hashlib.sha256(np.asarray(values).tobytes()).hexdigest()[:16]


def _blocks(tiling: MapTiling, array: Any) -> np.ndarray:
    """An input's task for each tile."""
    tasks = array.to_delayed() if array.ndim else [array.to_delayed()[()]]
    return np.broadcast_to(np.asarray(tasks), tiling.counts or 1)


def _markers(location: Location) -> dict[str, str]:
    """Each marker, with the checksum of its tile's mask if it has one."""
    return {
        name.partition(".")[0]: name.partition(".")[2]
        for name in (location / TILE_MARKERS).children()
    }


def check_names(tiling: MapTiling) -> None:
    layers = tiling.painter.surface.layers
    taken = {*layers, TILE_MARKERS, *("draw" for each in layers.values() if each.draws)}
    if shared := taken & {*tiling.dims, *map(str, tiling.frame.variables)}:
        raise ScalesplineError(
            f"The grid's {min(shared)!r} has the name of a part of the map. Rename that column."
        )


def _array_names(tiling: MapTiling) -> list[str]:
    return [*map(str, with_stored_names(tiling.frame).variables), *tiling.painter.surface.layers]


def _begin(
    tiling: MapTiling, location: Location, attrs: dict[str, Any], zarr_format: Any, dtype: str
) -> None:
    # The attributes come first, so that whatever is left by a crash is known to be ours.
    contents = Contents(sorted(tiling.frame.attrs), dict.fromkeys(_array_names(tiling), ""))
    attrs = attrs | contents.as_attribute() | ({_MASK: ""} if tiling.has_lazy_mask else {})
    open_group(location, "w", zarr_format=zarr_format, attributes=attrs)
    frame, renamed = tiling.frame.assign_attrs(attrs), stored_names(tiling.frame)
    if frame.chunks:
        sizes = dict(zip(tiling.dims, tiling.chunks, strict=True))
        frame = frame.chunk({dim: sizes[str(dim)] for dim in frame.dims})
    frame = with_stored_names(frame).reset_coords()
    no_fill = {
        name: {"_FillValue": None}
        for name, each in frame.variables.items()
        if each.dtype.kind == "f"
    }
    frame.to_zarr(
        zarr_store(location),
        mode="a",
        zarr_format=zarr_format,
        consolidated=False,
        encoding=no_fill,
    )
    root = open_group(location, "r+", zarr_format=zarr_format)
    options: Any = {"cname": "zstd", "clevel": 1}
    for name, layer in tiling.painter.surface.layers.items():
        lead = (layer.draws,) if layer.draws else ()
        dims = ["draw"] * len(lead) + [renamed.get(dim, dim) for dim in tiling.dims]
        described = tiling.layer_attrs(name)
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
    (location / TILE_MARKERS / _BEGUN).write(b"")


def _marker(index: tuple[int, ...]) -> str:
    return "tile-" + "-".join(map(str, index))


@dataclass(frozen=True)
class _Target:
    location: Location
    zarr_format: Any
    chunks: tuple[int, ...]
    dtype: str
    checks_mask: bool


def _write_tile(
    painter: Painter, target: _Target, index: tuple[int, ...], *blocks: np.ndarray
) -> bool:
    """Returns whether the stored type is too coarse for this tile."""
    tiles, store = painter(*blocks), zarr_store(target.location)
    region = tuple(
        slice(i * size, (i + 1) * size) for i, size in zip(index, target.chunks, strict=True)
    )
    for name, values in tiles.items():
        array: Any = zarr.open_array(store, path=name, mode="r+", zarr_format=target.zarr_format)
        array[(..., *region)] = values.astype(target.dtype, copy=False)
    suffix = f".{_checksum(blocks[-1])}" if target.checks_mask else ""
    (target.location / TILE_MARKERS / (_marker(index) + suffix)).write(b"")
    estimates = [name for name in tiles if kind_of_layer(name) == "estimate"]
    return any(
        _loses_precision(tiles[k], tiles.get(k.replace("estimate", "se", 1)), target.dtype)
        for k in estimates
    )


def _loses_precision(estimate: np.ndarray, se: np.ndarray | None, dtype: str) -> bool:
    some = np.ravel(estimate)[::97]
    known = np.isfinite(some)
    if not known.any():
        return False
    detail = np.ptp(some[known]) if se is None else np.median(np.ravel(se)[::97][known])
    return bool(0 < detail < 5 * np.finfo(dtype).eps * np.abs(some[known]).max())


def fill(
    tiling: MapTiling,
    location: Location,
    marks: dict[str, str],
    runner: Runner,
    zarr_format: int,
    dtype: str,
) -> None:
    """Begin the store if need be, write the tiles that it lacks, and mark it complete."""
    if (found := attributes_of(location)).get("scalespline_status") != "complete":
        if _BEGUN not in (done := _markers(location)):
            if found:  # beginning again empties the store
                Existing(location, found).check_replaceable()
            attrs = {
                "scalespline_kind": "map",
                "scalespline_format": FORMAT,
                "scalespline_status": "unfinished",
            }
            _begin(tiling, location, attrs | marks, zarr_format, dtype)
            done = {}
        target = _Target(
            location, zarr_format, tiling.chunks, dtype, _MASK in attributes_of(location)
        )
        shared = share(tiling.painter), share(target)
        blocks = [_blocks(tiling, each) for each in tiling.inputs]
        missing = [index for index in np.ndindex(tiling.counts) if _marker(index) not in done]
        tasks = [
            task(_write_tile, *shared, at, *(each[at or 0] for each in blocks)) for at in missing
        ]
        if any(runner.compute(tasks, "mapping")):
            warn(
                Notice(
                    "dtype_too_coarse",
                    f"{dtype} is too coarse for values this large.",
                    'Use dtype="float64".',
                )
            )
        _complete(tiling, location)
    _tidy(location)


def _complete(tiling: MapTiling, location: Location) -> None:
    attrs = attributes_of(location) | {"scalespline_status": "complete"}
    if _MASK in attrs:
        done = _markers(location)
        attrs[_MASK] = _checksum(np.array([done[_marker(at)] for at in np.ndindex(tiling.counts)]))
    if contents := Contents.recorded(attrs):
        arrays = checksums(location, contents.arrays, location.files())
        attrs |= Contents(contents.attributes, arrays).as_attribute()
    open_group(location, "r+").update_attributes(attrs)


def _tidy(location: Location) -> None:
    (location / TILE_MARKERS).remove()
    if location.is_local:
        location.remove_files(filter(ABANDONED.fullmatch, location.files()))
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", message="Consolidated metadata is currently not part")
        zarr.consolidate_metadata(zarr_store(location))
