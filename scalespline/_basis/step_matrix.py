"""Rows of a model whose sparse terms are copies of a few columns, one for each time step.

A row is a site and a time. The site is all that the dense columns and the carriers depend on, and
the time is what the sparse marginals do. Stations and the cells of a cube repeat, so each site's
columns are evaluated once, and all work is a matrix product for each time.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy import sparse

from scalespline._basis.blocks import (
    Block,
    Features,
    Inputs,
    SparseBlock,
    as_sparse,
    sparse_row_products,
)
from scalespline._basis.model_matrix import ModelMatrix

_LOCAL_VALUES = 2**22


def distinct(inputs: Inputs, labels: Iterable[str], n: int) -> tuple[np.ndarray, Inputs, int]:
    """Each row's place among the distinct values of some inputs; those values, and their count."""
    codes, count, labels = np.zeros(n, np.int64), min(n, 1), list(dict.fromkeys(labels))
    for column in (each for label in labels for each in np.atleast_2d(inputs[label].T)):
        own, values = pd.factorize(column, use_na_sentinel=False)
        if count > 1 and len(values) > 1:
            own, values = pd.factorize(codes * len(values) + own)
        if len(values) > 1:
            codes, count = own, len(values)
    rows = np.empty(count, np.int64)
    rows[codes] = np.arange(n)
    return codes, {label: inputs[label][rows] for label in labels}, count


def _grouped(codes: np.ndarray, count: int) -> list[np.ndarray]:
    order = np.argsort(codes.astype(np.min_scalar_type(count)), kind="stable")
    return np.split(order, np.bincount(codes, minlength=count).cumsum()[:-1])


def _site_labels(blocks: Sequence[Block], copies: Sequence[SparseBlock]) -> list[str]:
    every = (*blocks, *(each.carrier for each in copies))
    return [piece.marginal for block in every for piece in block.all_pieces]


def site_batches(
    blocks: Sequence[Block], copies: Sequence[SparseBlock], inputs: Inputs, n: int
) -> Iterator[tuple[Any, Inputs, int]]:
    """As `batches`, with a bounded number of sites in each, and as few times as that allows."""
    width = sum(each.width for each in (*blocks, *(each.carrier for each in copies)))
    size, labels = max(_LOCAL_VALUES // width, 512), _site_labels(blocks, copies)
    sites, _, count = distinct(inputs, labels, n)
    if count <= size:
        yield from [(slice(None), inputs, n)] * bool(n)
        return
    in_time = np.argsort(inputs[copies[0].marginals[0].label], kind="stable")
    batch = pd.factorize(sites[in_time])[0] // size
    for group in _grouped(batch, int(batch.max()) + 1):
        rows = in_time[group]
        yield rows, {label: values[rows] for label, values in inputs.items()}, len(rows)


def _explicit_dense(matrix: "StepMatrix") -> np.ndarray:
    return matrix.local.take(matrix.dense_at, axis=1)[matrix.sites]


def _explicit_sparse(matrix: "StepMatrix") -> sparse.csr_array:
    parts = [
        sparse_row_products(effects[matrix.times_at], as_sparse(matrix.local[:, at][matrix.sites]))
        for effects, at in zip(matrix.effects, matrix.carried_at, strict=True)
    ]
    return sparse.hstack(parts, format="csr")


@dataclass(frozen=True)
class StepMatrix(ModelMatrix):
    """Row i is at the site `sites`[i] and the time `times_at`[i].

    `local` holds the distinct columns at each site. Among them, the dense columns are `dense_at`,
    and each sparse block's carrier is `carried_at`. `effects` holds each sparse block's columns
    without its carrier, at each time. `dense` and `sparse` are spelled out only on demand.
    """

    dense: Any = field(init=False, repr=False, compare=False, default=property(_explicit_dense))
    sparse: Any = field(init=False, repr=False, compare=False, default=property(_explicit_sparse))
    local: np.ndarray
    dense_at: np.ndarray
    carried_at: tuple[np.ndarray, ...]
    effects: tuple[Any, ...]
    sites: np.ndarray
    times_at: np.ndarray
    site_inputs: Inputs
    time_inputs: Inputs

    @classmethod
    def of(
        cls,
        blocks: Sequence[Block],
        copies: Sequence[SparseBlock],
        inputs: Inputs,
        n: int,
        features_at: Callable[[Inputs], Features],
    ) -> Self:
        sites, at_sites, count = distinct(inputs, _site_labels(blocks, copies), n)
        times, at_times, _ = distinct(inputs, (each.marginals[0].label for each in copies), n)
        features, places = features_at(at_sites), []
        parts: list[np.ndarray] = []
        known: dict[Any, np.ndarray] = {}
        for block in (*blocks, *(each.carrier for each in copies)):
            # A carrier is often a main effect's columns, or the first of them.
            lone = len(block.all_pieces) == 1
            key = (block.pieces[0].marginal, block.pieces[0].part) if lone else block.all_pieces
            if block.joint or len(known.get(key, ())) < block.width:
                known[key] = sum(each.shape[1] for each in parts) + np.arange(block.width)
                parts.append(block.columns(features, count))
            places.append(known[key][: block.width])
        dense_at = np.concatenate([np.zeros(0, int), *places[: len(blocks)]])
        effects = tuple(each.effect_columns(at_times) for each in copies)
        local, carried_at = np.hstack(parts), tuple(places[len(blocks) :])
        return cls(local, dense_at, carried_at, effects, sites, times, at_sites, at_times)

    @property
    def time_count(self) -> int:
        return self.effects[0].shape[0]

    @cached_property
    def _rows_by_time(self) -> list[np.ndarray]:
        return _grouped(self.times_at, self.time_count)

    def by_time(self, local: np.ndarray) -> Iterator[tuple[int, np.ndarray, np.ndarray]]:
        """Each time, its rows, and their sites' rows of `local`."""
        last, part = np.zeros(0, int), local[:0]
        for time, rows in enumerate(self._rows_by_time[: self.time_count]):
            if not np.array_equal(sites := self.sites[rows], last):
                last, part = sites, local[sites]
            yield time, rows, part

    def totals(self, values: np.ndarray) -> Any:
        """The (time, site) CSR array of the rows' values added up."""
        shape = self.time_count, len(self.local)
        return sparse.csr_array((values, (self.times_at, self.sites)), shape=shape)

    def rows(self, chosen: np.ndarray) -> Self:
        return replace(self, sites=self.sites[chosen], times_at=self.times_at[chosen])

    def times(self, coefficients: np.ndarray) -> np.ndarray:
        columns = coefficients.reshape(len(coefficients), -1)
        start, count = len(self.dense_at), columns.shape[1]
        shared = np.zeros((self.local.shape[1], count))
        np.add.at(shared, self.dense_at, columns[:start])
        moving = []
        for effects, at in zip(self.effects, self.carried_at, strict=True):
            own = columns[start : (start := start + effects.shape[1] * len(at))]
            moving.append((effects @ own.reshape(effects.shape[1], -1)).reshape(-1, len(at), count))
        out = np.empty((len(self.sites), count))
        for time, rows, part in self.by_time(self.local):
            weights = shared.copy()
            for values, at in zip(moving, self.carried_at, strict=True):
                weights[at] += values[time]
            out[rows] = part @ weights
        return out.reshape(len(out), *coefficients.shape[1:])

    def transposed_times(self, values: np.ndarray) -> np.ndarray:
        by_time = self.totals(values) @ self.local
        pairs = zip(self.effects, self.carried_at, strict=True)
        others = [(effects.T @ by_time[:, at]).ravel() for effects, at in pairs]
        return np.concatenate([by_time.sum(axis=0)[self.dense_at], *others])

    def entries(self, time: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The sparse columns of a time's rows, each a multiple of a local one.

        Gives their places among the sparse columns, the local columns, and the multiples.
        """
        parts, start = [(np.zeros(0, int), np.zeros(0, int), np.zeros(0))], 0
        for effects, at in zip(self.effects, self.carried_at, strict=True):
            for entry in range(*effects.indptr[time : time + 2]):
                places = start + int(effects.indices[entry]) * len(at) + np.arange(len(at))
                parts.append((places, at, np.full(len(at), effects.data[entry])))
            start += effects.shape[1] * len(at)
        places, columns, multiples = map(np.concatenate, zip(*parts, strict=True))
        return places, columns, multiples
