"""Paths, URLs, globs and folders as lists of files, and the format of each."""

import bz2
import difflib
import glob
import gzip
import io
import lzma
import os
import re
import zipfile
import zlib
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from typing import Any

import fsspec
import pyarrow as pa

from scalespline._errors import ScalesplineError, import_extra

_COMPRESSION = {
    b"\x1f\x8b": gzip.open,
    b"BZh91AY": bz2.open,
    b"\xfd7zXZ\x00": lzma.open,
    b"\x28\xb5\x2f\xfd": lambda raw: io.BufferedReader(pa.CompressedInputStream(raw, "zstd")),
    b"PK\x03\x04": lambda raw: _only_member(zipfile.ZipFile(raw)),
} | {b"BZh%d1AY" % level: bz2.open for level in range(1, 9)}
_SIGNATURES = {b"PAR1": "Parquet", b"CDF\x01": "NetCDF", b"CDF\x02": "NetCDF", b"CDF\x05": "NetCDF"}
_SIGNATURES |= {b"\x89HDF": "NetCDF"}
_OTHER_FORMATS = {
    b"\xd0\xcf\x11\xe0": "an old or encrypted Excel workbook. Save it as plain .xlsx or CSV",
    b"II*\x00": "a TIFF. Open it with rioxarray.open_rasterio and pass the result",
    b"MM\x00*": "a TIFF. Open it with rioxarray.open_rasterio and pass the result",
    b"SQLite f": "a GeoPackage or database. Open it with geopandas.read_file and pass the result",
    b"\x00\x00\x27\x0a": "a shapefile. Open it with geopandas.read_file and pass the result",
}
_TABLE_NAME = re.compile(
    r"\.(parquet|parq|pq|geoparquet|nc4?|xlsx|(csv|tsv|tab|txt|xyz|dat)(\.(gz|bz2|xz|zst|zip))?)$",
    re.I,
)
_ZARR_MARKS = ("zarr.json", ".zgroup")
_READ_FAULTS = (OSError, EOFError, ValueError, KeyError, lzma.LZMAError, zlib.error)


@dataclass(frozen=True)
class File:
    """Where a file is, in a form that a worker can open."""

    url: str
    storage_options: Mapping[str, Any]
    size: int | None = None
    folders: tuple[str, ...] = ()
    """The folders between the one that the user named and the file."""

    @property
    def is_local(self) -> bool:
        return "://" not in self.url

    @property
    def name(self) -> str:
        """The address for messages, without any password or signed query."""
        return self.url if self.is_local else re.sub(r"(?<=://)[^/@]*@|\?.*=.*", "", self.url)

    def locate(self) -> tuple[Any, str]:
        """The file system and the path in it."""
        if self.is_local:
            return fsspec.filesystem("file"), self.url
        if self.url.startswith(("s3://", "s3a://")):
            import_extra("s3fs", "s3", "Using S3")
        try:
            return fsspec.core.url_to_fs(self.url, **self.storage_options)
        except (ImportError, ValueError, TypeError) as error:
            raise ScalesplineError(f"Cannot open {self.name}: {_one_line(error)}") from error

    @contextmanager
    def reading(self, form: str = "") -> Iterator[None]:
        """Name this file in whatever goes wrong while it is read."""
        try:
            yield
        except ScalesplineError:
            raise
        except Exception as error:
            remote_fault = type(error).__module__.startswith(("botocore", "aiohttp"))
            if not (isinstance(error, (*_READ_FAULTS, zipfile.BadZipFile)) or remote_fault):
                raise
            how = f" as {form}" if form else ""
            raise ScalesplineError(f"Cannot read {self.name}{how}: {_one_line(error)}") from error

    @contextmanager
    def open(self, decompress: bool = False) -> Iterator[Any]:
        """The file's bytes. Compression is told by content, not by name."""
        system, path = self.locate()
        with ExitStack() as stack:
            stream = stack.enter_context(system.open(path, "rb"))
            if decompress and (opener := _starting(self.signature(), _COMPRESSION)):
                stream = stack.enter_context(opener(stream))
            yield stream

    def signature(self) -> bytes:
        """The first few bytes."""
        system, path = self.locate()
        with self.reading():
            return system.cat_file(path, start=0, end=8)[:8] if self.size != 0 else b""

    def is_compressed(self) -> bool:
        return _starting(self.signature(), _COMPRESSION) is not None

    def form(self) -> str:
        """One of text, Parquet, zarr, NetCDF and Excel."""
        if self.size is None and _is_zarr(*self.locate()):
            return "zarr"
        signature = self.signature()
        if other := _starting(signature, _OTHER_FORMATS):
            raise ScalesplineError(f"{self.name} is {other}.")
        if signature.startswith(b"PK\x03\x04"):
            with self.reading("a zip archive"), self.open() as stream:
                return (
                    "Excel" if "xl/workbook.xml" in zipfile.ZipFile(stream).namelist() else "text"
                )
        return _starting(signature, _SIGNATURES) or "text"


def file_at(place: Any, storage_options: Mapping[str, Any] | None) -> File:
    """One path or URL. A local one is made absolute, as workers may run elsewhere."""
    url = os.fsdecode(place).removeprefix("file://")
    url = url if "://" in url else os.path.abspath(os.path.expanduser(url))
    return File(url, dict(storage_options or {}))


def find_files(places: Sequence[Any], storage_options: Mapping[str, Any] | None) -> list[File]:
    """The files that paths, globs and folders stand for, each group in natural order."""
    found = []
    for place in places:
        asked = file_at(place, storage_options)
        with asked.reading():
            found += _expand(asked)
    return found


def _expand(asked: File) -> list[File]:
    system, path = asked.locate()
    system.invalidate_cache()
    exists = system.exists(path)
    if (
        exists
        and (not system.isdir(path) or asked.url.startswith("http"))
        and not _is_zarr(system, path)
    ):
        return [File(asked.url, asked.storage_options, system.size(path))]
    if exists and _is_zarr(system, path):
        return [asked]
    if exists:
        root, listing = path, system.find(path, detail=True)
    elif glob.has_magic(path):
        root = re.split(r"[*?\[]", path)[0].rpartition("/")[0]
        listing = system.glob(path, detail=True)
    else:
        raise ScalesplineError(f"There is no file {asked.name}.{_near_file(asked)}")
    files = []
    for name in sorted(listing, key=_natural_order):
        *folders, leaf = name[len(root) :].strip("/").split("/")
        hidden = any(part.startswith((".", "_", "~$")) for part in [*folders, leaf])
        is_file = listing[name]["type"] != "directory"
        if hidden or (exists and not _TABLE_NAME.search(leaf)):
            continue
        if is_file or _is_zarr(system, name):
            url = name if asked.is_local else system.unstrip_protocol(name)
            size = system.size(name) if listing[name].get("islink") else listing[name]["size"]
            files.append(
                File(url, asked.storage_options, size if is_file else None, tuple(folders))
            )
    if not files:
        raise ScalesplineError(
            f"There are no data files {'in' if exists else 'like'} {asked.name}."
        )
    return files


def _is_zarr(system: Any, path: str) -> bool:
    if path.startswith("http") and not path.rstrip("/").endswith(".zarr"):
        return False
    return any(system.exists(f"{path.rstrip('/')}/{mark}") for mark in _ZARR_MARKS)


def _natural_order(name: str) -> list[Any]:
    """part.2 comes before part.10."""
    return [int(part) if i % 2 else part for i, part in enumerate(re.split(r"(\d+)", name))]


def _near_file(asked: File) -> str:
    folder, name = os.path.split(asked.url)
    if not asked.is_local or not os.path.isdir(folder):
        return ""
    near = difflib.get_close_matches(name, os.listdir(folder), n=1)
    return f" Did you mean {near[0]!r}?" if near else ""


def _starting(signature: bytes, table: Mapping[bytes, Any]) -> Any:
    return next((value for start, value in table.items() if signature.startswith(start)), None)


def _only_member(archive: zipfile.ZipFile) -> Any:
    names = [n for n in archive.namelist() if not n.endswith("/") and not n.startswith("__MACOSX")]
    if len(names) != 1:
        raise ValueError(f"the archive holds {len(names)} files, not one. Unpack it first.")
    return archive.open(names[0])


def _one_line(error: Exception) -> str:
    return " ".join(str(error).split())[:300] or type(error).__name__
