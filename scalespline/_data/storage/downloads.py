"""Local copies of remote files, for libraries that read only real files."""

import atexit
import contextlib
import functools
import hashlib
import os
import shutil
import tempfile
from collections.abc import Iterator, Sequence
from dataclasses import replace

from scalespline._data.storage.location import Location


@contextlib.contextmanager
def downloaded(
    location: Location,
    sidecars: Sequence[str] = (),
    extension: str = "",
    siblings: Sequence[str] = (),
) -> Iterator[str]:
    """The path of the file as it is now, which ends in `extension` if it is a copy.

    Files beside it come too, where they exist. The suffixes in `sidecars` are added to its name,
    and those in `siblings` replace its extension.
    """
    if location.is_local:
        yield location.url
        return
    system, remote = location.locate()
    with tempfile.TemporaryDirectory(prefix="scalespline-") as folder:
        stem = os.path.join(folder, "file")
        system.get_file(remote, path := stem + extension)
        for suffix in sidecars:
            _fetch_if_there(location.beside(suffix), path + suffix)
        for suffix in siblings:
            _fetch_if_there(_sibling(location, suffix), stem + suffix)
        yield path


def _sibling(location: Location, suffix: str) -> Location:
    address, mark, query = (
        location.url.partition("?") if location.is_http else (location.url, "", "")
    )
    stem, own = os.path.splitext(address)
    return replace(
        location, url=stem + (suffix.upper() if own.isupper() else suffix) + mark + query
    )


def _fetch_if_there(location: Location, path: str) -> None:
    system, remote = location.locate()
    try:
        system.get_file(remote, path)
    except Exception as error:
        # S3 and web servers that hide their listings say "forbidden" for what is not there.
        forbidden = isinstance(error, PermissionError) or getattr(error, "status", None) == 403
        if not (forbidden or isinstance(error, FileNotFoundError)):
            raise


def local_copy(
    location: Location,
    sidecars: Sequence[str] = (),
    extension: str = "",
    siblings: Sequence[str] = (),
) -> str:
    """As `downloaded`, but it lasts until the process ends, as lazy arrays need.

    The file is fetched every time. Copies are named by content, so equal ones are kept once.
    """
    if location.is_local:
        return location.url
    with downloaded(location, sidecars, extension, siblings) as path:
        folder, digest = os.path.dirname(path), hashlib.sha256()
        for name in sorted(os.listdir(folder)):
            with open(os.path.join(folder, name), "rb") as file:
                digest.update(hashlib.file_digest(file, "sha256").digest())
        kept = os.path.join(_copies_folder(os.getpid()), digest.hexdigest())
        for name in os.listdir(folder):
            if not os.path.exists(copy := kept + name.removeprefix("file")):
                os.replace(os.path.join(folder, name), copy)
    return kept + extension


@functools.cache
def _copies_folder(process: int) -> str:
    folder = tempfile.mkdtemp(prefix="scalespline-")

    @atexit.register
    def remove() -> None:
        if os.getpid() == process:  # not in a forked child
            shutil.rmtree(folder, ignore_errors=True)

    return folder
