"""Where a store lies, and how one is replaced without ever losing the old one."""

import errno
import json
import os
import uuid
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

import fsspec
import zarr.storage
from fsspec.implementations.local import LocalFileSystem

from scalespline._errors import ScalesplineError, import_extra

_ROOT_METADATA = (".zmetadata", ".zattrs", "zarr.json")


@dataclass(frozen=True)
class Location:
    """A path or URL with its storage options. It pickles small, so that workers can write to it."""

    url: str
    options: dict[str, Any]

    @classmethod
    def of(cls, place: Any, storage_options: Mapping[str, Any] | None = None) -> "Location":
        place = place.root if isinstance(place, zarr.storage.LocalStore) else place
        if not isinstance(place, str | os.PathLike) or not os.fspath(place):
            raise ScalesplineError(f"A store must be a path or a URL, not {place!r}.")
        url = os.fspath(place).removeprefix("file://")
        url = url.rstrip("/") if "://" in url else os.path.realpath(os.path.expanduser(url))
        if url.startswith("s3://"):
            import_extra("s3fs", "s3", "An s3:// address")
        return cls(url, dict(storage_options or {}))

    def __str__(self) -> str:
        return self.url

    @property
    def is_local(self) -> bool:
        return "://" not in self.url

    @property
    def fs(self) -> Any:
        if self.is_local:
            return LocalFileSystem(auto_mkdir=True)
        try:
            system = fsspec.core.url_to_fs(self.url, **self.options)[0]
        except (ValueError, ImportError) as error:
            raise ScalesplineError(f"Cannot open {self}: {error}") from error
        system.invalidate_cache()  # workers write behind this process's back
        return system

    def __truediv__(self, name: str) -> "Location":
        return replace(self, url=f"{self.url}/{name}")

    def beside(self, suffix: str) -> "Location":
        return replace(self, url=self.url + suffix)

    def store(self) -> Any:
        if self.is_local:
            return zarr.storage.LocalStore(self.url)
        return zarr.storage.FsspecStore.from_url(self.url, storage_options=self.options or None)

    def exists(self) -> bool:
        """An empty folder counts as free."""
        fs = self.fs
        return bool(fs.exists(self.url) and not (fs.isdir(self.url) and not fs.ls(self.url)))

    def attributes(self) -> dict[str, Any]:
        """A zarr group's root attributes, or none if it is anything else."""
        for name, key in (("zarr.json", "attributes"), (".zattrs", None)):
            try:
                found = json.loads(self.fs.cat_file((self / name).url))
                return dict(found[key] if key else found)
            except (FileNotFoundError, NotADirectoryError, ValueError, KeyError, TypeError):
                continue
        return {}

    def foreign_entries(self) -> list[str]:
        """What someone put into one of our stores: anything but zarr's files and its arrays."""
        ours = {*_ROOT_METADATA, "arrays", "detail", "unfinished-tiles"}
        fs, found = self.fs, []
        for path in fs.ls(self.url, detail=False) if fs.isdir(self.url) else ():
            entry = self / path.rstrip("/").rpartition("/")[2]
            name = entry.url.rpartition("/")[2]
            if name in ours or name.startswith(".") or name.endswith((".partial", "aux.xml")):
                continue
            is_node = fs.isdir(entry.url) and (
                fs.exists((entry / ".zarray").url) or fs.exists((entry / "zarr.json").url)
            )
            if not is_node or "scalespline_kind" in entry.attributes():
                found.append(name)
        return found

    def remove(self) -> None:
        fs = self.fs
        marks = [] if self.is_local else [(self / name).url for name in _ROOT_METADATA]
        for url in (*marks, self.url):  # a half-removed store must not pass for a whole one
            if fs.exists(url):
                fs.rm(url, recursive=True)

    def _copy_to(self, target: "Location") -> None:
        fs = self.fs
        root, other = fs._strip_protocol(self.url), fs._strip_protocol(target.url)
        files = sorted(fs.find(root))
        marks = [file for file in files if file.removeprefix(root + "/") in _ROOT_METADATA]
        # What says that a store is complete must arrive last.
        for batch in filter(None, ([file for file in files if file not in marks], marks)):
            fs.copy(batch, [other + file.removeprefix(root) for file in batch])

    def move_over(self, target: "Location") -> None:
        """Become the target. If that fails, what was there is put back."""
        backup, occupied = target.beside(f".old-{uuid.uuid4().hex[:8]}"), target.exists()
        if self.is_local:
            if occupied:
                os.replace(target.url, backup.url)
            try:
                os.replace(self.url, target.url)
            except BaseException:
                if occupied:
                    os.replace(backup.url, target.url)
                raise
        else:  # object stores cannot rename
            if occupied:
                target._copy_to(backup)
            try:
                target.remove()
                self._copy_to(target)
            except BaseException:
                target.remove()
                if occupied:
                    backup._copy_to(target)
                raise
            self.remove()
        backup.remove()


@contextmanager
def reporting(location: Location, action: str, advice: str = "") -> Iterator[None]:
    """Turn the system's refusal into an error that a user can act on."""
    try:
        yield
    except OSError as error:
        full = error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
        reason = "the disk is full" if full else " ".join(str(error).split())
        raise ScalesplineError(f"Cannot {action} {location}: {reason}.{advice}") from error


def refuse_unless_replaceable(
    location: Location, found: str | None, kind: str, overwrite: bool
) -> None:
    """For a location that exists. `found` is the kind that scalespline wrote there, if any."""
    if found != kind:
        raise ScalesplineError(
            f"{location} exists and is not a {kind} that scalespline wrote, so it is never "
            "overwritten. Choose another name."
        )
    if not overwrite:
        raise ScalesplineError(
            f"{location} exists. To replace it, use overwrite=True (--overwrite)."
        )
    if foreign := location.foreign_entries():
        raise ScalesplineError(
            f"{location} also holds {foreign[0]}, which would be lost. Move it out."
        )


def check_writable(
    location: Any, *, kind: str, overwrite: bool, storage_options: Any = None
) -> None:
    """Fail now, before any long work, if a store could not be written there."""
    place = location if isinstance(location, Location) else Location.of(location, storage_options)
    with reporting(place, "write"):
        if place.exists():
            refuse_unless_replaceable(
                place, place.attributes().get("scalespline_kind"), kind, overwrite
            )
        folder = os.path.dirname(place.url)
        while place.is_local and not os.path.exists(folder):
            folder = os.path.dirname(folder)
        if place.is_local and not (os.path.isdir(folder) and os.access(folder, os.W_OK)):
            raise PermissionError(f"{folder} is not a folder that can be written to")


def write_store(
    location: Any,
    write: Callable[[Any], None],
    *,
    kind: str,
    overwrite: bool,
    storage_options: Any = None,
) -> None:
    """Write under a temporary name, and move the whole store into place."""
    target = Location.of(location, storage_options)
    check_writable(target, kind=kind, overwrite=overwrite)
    draft = target.beside(f".draft-{uuid.uuid4().hex[:8]}")
    with reporting(target, "write"):
        try:
            write(draft.store())
            draft.move_over(target)
        finally:
            draft.remove()


def open_store(location: Any, storage_options: Any = None) -> Any:
    place = Location.of(location, storage_options)
    with reporting(place, "read"):
        if not place.exists():
            raise ScalesplineError(f"There is nothing at {place}.")
        return place.store()
