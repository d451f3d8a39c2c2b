"""Where an output may go, and how it replaces an old one without ever losing it."""

import os
import re
import tempfile
import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any

from fsspec import AbstractFileSystem

from scalespline._data.storage.location import Location, reporting
from scalespline._data.storage.ownership import Contents, Foreign, arrays_in, foreign_in_store
from scalespline._data.storage.plain_zarr import attributes_of, is_zarr, open_group, zarr_store
from scalespline._errors import ScalesplineError

_OTHER_FORMATS = {
    *("asc", "bag", "bil", "bip", "bsq", "bt", "dem", "dt0", "dt1", "dt2", "ecw", "ers", "flt"),
    *("grb", "grb2", "grd", "grib", "grib2", "gri", "gsb", "gtx", "gxf", "hdr", "hgt", "img"),
    *("jp2", "kea", "mbtiles", "rst", "sdat", "sgrd", "vrt", "zmap", "adf", "envi", "fits"),
    *("cdf", "h5", "hdf", "hdf4", "hdf5", "he5", "nc", "nc3", "nc4", "netcdf", "mat", "npy", "npz"),
    *("cog", "geotif", "geotiff", "gtif", "gtiff", "tif", "tiff"),
    *("bmp", "gif", "jpeg", "jpg", "pdf", "png", "svg", "webp"),
    *("arrow", "csv", "dat", "feather", "geoparquet", "ods", "parq", "parquet", "pq", "tab"),
    *("tsv", "txt", "xls", "xlsx", "xyz", "las", "laz"),
    *("dbf", "fgb", "geojson", "gml", "gpkg", "kml", "kmz", "shp", "sqlite"),
    *("7z", "bz2", "gz", "tar", "xz", "zip", "zst"),
}
_FORMAT_1_ARRAY = re.compile(r"arrays/[0-9a-f]{24}|detail/(locations|tile_starts|tile_roots)")
_NAMED = 5


def extension_of(location: Location) -> str:
    return os.path.splitext(location.name)[1][1:].lower()


def check_zarr_name(location: Location, advice: str) -> None:
    """A name that promises another format gets no zarr folder, unless it names one already."""
    if (extension := extension_of(location)) in _OTHER_FORMATS and not is_zarr(location):
        raise ScalesplineError(f"Cannot write {location} in the .{extension} format. {advice}")


def check_reachable(location: Location) -> None:
    """Refuse a place that cannot be written under exactly this name."""
    if location.is_local:
        folder = os.path.dirname(location.url)
        # The parent of a missing drive is that drive.
        while not os.path.exists(folder) and folder != os.path.dirname(folder):
            folder = os.path.dirname(folder)
        if not (os.path.isdir(folder) and os.access(folder, os.W_OK)):
            raise ScalesplineError(
                f"Cannot write {location}: {folder} is not a folder that can be written to."
            )
        return
    if location.is_http:
        raise ScalesplineError(f"Cannot write {location}: an HTTP address can only be read.")
    name, path = location.url.rpartition("://")[2].partition("/")[2], location.locate()[1]
    if "?versionId=" in name or any(mark in name and mark not in path for mark in "?#"):
        raise ScalesplineError(
            f"Cannot write {location}: this file system cuts a name short at its ? or #."
        )
    if location.url.startswith(("s3://", "s3a://")):
        bucket = path.partition("/")[0]
        try:
            location.locate()[0].call_s3("head_bucket", Bucket=bucket)
        except FileNotFoundError:
            raise ScalesplineError(
                f"Cannot write {location}: there is no bucket {bucket!r}."
            ) from None
        except OSError:
            pass  # Keys may be allowed to write to a folder, and not to ask about its bucket.


def _listed(names: list[str]) -> str:
    more = f" and {len(names) - _NAMED} more" if len(names) > _NAMED else ""
    return ", ".join(names[:_NAMED]) + more


def refuse_foreign(location: Location, foreign: Foreign) -> None:
    if foreign.added:
        raise ScalesplineError(
            f"{location} also holds {_listed(foreign.added)}, which scalespline did not write and "
            "which would be lost. Move that out, or choose another name."
        )
    if foreign.changed:
        raise ScalesplineError(
            f"{location} was edited, or derived from what scalespline wrote (it differs in "
            f"{_listed(foreign.changed)}), so it is never overwritten. Choose another name, or "
            "remove it yourself."
        )


def refuse_unless_replaceable(location: Location, found: Any, kind: str, overwrite: bool) -> None:
    """For a location that exists. `found` is the kind that its attributes claim, if any."""
    if found != kind:
        held = [name for name in location.children() if not re.match(r"\.z|zarr\.json", name)]
        holding = f" It holds {_listed(held)}." if held else ""
        raise ScalesplineError(
            f"{location} exists and is not a {kind} that scalespline wrote, so it is never "
            f"overwritten.{holding} Choose another name."
        )
    if not overwrite:
        raise ScalesplineError(
            f"{location} exists. To replace it, use overwrite=True (--overwrite)."
        )


def check_writable(
    location: Any, *, kind: str, overwrite: bool, storage_options: Any = None
) -> None:
    """Fail now, before any long work, if `write_store` could not write there."""
    place = Location.of(location, storage_options)
    with reporting(place, "write"):
        check_reachable(place)
        if not place.exists():
            check_zarr_name(place, f"A {kind} is a zarr folder, so name it like {kind}.zarr.")
            return
        attrs = attributes_of(place)
        refuse_unless_replaceable(place, attrs.get("scalespline_kind"), kind, overwrite)
        files = place.files()
        contents = Contents.recorded(attrs) or Contents(
            ["formula", "model", "sha256"],
            {found[0]: "" for name in files if (found := _FORMAT_1_ARRAY.match(name))},
        )
        refuse_foreign(place, foreign_in_store(place, contents, files))


def write_store(
    location: Any,
    write: Callable[[Any], None],
    *,
    kind: str,
    overwrite: bool,
    storage_options: Any = None,
) -> None:
    """Write a zarr store under a temporary name, record its contents, and move it into place."""
    target = Location.of(location, storage_options)
    check_writable(target, kind=kind, overwrite=overwrite)
    draft = target.beside(f".draft-{uuid.uuid4().hex[:8]}")
    with reporting(target, "write"):
        try:
            write(zarr_store(draft))
            root = open_group(draft, "r+")
            contents = Contents(sorted(root.attrs), dict.fromkeys(arrays_in(draft.files()), ""))
            root.update_attributes(dict(root.attrs) | contents.as_attribute())
            check_writable(target, kind=kind, overwrite=overwrite)  # it may have changed meanwhile
            draft.move_over(target)
        finally:
            draft.remove()


@contextmanager
def drafting_folder(target: Location) -> Iterator[str]:
    """A temporary local folder, from which `target.take_file` can take a file."""
    near = os.path.dirname(target.url) if target.is_local else None
    if near:
        os.makedirs(near, exist_ok=True)
    with tempfile.TemporaryDirectory(prefix=".scalespline-", dir=near) as folder:
        yield folder


@contextmanager
def replacing_file(target: Location, overwrite: bool) -> Iterator[Any]:
    """A stream to a temporary file, which becomes the target only if all goes well."""

    def check() -> None:
        if target.is_folder():
            raise ScalesplineError(f"{target} is a folder. Name a file to write.")
        if target.exists() and not overwrite:
            raise ScalesplineError(
                f"{target} exists. To replace it, use overwrite=True (--overwrite)."
            )

    with reporting(target, "write"):
        check_reachable(target)
        check()
        system, path = target.locate()
        partial = f"{path.rpartition('/')[0]}/.{uuid.uuid4().hex}.partial"
        try:
            with system.open(partial, "wb") as stream:
                yield stream
            check()
            # Where a file system cannot rename, fsspec's own `mv` stands in, and expands patterns.
            renames = type(system).mv is not AbstractFileSystem.mv and not system.async_impl
            (system.mv if renames else system.cp_file)(partial, path)
        finally:
            with suppress(OSError):
                system.rm_file(partial)
