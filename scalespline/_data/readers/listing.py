"""The files that paths, globs and folders stand for. Any data that are left out are named."""

import difflib
import glob
import os
import re
from collections.abc import Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

from scalespline._data.readers.files import ZARR_MARKS, File, file_at, is_zarr
from scalespline._errors import Notice, ScalesplineError, warn

_TABLE_NAME = re.compile(
    r"\.(parquet|parq|pq|geoparquet|nc4?|grd|xlsx|(csv|tsv|tab|txt|xyz|dat)(\.(gz|bz2|xz|zst|zip))?)$",
    re.I,
)
_SPATIAL_NAME = re.compile(r"\.(la[sz]|gpkg|shp|geojson|tiff?)$", re.I)
_COMPANION = re.compile(r"\.(shx|dbf|cpg|qix|qmd|sb[nx]|tfw|ovr|msk|lax)$", re.I)
_NOT_DATA = re.compile(
    r"^(readme|licen[cs]e|copying|makefile|thumbs\.db|desktop\.ini)|\$folder\$$"
    r"|\.(md|rst|pdf|docx?|html?|png|jpe?g|svg|json|xml|ya?ml|toml|log|crc|md5|sha\d+|prj|py|r|sh|ipynb)$",
    re.I,
)
_Sizes = dict[str, int | None]
"""By path. A folder has no size."""
_CHOOSE = "To choose the files, give a list of them or a narrower pattern."


def find_files(places: Sequence[Any], storage_options: Mapping[str, Any] | None) -> list[File]:
    """The files of each place, in natural order."""
    found = []
    for place in places:
        asked = file_at(place, storage_options)
        with asked.reading():
            found += _expand(asked)
    return found


def _expand(asked: File) -> list[File]:
    system, path = asked.locate()
    system.invalidate_cache()
    if is_zarr(system, path):
        return [asked]
    exists = system.exists(path)
    if exists and (not system.isdir(path) or asked.url.startswith("http")):
        return [File(asked.url, asked.storage_options, system.size(path))]
    if not exists and not glob.has_magic(path):
        raise ScalesplineError(f"There is no file {asked.name}.{_near_file(asked)}")
    root = path if exists else re.split(r"[*?\[]", path)[0].rpartition("/")[0]
    listing = _Listing(asked, system, root.rstrip("/"))
    if exists:
        listing.add_folder(path)
    else:
        listing.add_matches(path)
    files, left_out = listing.files(), listing.left_out()
    if not files:
        raise ScalesplineError(
            f"There are no data files {'in' if exists else 'like'} {asked.name}."
            + (left_out and f"{left_out} {_CHOOSE}")
        )
    if left_out:
        warn(Notice("files_left_out", f"Not all of {asked.name} is read.{left_out}", _CHOOSE))
    return files


class _Listing:
    """Sorts what lies below `root` into files to read, and others that may hold rows."""

    def __init__(self, asked: File, system: Any, root: str) -> None:
        self.asked, self.system, self.root = asked, system, root
        self.taken: _Sizes = {}
        self.others: set[str] = set()

    def add_matches(self, pattern: str) -> None:
        """A folder that matches is read if it is named as a table or a partition is."""
        for path, size in self._matches(pattern).items():
            leaf = self._parts(path)[-1]
            if self._is_hidden(path):
                self._pass_over_hidden(path)
            elif size is not None or is_zarr(self.system, path):
                self.taken[path] = size
            elif _TABLE_NAME.search(leaf) or "=" in leaf:
                self.add_folder(path)
            else:
                self.others.update(filter(self._may_hold_rows, self._below(path)))

    def add_folder(self, folder: str) -> None:
        """Files with the name of a table, and Parquet under any name, or else spatial files."""
        unnamed: _Sizes = {}
        before = len(self.taken)
        for path, size in self._below(folder).items():
            if self._is_hidden(path):
                self._pass_over_hidden(path)
            elif size is not None and _TABLE_NAME.search(path):
                self.taken[path] = size
            elif size != 0 and self._may_hold_rows(path):
                unnamed[path] = size

        def is_parquet(path: str) -> bool:
            size = unnamed[path]
            return size is not None and self._file(path, size).head().startswith(b"PAR1")

        with ThreadPoolExecutor(8) as pool:
            for path, wanted in zip(unnamed, pool.map(is_parquet, unnamed), strict=True):
                if wanted:
                    self.taken[path] = unnamed[path]
                else:
                    self.others.add(path)
        spatial = {path: size for path, size in unnamed.items() if _SPATIAL_NAME.search(path)}
        if spatial and len(self.taken) == before:
            self.taken |= spatial
            self.others -= {path for path in unnamed if _COMPANION.search(path)}

    def files(self) -> list[File]:
        """A file that links lead to in several ways counts once, by its own path if that is one."""
        paths = list(self.taken)
        if self.asked.is_local:
            top = os.path.realpath(self.root)
            chosen: dict[str, str] = {}
            for path in sorted(paths, key=_natural_order):
                real = os.path.realpath(path)
                if real not in chosen or real == os.path.join(top, *self._parts(path)):
                    chosen[real] = path
            paths = list(chosen.values())
        return [self._file(path, self.taken[path]) for path in sorted(paths, key=_natural_order)]

    def left_out(self) -> str:
        paths = sorted(self.others - set(self.taken), key=_natural_order)
        names = ", ".join("/".join(self._parts(path)) for path in paths[:5])
        more = f" and {len(paths) - 5:,} more" if len(paths) > 5 else ""
        return f" Left out: {names}{more}." if paths else ""

    def _parts(self, path: str) -> list[str]:
        return path[len(self.root) :].strip("/").split("/")

    def _file(self, path: str, size: int | None) -> File:
        url = path if self.asked.is_local else self.system.unstrip_protocol(path)
        return File(url, self.asked.storage_options, size, tuple(self._parts(path)[:-1]))

    def _is_hidden(self, path: str) -> bool:
        parts = self._parts(path)
        return any(part.startswith((".", "_", "~$")) and "=" not in part[1:] for part in parts)

    def _pass_over_hidden(self, path: str) -> None:
        """Tools keep their own files under such names, but a person may write _2024.csv."""
        *folders, leaf = self._parts(path)
        own = {"_temporary", "_delta_log", "__MACOSX"} & set(folders)
        dotted = any(part.startswith((".", "~$")) for part in [*folders, leaf])
        if _TABLE_NAME.search(leaf) and not own and not dotted:
            self.others.add(path)

    def _may_hold_rows(self, path: str) -> bool:
        return not self._is_hidden(path) and not _NOT_DATA.search(self._parts(path)[-1])

    def _matches(self, pattern: str) -> _Sizes:
        if not self.asked.is_local:
            return _sizes(self.system.glob(pattern, detail=True))
        # fsspec's glob does not go through links to folders.
        return dict(map(_local_entry, glob.glob(pattern, recursive=True)))

    def _below(self, folder: str) -> _Sizes:
        """Every file in a folder and its subfolders. A zarr store counts as one, without a size."""
        if self.asked.is_local:
            found = dict(_walk(folder, frozenset()))
        else:
            found = _sizes(self.system.find(folder, detail=True))
        marks = (path.rpartition("/") for path in found)
        stores = tuple({f"{store}/" for store, _, leaf in marks if leaf in ZARR_MARKS})
        outermost = [each for each in stores if not each[:-1].startswith(stores)]
        files = {path: size for path, size in found.items() if not path.startswith(stores)}
        return files | dict.fromkeys(each[:-1] for each in outermost)


def _sizes(listing: Mapping[str, Any]) -> _Sizes:
    return {k: None if v["type"] == "directory" else v["size"] for k, v in listing.items()}


def _local_entry(path: str) -> tuple[str, int | None]:
    """A broken link is an error if it is named as data are."""
    path = path.replace(os.sep, "/").rstrip("/")
    if not os.path.exists(path):
        leaf = path.rpartition("/")[2]
        if not leaf.startswith(".") and (_TABLE_NAME.search(leaf) or "=" in leaf):
            raise ScalesplineError(f"{path} is a link to something that does not exist.")
        return path, 0
    return path, None if os.path.isdir(path) else os.path.getsize(path)


def _walk(folder: str, ancestors: frozenset[str]) -> Iterator[tuple[str, int | None]]:
    """Through links too, unless they lead back to a folder above."""
    if (real := os.path.realpath(folder)) in ancestors:
        return
    for name in os.listdir(folder):
        path, size = _local_entry(os.path.join(folder, name))
        if size is not None:
            yield path, size
        elif not name.startswith(".") and name != "lost+found":
            yield from _walk(path, ancestors | {real})


def _natural_order(name: str) -> list[Any]:
    """part.2 comes before part.10."""
    return [int(part) if i % 2 else part for i, part in enumerate(re.split(r"(\d+)", name))]


def _near_file(asked: File) -> str:
    folder, name = os.path.split(asked.url)
    if not asked.is_local or not os.path.isdir(folder):
        return ""
    near = difflib.get_close_matches(name, os.listdir(folder), n=1)
    return f" Did you mean {near[0]!r}?" if near else ""
