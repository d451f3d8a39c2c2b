"""How GDAL is to open a file of features, whether for a survey or for polygons."""

import codecs
import os
import re
import struct
import tempfile
import zipfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from typing import IO, Any

from scalespline._data.notation.dialect import assume_windows
from scalespline._data.options import option
from scalespline._data.readers.files import HEAD_BYTES, File, OnDisk
from scalespline._data.readers.formats import zip_members
from scalespline._errors import ScalesplineError, import_extra

VECTOR_FORMS = {"GeoPackage": ".gpkg", "shapefile": ".shp", "GeoJSON": ".geojson"}
_SHAPEFILE_PARTS = (".shx", ".dbf", ".prj", ".cpg")
_BLOCK_BYTES = 1 << 20


@dataclass(frozen=True)
class VectorFile:
    """A file, or a shapefile that is a `member` of a zip archive."""

    disk: OnDisk
    form: str
    member: str | None = None

    @classmethod
    def all_in(cls, file: File, form: str) -> list["VectorFile"]:
        if form == "shapefile" and file.is_compressed():
            disk = OnDisk(file, ".zip")
            members = [name for name in zip_members(file) if name.lower().endswith(".shp")]
            return [cls(disk, form, member) for member in members]
        extension = VECTOR_FORMS.get(form) or os.path.splitext(file.name)[1]
        parts = _SHAPEFILE_PARTS if form == "shapefile" else ()
        return [cls(OnDisk(file, extension, siblings=parts), form)]

    @contextmanager
    def opening(self) -> Iterator[tuple[Any, str]]:
        """pyogrio, and the path to give it."""
        file = self.disk.file
        pyogrio = import_extra("pyogrio", "vector", f"Reading {file.name}")
        with file.reading(self.form), ExitStack() as stack:
            path = self.disk.path()
            if self.form == "GeoJSON":
                path = stack.enter_context(_as_collection(path))
            if self.member:
                path = f"/vsizip/{{{path}}}/{self.member}"
            elif re.search(r"[!;?\t\r\n]", path):
                # pyogrio reads these as parts of a URI, but leaves GDAL's own paths alone.
                path = f"/vsisubfile/0,{path}"
            try:
                yield pyogrio, path
            except (pyogrio.errors.DataSourceError, pyogrio.errors.DataLayerError) as error:
                raise OSError(error) from error
            except UnicodeError:
                raise self.wrong_encoding() from None

    def wrong_encoding(self) -> ScalesplineError:
        remedy = "Save it in UTF-8"
        if self.form == "shapefile":
            remedy = f"Name its encoding, as in {option('encoding', 'cp1252')}"
        return ScalesplineError(f"{self.disk.file.name} holds text that is not UTF-8. {remedy}.")

    def check_whole(self) -> None:
        """GDAL gives missing values or fewer rows for a shapefile that is cut short."""
        for suffix in (".shp", ".dbf") if self.form == "shapefile" else ():
            with self._part(suffix) as (stream, size):
                head = stream.read(32).ljust(32, b"\xff") if stream else bytes(32)
            if suffix == ".shp":
                declared = 2 * int.from_bytes(head[24:28], "big")
            else:
                records, header, record = struct.unpack_from("<IHH", head, 4)
                declared = header + records * record
            if size < declared:
                raise EOFError(f"its {suffix} file is cut short.")

    def open_options(self, encoding: str | None) -> dict[str, Any]:
        """pyogrio's keywords, with which GDAL guesses nothing. Only a shapefile has an encoding."""
        if self.form == "GeoJSON":
            return {"DATE_AS_STRING": "YES"}
        return (
            {"encoding": encoding or self._undeclared_encoding()}
            if self.form == "shapefile"
            else {}
        )

    def _undeclared_encoding(self) -> str | None:
        """None if a .cpg file or the table's header names one. Otherwise it is as for text."""
        with self._part(".cpg") as (_, declared), self._part(".dbf") as (table, _):
            if declared or table is None or (head := table.read(32))[29]:
                return None
            fields = table.read(int.from_bytes(head[8:10], "little") - 32)
            names = (fields[at : at + 11].partition(b"\0")[0] for at in range(0, len(fields), 32))
            block = b" ".join(names)
            while block and block.isascii():
                block = table.read(_BLOCK_BYTES)
            try:
                codecs.getincrementaldecoder("utf-8")().decode(block)
            except UnicodeDecodeError:
                return assume_windows(block, self.disk.file.name)
        return "utf-8"

    @contextmanager
    def _part(self, suffix: str) -> Iterator[tuple[IO[bytes] | None, int]]:
        """One of a shapefile's files and its size, or None and 0."""
        stem = os.path.splitext(self.member or self.disk.path())[0]
        names = [stem + suffix, stem + suffix.upper()]
        with ExitStack() as stack:
            if self.member:
                archive = stack.enter_context(zipfile.ZipFile(self.disk.path()))
                for name in set(names) & set(archive.namelist()):
                    yield stack.enter_context(archive.open(name)), archive.getinfo(name).file_size
                    return
            else:
                for name in filter(os.path.exists, names):
                    yield stack.enter_context(open(name, "rb")), os.path.getsize(name)
                    return
            yield None, 0


@contextmanager
def _as_collection(path: str) -> Iterator[str]:
    """A sequence of features is copied into a collection, where alone GDAL can leave dates be."""
    with open(path, "rb") as source:
        if re.search(rb'"FeatureCollection"|"features"\s*:', source.read(HEAD_BYTES)):
            yield path
            return
        source.seek(0)
        with tempfile.TemporaryDirectory(prefix="scalespline-") as folder:
            with open(copy := os.path.join(folder, "features.geojson"), "wb") as target:
                target.write(last := b'{"type": "FeatureCollection", "features": [')
                for line in filter(
                    None, (each.strip(b"\xef\xbb\xbf\x1e \t\r\n") for each in source)
                ):
                    target.write(b"," * (last[-1:] + line[:1] == b"}{") + line)
                    last = line
                target.write(b"]}")
            yield copy
