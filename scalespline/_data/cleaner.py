"""From a source's raw batches to frames of clean columns. This runs on the workers."""

from collections.abc import Iterator
from dataclasses import dataclass

import pyarrow as pa

from scalespline._data.batch import Batch, Piece
from scalespline._data.columns import clean
from scalespline._data.notation.text_kinds import doubt_labels
from scalespline._data.options import ReadOptions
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
    """Turns a `Batch` into a `Frame`."""

    wanted: list[Wanted]
    points: Points | None
    typed: bool
    unseen: list[str]
    conversion: Conversion | None
    names: list[str]

    @property
    def stored(self) -> list[str]:
        """The columns that a batch must have."""
        derived = dict.fromkeys(self.points.offered, self.points.column) if self.points else {}
        return list(dict.fromkeys(derived.get(w.actual, w.actual) for w in self.wanted))

    def __call__(self, batch: Batch) -> Frame:
        raw = dict(batch.columns)
        if self.points:
            raw |= self.points.coordinates(raw[self.points.column], [w.actual for w in self.wanted])
        frame = {
            w.name: clean(raw[w.actual], w.kind, w.options, w.name, batch.file, self.typed)
            for w in self.wanted
        }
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
