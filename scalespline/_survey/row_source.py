"""The usable rows of a table, as tasks that passes can fold."""

import copy
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

from dask.delayed import Delayed

from scalespline._cluster.runner import Runner, share, stop_if_cancelled, task
from scalespline._cluster.shelf import Held
from scalespline._data.table import Frame
from scalespline._survey.encoder import Encoder
from scalespline._survey.rows import Rows, concatenate
from scalespline._survey.supports import Supports

KEPT_FOR_ITERATION = 500e6  # bytes of rows
_LONG_BATCH = 2**20


@dataclass(frozen=True)
class _Encoded:
    frames: Iterable[Frame]
    encoder: Encoder

    def __iter__(self) -> Iterator[Rows]:
        for frame in self.frames:
            stop_if_cancelled()
            rows = self.encoder.rows(frame)[0]
            if len(rows):
                yield rows


def _read(frames: Iterable[Frame], encoder: Encoder) -> list[Rows]:
    return list(_Encoded(frames, encoder))


def _visit(
    function: Callable[..., Any],
    batches: Iterable[Any],
    encoder: Encoder | None,
    prepare: Callable[[Rows], Rows] | None,
    *args: Any,
) -> Any:
    rows = batches if encoder is None else _Encoded(batches, encoder)
    return function(rows if prepare is None else map(prepare, rows), *args)


def _at_points(
    batches: Iterable[Rows], supports: Supports, function: Callable[..., Any], *args: Any
) -> Any:
    return function(supports.points(batches), *args)


def added(*parts: Any) -> Any:
    """A merge for `fold`, of arrays."""
    return sum(parts)


def joined(*parts: list[Rows]) -> list[Rows]:
    """A merge for `fold`, of lists of batches."""
    return [rows for part in parts for rows in part]


def _concatenated(*parts: list[Rows]) -> Rows:
    return concatenate(joined(*parts))


def _as_one_batch(*parts: list[Rows]) -> list[Rows]:
    return [_concatenated(*parts)] if any(parts) else []


class RowSource:
    """Passes read the source afresh, unless `keep` has put the rows in the workers' memory.

    They see only the point observations. The rows of `supports` are pooled by passes of their own.
    Where the fit knows how the rows were measured, every batch first goes through `prepare`.
    """

    def __init__(
        self,
        partitions: Sequence[Delayed],
        encoder: Encoder,
        runner: Runner,
        supports: Supports | None = None,
    ) -> None:
        self.encoder, self.runner, self.supports = encoder, runner, supports
        self.prepare: Callable[[Rows], Rows] | None = None
        self.arrangement: tuple[Any, list[Held]] | None = None
        self._partitions = list(partitions)
        self._shared_encoder: Delayed | None = share(encoder)

    def keep(self, n: int, budget: float) -> bool:
        """Hold the rows for repeated passes if they fit in `budget` bytes. True if held."""
        if self._shared_encoder is not None and 8 * n * (len(self.encoder.kinds) + 1) <= budget:
            self._hold([task(_read, each, self._shared_encoder) for each in self._partitions])
        return self.kept

    def _hold(self, reads: list[Delayed]) -> None:
        if self.runner.client is None:
            self._partitions = [share(each) for each in self.runner.compute(reads, "reading")]
        else:
            self._partitions = self.runner.client.persist(reads, optimize_graph=False)
        self._shared_encoder = None

    def through(self, prepare: Callable[[Rows], Rows]) -> "RowSource":
        """The same rows, prepared in another way. If these are kept, that is done only once."""
        other = copy.copy(self)
        other.prepare = prepare
        if self.kept and not self.arrangement:
            other._hold(other.every_row(list))
            other.prepare = None
        return other

    @property
    def unprepared(self) -> "RowSource":
        other = copy.copy(self)
        other.prepare = None
        return other

    def arrange(self, key: Any, parts: list[Held]) -> None:
        """Keep its rows as these lists of batches, into which they were sorted for some `key`."""
        self.arrangement, self._shared_encoder = (key, parts), None
        self._partitions = [each.as_task() for each in parts]

    @property
    def kept(self) -> bool:
        return self._shared_encoder is None

    def tasks(self, function: Callable[..., Any], *args: Any) -> list[Delayed]:
        """`function(batches of Rows, *args)` for each partition."""
        if self.supports is None:
            return self.every_row(function, *args)
        return self.every_row(_at_points, self.supports, function, *args)

    def every_row(self, function: Callable[..., Any], *args: Any) -> list[Delayed]:
        """As `tasks`, with the rows of supports too."""
        shared = [self.prepare and share(self.prepare), *map(share, args)]
        return [
            task(_visit, function, each, self._shared_encoder, *shared) for each in self._partitions
        ]

    def fold(
        self, function: Callable[..., Any], merge: Callable[..., Any], label: str, *args: Any
    ) -> Any:
        return self.runner.reduce(self.tasks(function, *args), merge, label)

    def in_long_batches(self, n: int) -> "RowSource":
        """Of `n` rows, with short partitions joined as far as every local thread keeps a task."""
        parts = self._partitions
        length = min(_LONG_BATCH * len(parts) // max(n, 1), len(parts) // self.runner.threads)
        if length < 2 or self.runner.client is not None:
            return self
        whole, joined = self.tasks(list), copy.copy(self)
        runs = (whole[i : i + length] for i in range(0, len(parts), length))
        joined._partitions = [task(_as_one_batch, *run) for run in runs]
        joined._shared_encoder = joined.prepare = None
        return joined

    def gathered(self) -> Delayed:
        """Every row, on one worker."""
        return task(_concatenated, *self.tasks(list))
