"""Files of float64 rows, in a folder that lasts as long as the object that made it."""

import contextlib
import os
import tempfile
import uuid
import weakref
from dataclasses import dataclass
from typing import Any

import numpy as np

from scalespline._data.storage.location import Location
from scalespline._detail.tree import STORED
from scalespline._errors import ScalesplineError

_ROW_BYTES = 8 * STORED


class Scratch:
    """A new folder within `parent`. Pickled copies can use it, but never remove it."""

    def __init__(self, parent: Location | str | os.PathLike[str] | None) -> None:
        place = Location.of(tempfile.gettempdir() if parent is None else parent)
        self._folder = place / f"scalespline-detail-{uuid.uuid4().hex}"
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

    def write(self, rows: np.ndarray) -> str:
        """Store rows under a new name, so that a task that runs twice harms nothing."""
        name = uuid.uuid4().hex
        try:
            self._files.pipe_file(f"{self.path}/{name}", rows.astype("<f8", copy=False).tobytes())
        except OSError as error:
            raise ScalesplineError(
                f"Cannot write to the scratch folder {self.path}: {error}. "
                "Name a folder that has room and that every worker can reach."
            ) from error
        return name

    def read(self, name: str, start: int, stop: int) -> np.ndarray:
        """Some of a file's rows."""
        try:
            raw = self._files.cat_file(
                f"{self.path}/{name}", start=int(start) * _ROW_BYTES, end=int(stop) * _ROW_BYTES
            )
        except FileNotFoundError as error:
            raise ScalesplineError(
                f"The scratch folder {self.path} is gone or out of this worker's reach. Every "
                "worker must see it, and it lasts only as long as the fitted model: use save()."
            ) from error
        return np.frombuffer(raw, dtype="<f8").reshape(-1, STORED)

    def discard(self, names: list[str]) -> None:
        """Remove files that have served."""
        self._folder.remove_files(names)


def _remove(folder: Location, owner: int) -> None:
    if os.getpid() == owner:  # not in a forked child
        with contextlib.suppress(OSError, RuntimeError):
            folder.remove()


@dataclass(frozen=True)
class ScratchRows:
    """Several files, sliced as if they were one array."""

    scratch: Scratch
    names: list[str]
    starts: np.ndarray  # of each file, then the total

    def __getitem__(self, rows: slice) -> np.ndarray:
        parts = [
            self.scratch.read(
                self.names[i],
                max(rows.start, self.starts[i]) - self.starts[i],
                min(rows.stop, self.starts[i + 1]) - self.starts[i],
            )
            for i in np.flatnonzero((self.starts[:-1] < rows.stop) & (self.starts[1:] > rows.start))
        ]
        return np.concatenate(parts)
