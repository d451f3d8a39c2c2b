"""Files that can be read a stretch at a time, shared out among tasks."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from itertools import groupby
from typing import Any, Protocol

from scalespline._data.batch import Batch
from scalespline._data.columns import resolve_names
from scalespline._data.options import ReadOptions
from scalespline._data.places.position import Pair, Position
from scalespline._data.readers.files import File
from scalespline._data.readers.runs import equal_runs
from scalespline._data.source import Source


class Divided(Protocol):
    """What one file's header says. It pickles small, and a worker reads the file through it."""

    file: File
    crs: str | None
    dtypes: Mapping[str, Any]

    def stretches(self) -> Sequence[tuple[Any, int]]:
        """The parts that can be read alone, in order, each with its number of rows."""

    def read(self, stretches: Sequence[Any], names: Sequence[str]) -> Iterator[Mapping[str, Any]]:
        """At least one batch of these columns, from neighbouring stretches."""


@dataclass(frozen=True)
class Stretches:
    """Some stretches of some files."""

    parts: list[tuple[Divided, list[Any]]]
    names: list[str]

    def __iter__(self) -> Iterator[Batch]:
        for part, stretches in self.parts:
            actual = resolve_names(self.names, part.dtypes, part.file.name)
            for columns in part.read(stretches, list(dict.fromkeys(actual.values()))):
                yield Batch({name: columns[key] for name, key in actual.items()}, part.file.name)


class DividedSource(Source):
    """The first file gives the columns. Positions are the `points`, or else the columns x and y."""

    def __init__(
        self,
        files: Sequence[File],
        describe: Callable[[File, ReadOptions], Divided],
        options: ReadOptions,
        title: str,
    ) -> None:
        first = describe(files[0], options)
        super().__init__(first.dtypes, options, title)
        with ThreadPoolExecutor(8) as pool:
            others = list(pool.map(lambda file: describe(file, options), files[1:]))
        self.parts: list[Any] = [first, *others]
        self._crs = self.shared_crs([(part.file.name, part.crs) for part in self.parts])

    def positions(self, named: Pair | None = None) -> list[Position]:
        return [Position(("x", "y"), self._crs)]

    @property
    def position(self) -> Pair | None:
        return next((each.names for each in self.positions()), None)

    def pieces(self, names: Sequence[str]) -> list[Stretches]:
        return self.pieces_for(names, 1)

    def pieces_for(self, names: Sequence[str], threads: int) -> list[Stretches]:
        parts = self.parts
        sized = [((i, at), rows) for i, part in enumerate(parts) for at, rows in part.stretches()]
        layout = [
            [(parts[i], [at for _, at in own]) for i, own in groupby(run, key=lambda at: at[0])]
            for run in equal_runs(sized, threads)
        ]
        return [Stretches(each, list(names)) for each in layout or [[(parts[0], [])]]]


def ranges(count: int, step: int) -> list[tuple[tuple[int, int], int]]:
    """Numbered rows as stretches, each a start and a stop. No rows make one empty stretch."""
    edges = [(start, min(start + step, count)) for start in range(0, max(count, 1), step)]
    return [((start, stop), stop - start) for start, stop in edges]
