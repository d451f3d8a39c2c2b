"""A file at a path or URL."""

import bz2
import gzip
import io
import lzma
import os
import re
import threading
import uuid
import zipfile
import zlib
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from typing import Any

import fsspec
import pyarrow as pa

from scalespline._data.storage.downloads import local_copy
from scalespline._data.storage.location import Location
from scalespline._errors import ScalesplineError

_COMPRESSION = {
    b"\x1f\x8b": gzip.open,
    b"BZh91AY": bz2.open,
    b"\xfd7zXZ\x00": lzma.open,
    b"\x28\xb5\x2f\xfd": lambda raw: io.BufferedReader(pa.CompressedInputStream(raw, "zstd")),
    b"PK\x03\x04": lambda raw: _only_member(zipfile.ZipFile(raw)),
} | {b"BZh%d1AY" % level: bz2.open for level in range(1, 9)}
HEAD_BYTES = 4096
ZARR_MARKS = ("zarr.json", ".zgroup")
_READ_FAULTS = (OSError, EOFError, ValueError, KeyError, lzma.LZMAError, zlib.error)
_COPIES: dict[str, str] = {}
_FETCHING: dict[str, threading.Lock] = {}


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
            if decompress and (opener := _starting(self.head(), _COMPRESSION)):
                stream = stack.enter_context(opener(stream))
            yield stream

    def head(self) -> bytes:
        """The first bytes, enough to tell the format."""
        if self.size == 0:
            return b""
        system, path = self.locate()
        with self.reading():
            if not (self._is_http and self.size):
                return system.cat_file(path, start=0, end=HEAD_BYTES)[:HEAD_BYTES]
            # From a server that ignores ranges, `cat_file` would fetch the whole file.
            with system.open(path, "rb", cache_type="none", size=self.size) as stream:
                return stream.read(HEAD_BYTES)

    def is_compressed(self) -> bool:
        return _starting(self.head(), _COMPRESSION) is not None

    def can_seek(self) -> bool:
        """Whether reading can start anywhere, as it cannot on some web servers."""
        if not self._is_http:
            return True
        system, path = self.locate()
        with self.reading(), system.open(path, "rb", cache_type="none", size=self.size) as stream:
            try:
                stream.seek(1)
                return len(stream.read(1)) == 1
            except ValueError:
                return False

    @property
    def _is_http(self) -> bool:
        return self.url.startswith(("http://", "https://"))


@dataclass(frozen=True)
class OnDisk:
    """A file for a library that needs a path. Each process fetches a remote one once.

    The arguments after `file` are those of `local_copy`.
    """

    file: File
    extension: str = ""
    sidecars: tuple[str, ...] = ()
    siblings: tuple[str, ...] = ()
    opening: str = field(default_factory=lambda: uuid.uuid4().hex)
    """A file that is opened again is fetched again, since it may have changed."""

    def __hash__(self) -> int:
        return hash(self.opening)

    def path(self) -> str:
        if self.file.is_local:
            return self.file.url
        with _FETCHING.setdefault(self.opening, threading.Lock()):
            if self.opening not in _COPIES:
                location = Location(self.file.url, dict(self.file.storage_options))
                copy = local_copy(location, self.sidecars, self.extension, self.siblings)
                _COPIES[self.opening] = copy
        return _COPIES[self.opening]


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
