"""Local copies of remote files, for libraries that read only real files."""

import atexit
import contextlib
import functools
import hashlib
import os
import shutil
import tempfile
from collections.abc import Iterator, Sequence

from scalespline._data.storage.location import Location


@contextlib.contextmanager
def downloaded(location: Location, sidecars: Sequence[str] = ()) -> Iterator[str]:
    """The path of the file as it is now, with those files beside it whose suffixes are given."""
    if location.is_local:
        yield location.url
        return
    system, remote = location.locate()
    with tempfile.TemporaryDirectory(prefix="scalespline-") as folder:
        path = os.path.join(folder, "file")
        system.get_file(remote, path)
        for suffix in sidecars:
            with contextlib.suppress(PermissionError):  # S3 says so for what it may not list
                if content := location.beside(suffix).read():
                    Location(path + suffix, {}).write(content)
        yield path


def local_copy(location: Location, sidecars: Sequence[str] = ()) -> str:
    """As `downloaded`, but it lasts until the process ends, as lazy arrays need.

    The file is fetched every time. Copies are named by content, so equal ones are kept once.
    """
    if location.is_local:
        return location.url
    with downloaded(location, sidecars) as path:
        folder, digest = os.path.dirname(path), hashlib.sha256()
        for name in sorted(os.listdir(folder)):
            with open(os.path.join(folder, name), "rb") as file:
                digest.update(hashlib.file_digest(file, "sha256").digest())
        kept = os.path.join(_copies_folder(os.getpid()), digest.hexdigest())
        for name in os.listdir(folder):
            if not os.path.exists(copy := kept + name.removeprefix("file")):
                os.replace(os.path.join(folder, name), copy)
    return kept


@functools.cache
def _copies_folder(process: int) -> str:
    folder = tempfile.mkdtemp(prefix="scalespline-")

    @atexit.register
    def remove() -> None:
        if os.getpid() == process:  # not in a forked child
            shutil.rmtree(folder, ignore_errors=True)

    return folder
