"""Parts of files, shared out evenly among tasks."""

import math
from collections.abc import Sequence
from typing import TypeVar

from scalespline._data.batch import BATCH_ROWS

_PARTITION_ROWS = 12 * BATCH_ROWS
_LEAST_PARTITION_ROWS = BATCH_ROWS // 2  # below this, starting and merging a task cost too much
_LEAST_PARTITIONS = 4
_Item = TypeVar("_Item")


def equal_runs(sized: Sequence[tuple[_Item, int]], threads: int) -> list[list[_Item]]:
    """Partitions of nearly one size, and as many for each thread, so that all finish together."""
    total = sum(size for _, size in sized)
    needed = max(math.ceil(total / _PARTITION_ROWS), _LEAST_PARTITIONS)
    even = threads * math.ceil(needed / threads)
    count, before = max(needed, min(even, total // _LEAST_PARTITION_ROWS)), 0
    runs: list[list[_Item]] = [[] for _ in range(count)]
    for item, size in sized:
        runs[(before + size // 2) * count // (total + 1)].append(item)
        before += size
    return [run for run in runs if run]
