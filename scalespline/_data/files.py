"""A file at a path or URL, and its format."""

import bz2
import gzip
import io
import lzma
import os
import re
import zipfile
import zlib
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from typing import Any

import fsspec
import pyarrow as pa

from scalespline._data.storage.location import Location
from scalespline._errors import ScalesplineError

_COMPRESSION = {
    b"\x1f\x8b": gzip.open,
    b"BZh91AY": bz2.open,
    b"\xfd7zXZ\x00": lzma.open,
    b"\x28\xb5\x2f\xfd": lambda raw: io.BufferedReader(pa.CompressedInputStream(raw, "zstd")),
    b"PK\x03\x04": lambda raw: _only_member(zipfile.ZipFile(raw)),
} | {b"BZh%d1AY" % level: bz2.open for level in range(1, 9)}
_SIGNATURES = {b"PAR1": "Parquet", b"CDF\x01": "NetCDF", b"CDF\x02": "NetCDF", b"CDF\x05": "NetCDF"}
_SIGNATURES |= {b"\x89HDF": "NetCDF"} | dict.fromkeys([b"DSAA", b"DSBB", b"DSRB"], "Surfer")
_OTHER_FORMATS = {
    b"\xd0\xcf\x11\xe0": "an old or encrypted Excel workbook. Save it as plain .xlsx or CSV",
    b"II*\x00": "a TIFF. Open it with rioxarray.open_rasterio and pass the result",
    b"MM\x00*": "a TIFF. Open it with rioxarray.open_rasterio and pass the result",
    b"SQLite f": "a GeoPackage or database. Open it with geopandas.read_file and pass the result",
    b"\x00\x00\x27\x0a": "a shapefile. Open it with geopandas.read_file and pass the result",
}
ZARR_MARKS = ("zarr.json", ".zgroup")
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
        return Location(self.url, dict(self.storage_options)).locate()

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
        """One of text, Parquet, zarr, NetCDF, Surfer and Excel."""
        if self.size is None and is_zarr(*self.locate()):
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


def is_zarr(system: Any, path: str) -> bool:
    if path.startswith("http") and not path.rstrip("/").endswith(".zarr"):
        return False
    return any(system.exists(f"{path.rstrip('/')}/{mark}") for mark in ZARR_MARKS)


def _starting(signature: bytes, table: Mapping[bytes, Any]) -> Any:
    return next((value for start, value in table.items() if signature.startswith(start)), None)


def _only_member(archive: zipfile.ZipFile) -> Any:
    names = [n for n in archive.namelist() if not n.endswith("/") and not n.startswith("__MACOSX")]
    if len(names) != 1:
        raise ValueError(f"the archive holds {len(names)} files, not one. Unpack it first.")
    return archive.open(names[0])


def _one_line(error: Exception) -> str:
    return " ".join(str(error).split())[:300] or type(error).__name__
