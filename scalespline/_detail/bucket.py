"""Sort a table's rows into tiles on disk: one pass writes sorted runs, the next merges them."""

import hashlib
import itertools
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from dask.delayed import Delayed

from scalespline._cluster.runner import Runner, share, task
from scalespline._data.storage.scratch import Scratch
from scalespline._data.table import Frame
from scalespline._detail.morton import curve_keys, sample_keys, sort_and_merge, tile_edges
from scalespline._detail.tiles import Tiles
from scalespline._detail.tree import (
    REPEATS,
    SCATTER,
    STORED,
    VALUE,
    WEIGHT,
    build_tree,
    location_nodes,
)
from scalespline._errors import ScalesplineError

RowsOf = Callable[[Frame], tuple[np.ndarray, np.ndarray, np.ndarray | None]]
"""A batch's positions (n, 2), values, and weights or None."""

_RUN_ROWS = 500_000
_INDEX_STEP = 512
_TILES_A_TASK = 48
_ROWS_KEPT_IN_MEMORY = 2**17


@dataclass(frozen=True)
class _Run:
    """A file of locations in the curve's order."""

    name: str
    length: int
    index: np.ndarray  # every `_INDEX_STEP`th key
    sample: np.ndarray

    def covering(self, low: int, high: int) -> tuple[str, int, int]:
        """A stretch of the file that holds all its keys from `low` to below `high`."""
        first, last = np.searchsorted(self.index, [low, high]).tolist()
        return self.name, max(first - 1, 0) * _INDEX_STEP, min(last * _INDEX_STEP, self.length)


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
                STORED,
            )
            for i in np.flatnonzero((self.starts[:-1] < rows.stop) & (self.starts[1:] > rows.start))
        ]
        return np.concatenate(parts)


def bucket_rows(
    partitions: Sequence[Delayed],
    rows_of: Delayed,
    bounds: np.ndarray,
    scratch: Scratch,
    runner: Runner,
) -> Tiles:
    """The tiles, which depend on neither the rows' order nor their batching."""
    folder, box = share(scratch), share(bounds)
    spills = [task(_write_runs, each, rows_of, box, folder) for each in partitions]
    runs = list(itertools.chain.from_iterable(runner.compute(spills, "Sorting rows")))
    if not runs:
        raise ScalesplineError("detail=True needs rows with a positive weight, and found none.")
    edges = tile_edges(np.unique(np.concatenate([run.sample for run in runs])))
    merges = []
    for first in range(0, len(edges) - 1, _TILES_A_TASK):
        own = edges[first : first + _TILES_A_TASK + 1]
        stretches = [run.covering(own[0], own[-1]) for run in runs]
        merges.append(task(_write_tiles, share(stretches), share(own), box, folder))
    written = [each for each in runner.compute(merges, "Building tiles") if each is not None]
    scratch.discard([run.name for run in runs])

    names, lengths, roots, digests = zip(*written, strict=True)
    starts = np.cumsum([0, *np.concatenate(lengths)])
    files = ScratchRows(scratch, list(names), np.cumsum([0, *map(sum, lengths)]))
    locations = files[0 : starts[-1]] if starts[-1] <= _ROWS_KEPT_IN_MEMORY else files
    digest = hashlib.sha256(b"".join(digests)).hexdigest()
    return Tiles(locations, starts, np.concatenate(roots), digest)


def _write_runs(
    frames: Iterable[Frame], rows_of: RowsOf, bounds: np.ndarray, scratch: Scratch
) -> list[_Run]:
    runs = []
    for rows in _gather(piece for frame in frames for piece in _pieces(*rows_of(frame))):
        locations, keys = sort_and_merge(rows, bounds)
        index = keys[::_INDEX_STEP].copy()
        runs.append(_Run(scratch.write(locations), len(keys), index, sample_keys(keys)))
    return runs


def _pieces(
    positions: np.ndarray, values: np.ndarray, weights: np.ndarray | None
) -> Iterator[np.ndarray]:
    """A batch in the stored layout, a bounded piece at a time, without its weightless rows."""
    for start in range(0, len(values), _RUN_ROWS):
        part = slice(start, start + _RUN_ROWS)
        rows = np.zeros((len(values[part]), STORED))
        rows[:, :2], rows[:, VALUE] = positions[part], values[part]
        rows[:, WEIGHT] = 1 if weights is None else weights[part]
        if not np.isfinite(rows).all() or rows[:, WEIGHT].min() < 0:
            raise ScalesplineError(
                "detail=True met a value that is not finite or a negative weight. Drop those rows."
            )
        yield rows if weights is None else rows[rows[:, WEIGHT] > 0]


def _gather(pieces: Iterable[np.ndarray]) -> Iterator[np.ndarray]:
    """Join small pieces into arrays of about a run's length."""
    held, count = [], 0
    for piece in pieces:
        held.append(piece)
        count += len(piece)
        if count >= _RUN_ROWS:
            yield np.concatenate(held)
            held, count = [], 0
    if count:
        yield np.concatenate(held)


def _write_tiles(
    stretches: list[tuple[str, int, int]], edges: np.ndarray, bounds: np.ndarray, scratch: Scratch
) -> tuple[str, list[int], np.ndarray, bytes] | None:
    """One file of consecutive tiles: its name, their lengths and roots, and a digest."""

    def own_rows() -> Iterator[np.ndarray]:
        for name, start, stop in stretches:
            if start < stop:
                rows = scratch.read(name, start, stop, STORED)
                first, last = np.searchsorted(curve_keys(rows, bounds), edges[[0, -1]])
                yield rows[first:last]

    # Merging as we go bounds the memory where every run repeats the same stations.
    locations = np.empty((0, STORED))
    for rows in _gather(own_rows()):
        locations, keys = sort_and_merge(np.concatenate([locations, rows]), bounds)
    if not len(locations):
        return None
    # Rows that agree exactly are more likely copies than proof that there is no noise.
    copies = locations[:, SCATTER] == 0
    locations[copies, WEIGHT] /= 1 + locations[copies, REPEATS]
    locations[copies, REPEATS] = 0
    tiles = [each for each in np.split(locations, np.searchsorted(keys, edges[1:-1])) if len(each)]
    roots = np.array([build_tree(location_nodes(tile))[0].copy() for tile in tiles])
    digest = hashlib.sha256(locations.data).digest()
    return scratch.write(locations), [len(tile) for tile in tiles], roots, digest
