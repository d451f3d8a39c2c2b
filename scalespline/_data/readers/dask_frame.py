"""A dask frame as a table."""

from collections.abc import Sequence
from typing import Any

from dask.delayed import Delayed

from scalespline._cluster.runner import share, task
from scalespline._data.batch import BATCH_ROWS, Batch
from scalespline._data.columns import named_columns
from scalespline._data.options import ReadOptions
from scalespline._data.places.geometry import points_of
from scalespline._data.source import Source


class DaskFrameSource(Source):
    """Nothing is computed but by the caller's own passes."""

    def __init__(self, frame: Any, options: ReadOptions) -> None:
        dtypes = {name: column.dtype for name, column in named_columns(frame._meta).items()}
        super().__init__(dtypes, options, points=points_of(frame._meta))
        self.frame = frame

    def is_computed(self, name: str) -> bool:
        return True

    def pieces(self, names: Sequence[str]) -> list[Delayed]:
        projected = self.frame[[key for key in self.frame.columns if str(key) in names]]
        shared = share(list(names))
        return [task(_split, partition, shared) for partition in projected.to_delayed()]


def _split(partition: Any, names: Sequence[str]) -> list[Batch]:
    starts = range(0, max(len(partition), 1), BATCH_ROWS)
    parts = (named_columns(partition.iloc[start : start + BATCH_ROWS]) for start in starts)
    return [Batch({name: part[name] for name in names}) for part in parts]
