"""One pass over the rows of a joint model: which responses each has, and their moments.

A row's `response` is then its pattern, whose bit r says that it has response r. The responses'
own values travel among its variables.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np
import pandas as pd
from dask.delayed import Delayed

from scalespline._cluster.runner import Runner, share, stop_if_cancelled, task
from scalespline._data.table import Frame
from scalespline._formula.expression import Expression
from scalespline._survey.encoder import Encoder
from scalespline._survey.excerpt import Excerpt
from scalespline._survey.rows import key_of
from scalespline._survey.sampling import hash_points
from scalespline._terms.term import Variables

_FILTER_BITS, _PROBES = 2**23, 3


def members(patterns: Iterable[float] | np.ndarray, count: int) -> np.ndarray:
    """(patterns, count): which responses each has."""
    return np.asarray(patterns).astype(int)[:, None] >> np.arange(count) & 1 > 0


@dataclass(frozen=True)
class RowFilter:
    """A Bloom filter of rows. It knows every row that was added, and few others until it holds
    about a million. Then it takes more and more rows for its own."""

    bits: np.ndarray

    @classmethod
    def empty(cls) -> Self:
        return cls(np.zeros(_FILTER_BITS // 8, np.uint8))

    @staticmethod
    def _places(variables: Variables) -> Iterable[tuple[np.ndarray, np.ndarray]]:
        """A row's bytes and bits. Numbers are rounded, so that it survives a text file."""
        columns = []
        for values in (variables[key] for key in sorted(variables)):
            if isinstance(values, pd.Categorical):
                values = pd.util.hash_array(values.categories.to_numpy(object))[values.codes]
            fractions, exponents = np.frexp(values)
            columns.append(np.ldexp(fractions.astype(np.float32).astype(float), exponents))
        for seed in range(_PROBES):
            places = hash_points(np.array(columns), seed) % np.uint64(_FILTER_BITS)
            yield places // 8, np.left_shift(1, places % 8).astype(np.uint8)

    def add(self, variables: Variables) -> None:
        for places, masks in self._places(variables):
            np.bitwise_or.at(self.bits, places, masks)

    def holds(self, variables: Variables) -> np.ndarray:
        return np.all([self.bits[at] & masks for at, masks in self._places(variables)], axis=0)


class Spread(NamedTuple):
    """Of some rows' responses: the count, the means, and the products about those."""

    n: int
    mean: np.ndarray
    scatter: np.ndarray

    @classmethod
    def of(cls, values: np.ndarray) -> Self:
        shifted = values - values[0]  # A constant then has no scatter at all.
        centred = shifted - shifted.mean(axis=0)
        return cls(len(values), values[0] + shifted.mean(axis=0), centred.T @ centred)

    def plus(self, other: "Spread") -> "Spread":
        n, gap = self.n + other.n, other.mean - self.mean
        between = np.outer(gap, gap) * self.n * other.n / n
        return Spread(n, self.mean + gap * other.n / n, self.scatter + other.scatter + between)


@dataclass(frozen=True)
class Census:
    """The rows of `count` responses, by pattern. Those that lack a response are in `incomplete`.

    `undefined` counts each response's readings that are not finite, such as the log of a zero.
    """

    count: int
    by_pattern: dict[int, Spread]
    incomplete: RowFilter
    undefined: np.ndarray

    @property
    def patterns(self) -> list[int]:
        return sorted(self.by_pattern)

    def having(self, *responses: int) -> Spread:
        """Of the rows that have all of these, whose moments alone are given."""
        wanted, at = sum(1 << r for r in set(responses)), list(responses)
        total = None
        for pattern in self.patterns:
            if pattern & wanted == wanted:
                total = total.plus(self.by_pattern[pattern]) if total else self.by_pattern[pattern]
        n, mean, scatter = total or (0, np.zeros(self.count), np.zeros((self.count, self.count)))
        return Spread(n, mean[at], scatter[np.ix_(at, at)])


def excerpt_for(whole: Excerpt, r: int, count: int) -> Excerpt:
    """The rows that have one response, as a model of that response alone would see them."""
    has = members(whole.rows.response, count)[:, r]
    rows, keys = whole.rows[has], [*map(key_of, range(count))]
    inputs = {key: values for key, values in rows.variables.items() if key not in keys}
    rows = replace(rows, variables=inputs, response=rows.variables[keys[r]])
    parts = whole.index, whole.hashes, whole.scattered, whole.in_runs
    return Excerpt(rows, *(each[has] for each in parts))


def _add(spreads: dict[int, Spread], pattern: int, spread: Spread) -> None:
    spreads[pattern] = spreads[pattern].plus(spread) if pattern in spreads else spread


def _undefined(frame: Frame, response: Expression) -> int:
    present = ~np.any([np.isnan(frame[name]) for name in response.columns], axis=0)
    return int(np.count_nonzero(present & ~np.isfinite(response.evaluate(frame))))


def _count(frames: Iterable[Frame], encoder: Encoder) -> Census:
    responses = encoder.formula.responses
    census = Census(count := len(responses), {}, RowFilter.empty(), np.zeros(count, int))
    for frame in frames:
        stop_if_cancelled()
        rows = encoder.rows(frame)[0]
        values = np.column_stack([rows.variables[key_of(r)] for r in range(count)])
        for pattern in np.unique(rows.response):
            _add(census.by_pattern, int(pattern), Spread.of(values[rows.response == pattern]))
        census.incomplete.add(rows[rows.response < 2**count - 1].variables)
        census.undefined[:] += [_undefined(frame, each) for each in responses]
    return census


def _merged(*parts: Census) -> Census:
    by_pattern: dict[int, Spread] = {}
    for part in parts:
        for pattern, spread in part.by_pattern.items():
            _add(by_pattern, pattern, spread)
    bits = np.bitwise_or.reduce([part.incomplete.bits for part in parts])
    undefined = np.sum([part.undefined for part in parts], axis=0)
    return Census(parts[0].count, by_pattern, RowFilter(bits), undefined)


def take_census(partitions: Sequence[Delayed], encoder: Encoder, runner: Runner) -> Census:
    shared = share(encoder)
    return runner.reduce([task(_count, each, shared) for each in partitions], _merged, "counting")
