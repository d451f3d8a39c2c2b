"""From a source's raw batches to frames of clean columns. This runs on the workers."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import pyarrow as pa

from scalespline._data.batch import Batch, Piece
from scalespline._data.columns import clean
from scalespline._data.notation.text_kinds import doubt_labels
from scalespline._data.options import ReadOptions
from scalespline._data.origins import FILE, repeated
from scalespline._data.places.geometry import Points
from scalespline._data.places.position import Conversion
from scalespline._data.table import Frame, Kind


@dataclass(frozen=True)
class Wanted:
    """A column as it was asked for, with the `actual` name under which it is stored."""

    name: str
    actual: str
    kind: Kind
    options: ReadOptions


@dataclass(frozen=True)
class Cleaner:
    """Turns a `Batch` into a `Frame`. `files` has each one's label, if that column is wanted."""

    wanted: list[Wanted]
    points: Points | None
    typed: bool
    unseen: list[str]
    conversion: Conversion | None
    names: list[str]
    files: dict[str, str]

    @property
    def stored(self) -> list[str]:
        """The columns that a batch must have."""
        derived = dict.fromkeys(self.points.offered, self.points.column) if self.points else {}
        read = [w.actual for w in self.wanted if not self._is_file(w)]
        return list(dict.fromkeys(derived.get(name, name) for name in read))

    def _is_file(self, wanted: Wanted) -> bool:
        return bool(self.files) and wanted.actual == FILE

    def _column(self, wanted: Wanted, raw: Mapping[str, Any], file: str) -> Any:
        if self._is_file(wanted):
            label = self.files[file] if len(self.files) > 1 else next(iter(self.files.values()))
            values = repeated(label, len(next(iter(raw.values()))))
            if wanted.kind == "label":
                return values
        else:
            values = raw[wanted.actual]
        return clean(values, wanted.kind, wanted.options, wanted.name, file, self.typed)

    def __call__(self, batch: Batch) -> Frame:
        raw = dict(batch.columns)
        if self.points:
            raw |= self.points.coordinates(raw[self.points.column], [w.actual for w in self.wanted])
        frame = {w.name: self._column(w, raw, batch.file) for w in self.wanted}
        for name in self.unseen:
            doubt_labels(name, pa.array(list(frame[name].categories), pa.string()))
        return self.conversion.applied(frame, self.names) if self.conversion else frame


class Frames:
    """The frames of one partition, read and cleaned as they are consumed."""

    def __init__(self, piece: Piece, cleaner: Cleaner) -> None:
        self.piece = piece
        self.cleaner = cleaner

    def __iter__(self) -> Iterator[Frame]:
        return map(self.cleaner, self.piece)
