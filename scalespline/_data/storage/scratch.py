"""Arrays of floats in files, in a folder that lasts as long as the object that made it."""

import contextlib
import hashlib
import math
import os
import tempfile
import uuid
import weakref
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from scalespline._data.storage.location import Location
from scalespline._errors import ScalesplineError


def array_digest(array: np.ndarray) -> str:
    digest = hashlib.sha256(f"{array.dtype.str}{array.shape}".encode())
    digest.update(np.ascontiguousarray(array).data)
    return digest.hexdigest()[:24]


class Scratch:
    """A new folder within `parent`. Pickled copies can use it, but never remove it."""

    def __init__(self, parent: Location | str | os.PathLike[str] | None) -> None:
        place = Location.of(tempfile.gettempdir() if parent is None else parent)
        self._folder = place / f"scalespline-scratch-{uuid.uuid4().hex}"
        try:
            self._files, self.path = self._folder.locate()
            self._files.makedirs(self.path, exist_ok=True)
            if place.is_local:
                os.chmod(self.path, 0o700)  # the temporary folder is shared between users
        except (OSError, ValueError) as error:
            raise ScalesplineError(
                f"Cannot make a scratch folder in {place}: {error}. Name another folder."
            ) from error
        weakref.finalize(self, _remove, self._folder, os.getpid())

    def __deepcopy__(self, _: Any) -> "Scratch":
        return self  # so that a copy of a model keeps the folder alive

    def write(self, values: np.ndarray, name: str | None = None, kind: str = "<f8") -> str:
        """By default the file gets a new name, so that a task that runs twice harms nothing."""
        name = name or uuid.uuid4().hex
        try:
            content = values.astype(kind, copy=False).tobytes()
            self._files.pipe_file(f"{self.path}/{name}", content)
        except OSError as error:
            raise ScalesplineError(
                f"Cannot write to the scratch folder {self.path}: {error}. "
                "Name a folder that has room and that every worker can reach."
            ) from error
        return name

    def read(self, name: str, start: int, stop: int, width: int) -> np.ndarray:
        """Some of a file's rows, of `width` values each."""
        try:
            raw = self._files.cat_file(
                f"{self.path}/{name}", start=8 * width * int(start), end=8 * width * int(stop)
            )
        except FileNotFoundError as error:
            raise ScalesplineError(
                f"The scratch folder {self.path} is gone or out of this worker's reach. Every "
                "worker must see it, and it lasts only as long as the fitted model: use save()."
            ) from error
        return np.frombuffer(raw, dtype="<f8").reshape(-1, width)

    def recall(self, name: str, count: int, kind: str = "<f8") -> np.ndarray | None:
        """The `count` values of a named file, or None if no task has written them all yet."""
        raw, size = (self._folder / name).read(), np.dtype(kind).itemsize * count
        return np.frombuffer(raw, kind).copy() if raw and len(raw) == size else None

    def discard(self, names: list[str]) -> None:
        """Remove files that have served."""
        self._folder.remove_files(names)


def _remove(folder: Location, owner: int) -> None:
    if os.getpid() == owner:  # not in a forked child
        with contextlib.suppress(OSError, RuntimeError):
            folder.remove()


@dataclass(frozen=True)
class FiledArray:
    """An array that stays in its file. Slices of its first axis are read as they are wanted."""

    scratch: Scratch
    name: str
    shape: tuple[int, ...]
    digest: str

    @classmethod
    def of(cls, values: np.ndarray, scratch: Scratch) -> Self:
        return cls(scratch, scratch.write(values), values.shape, array_digest(values))

    def __getitem__(self, rows: slice) -> np.ndarray:
        (start, stop, _), inner = rows.indices(self.shape[0]), self.shape[1:]
        return self.scratch.read(self.name, start, stop, math.prod(inner)).reshape(-1, *inner)
