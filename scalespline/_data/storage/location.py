"""A file or folder on any file system, whose name is always literal.

fsspec's `rm`, `copy`, `mv`, `get` and `open_local` read `*`, `?` and `[]` as patterns, and so act
on other people's files. Only its calls for one file, and its listings, are used here.
"""

import contextlib
import errno
import os
import re
import uuid
from collections.abc import Callable, Iterable, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field, replace
from typing import Any

import fsspec
from fsspec.implementations.local import LocalFileSystem

from scalespline._errors import ScalesplineError, import_extra

_ROOT_METADATA = (".zmetadata", ".zattrs", "zarr.json")
_ARCHIVES = ("zip://", "tar://")
_CONCURRENT_REQUESTS = 16


@dataclass(frozen=True)
class Location:
    """A path or URL with its storage options. It pickles small, so that workers can write to it."""

    url: str
    options: dict[str, Any] = field(repr=False)

    @classmethod
    def of(cls, place: Any, storage_options: Mapping[str, Any] | None = None) -> "Location":
        if isinstance(place, Location):
            return place
        if type(place).__module__.startswith("zarr."):  # a LocalStore
            place = getattr(place, "root", place)
        if not isinstance(place, str | os.PathLike) or not os.fspath(place):
            raise ScalesplineError(f"A store must be a path or a URL, not {place!r}.")
        url = os.fspath(place).removeprefix("file://")
        if "://" not in url:
            url = os.path.realpath(os.path.expanduser(url))
        elif not url.endswith("://"):
            url = url.rstrip("/")
        return cls(url, dict(storage_options or {}))

    def __str__(self) -> str:
        """The address for messages, without any password or signed query."""
        return self.url if self.is_local else re.sub(r"(?<=://)[^/@]*@|\?.*=.*", "", self.url)

    def __truediv__(self, name: str) -> "Location":
        inner, chain, outer = self.url.partition("::")
        if name and chain and inner.startswith(_ARCHIVES):  # within an archive
            return replace(self, url=f"{inner}/{name}::{outer}".replace(":///", "://", 1))
        return self.beside(f"/{name}") if name else self

    def beside(self, suffix: str) -> "Location":
        address, mark, query = self.url.partition("?") if self.is_http else (self.url, "", "")
        return replace(self, url=address + suffix + mark + query)

    @property
    def name(self) -> str:
        return os.path.basename(str(self))

    @property
    def is_local(self) -> bool:
        return "://" not in self.url

    @property
    def is_http(self) -> bool:
        return self.url.rpartition("::")[2].startswith(("http://", "https://"))

    def locate(self, **extra: Any) -> tuple[Any, str]:
        """The file system, with no listing remembered, and the path in it."""
        if self.is_local:
            return LocalFileSystem(auto_mkdir=True), LocalFileSystem._strip_protocol(self.url)
        if self.url.startswith(("s3://", "s3a://")):
            import_extra("s3fs", "s3", "Using S3")
        options = extra | self.options
        try:
            if "://" in self.url.rpartition("::")[2] or self.url.startswith(_ARCHIVES):
                system, path = fsspec.core.url_to_fs(self.url, **options)
            else:  # this "::" is part of a name, and does not chain two file systems
                kind = fsspec.get_filesystem_class(self.url.partition("://")[0])
                system = kind(**(kind._get_kwargs_from_urls(self.url) | options))
                path = system._strip_protocol(self.url)
        except (ValueError, ImportError, TypeError) as error:
            raise ScalesplineError(f"Cannot open {self}: {error}") from error
        system.invalidate_cache()  # workers and other programs write behind this process's back
        return system, path

    def exists(self) -> bool:
        """An empty folder counts as free."""
        system, path = self.locate()
        if self.is_http:  # a server need not answer for a folder
            return any(
                system.exists(path + each) for each in ("", "/zarr.json", "/.zgroup", "/.zattrs")
            )
        return bool(system.exists(path) and not (system.isdir(path) and not system.ls(path)))

    def is_folder(self) -> bool:
        system, path = self.locate()
        return bool(system.isdir(path))

    def read(self, start: int | None = None, stop: int | None = None) -> bytes | None:
        """The file's bytes, or None if there is no such file."""
        system, path = self.locate()
        try:
            return system.cat_file(path, start=start, end=stop)
        except (FileNotFoundError, NotADirectoryError, IsADirectoryError):
            return None
        except Exception as error:
            # A web server that hides its listings may say "forbidden" for what is not there, and
            # Windows says so for a folder.
            if getattr(error, "status", None) == 403 or (self.is_local and os.path.isdir(path)):
                return None
            raise

    def write(self, content: bytes) -> None:
        system, path = self.locate()
        system.pipe_file(path, content)

    def children(self) -> list[str]:
        """The names directly within this folder."""
        system, path = self.locate()
        try:
            found = [each.rstrip("/") for each in system.ls(path, detail=False)]
        except (FileNotFoundError, NotADirectoryError):
            return []
        return sorted({each.rpartition("/")[2] for each in found if each != path.rstrip("/")})

    def files(self) -> dict[str, int]:
        """The size of every file at any depth within this folder, by its relative name."""
        system, path = self.locate()
        root, found = path.rstrip("/") + "/", system.find(path, detail=True)
        return {
            name.removeprefix(root): found[name]["size"] or 0
            for name in sorted(found)
            if name.startswith(root) and not name.endswith("/")
        }

    def remove_files(self, names: Iterable[str]) -> None:
        """Remove these files of this folder, if they exist."""
        system, path = self.locate()

        def remove(name: str) -> None:
            with contextlib.suppress(FileNotFoundError):
                system.rm_file(f"{path}/{name}" if name else path)

        _for_each(system, remove, names)

    def remove(self) -> None:
        """Remove this file, or this folder with all that it holds."""
        system, path = self.locate()
        if not system.exists(path):
            return
        if self.is_local:
            system.rm(path, recursive=True)  # the local file system alone expands no pattern
        elif not system.isdir(path):
            system.rm_file(path)
        else:
            # A half-removed store must not pass for a whole one.
            for batch in reversed(_metadata_last(self.files())):
                self.remove_files(batch)
            if not system.async_impl:  # object stores have no folders to remove
                for folder in sorted({path, *system.find(path, withdirs=True)}, reverse=True):
                    with contextlib.suppress(OSError):
                        system.rmdir(folder)

    def _copy_to(self, target: "Location") -> None:
        (system, path), other = self.locate(), target.locate()[1]
        for batch in _metadata_last(self.files()):
            _for_each(system, lambda at: system.cp_file(f"{path}/{at}", f"{other}/{at}"), batch)

    def move_over(self, target: "Location") -> None:
        """Make this folder the target. If that fails, what was there is put back."""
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

    def take_file(self, local: str) -> None:
        """Replace this file, in one step, with a finished local one."""
        if self.is_local:
            os.replace(local, self.url)
        else:
            system, path = self.locate()
            system.put_file(local, path)


def _metadata_last(names: Iterable[str]) -> tuple[list[str], list[str]]:
    """A store's files in two batches, of which the second says that the store is complete."""
    every = list(names)
    return [n for n in every if n not in _ROOT_METADATA], [n for n in every if n in _ROOT_METADATA]


def _for_each(system: Any, action: Callable[[str], Any], names: Iterable[str]) -> None:
    """Only asynchronous file systems are known to be safe in threads."""
    with ThreadPoolExecutor(_CONCURRENT_REQUESTS) as pool:
        list((pool.map if system.async_impl else map)(action, names))


@contextlib.contextmanager
def reporting(location: Location, action: str, advice: str = "") -> Iterator[None]:
    """Turn the system's or the server's refusal into an error that a user can act on."""
    try:
        yield
    except Exception as error:
        remote = type(error).__module__.startswith(("botocore", "aiohttp"))
        if not (remote or isinstance(error, OSError)):
            raise
        full = getattr(error, "errno", None) in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
        reason = "the disk is full" if full else " ".join(str(error).split())
        raise ScalesplineError(f"Cannot {action} {location}: {reason}.{advice}") from error
