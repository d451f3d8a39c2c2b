"""The sums of a model whose sparse columns are copies for each time step: one dense block a step.

A fitted row has the m sparse columns of its own step, so Z'WZ is block diagonal. Steps that have
the same sites and weights share one array, which makes the sums of a network of stations small.
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
from scipy import sparse
from scipy.linalg import lapack

from scalespline._basis.basis import Basis
from scalespline._basis.model_matrix import ModelMatrix
from scalespline._basis.step_matrix import StepMatrix
from scalespline._passes.sums import STORED_SUMS, Sums

_COLLINEAR = 1e-13  # the squared sine of a column's angle with the span of the others


def _by_step(function: Callable[..., Any], *lists: Sequence[Any]) -> list[Any]:
    """`map`, with one call and one shared result for each distinct choice of objects."""
    results: dict[tuple[int, ...], Any] = {}
    keys = [tuple(map(id, each)) for each in zip(*lists, strict=True)]
    for key, arguments in zip(keys, zip(*lists, strict=True), strict=True):
        if key not in results:
            results[key] = function(*arguments)
    return [results[key] for key in keys]


def _added(a: np.ndarray | None, b: np.ndarray | None) -> np.ndarray | None:
    return b if a is None else a if b is None else a + b


def _explicit_gram(sums: "StepSums") -> sparse.csr_array:
    places, m = sums.places, sums.places.shape[1]
    values = np.array([each[:, :m] for each in sums.filled]).ravel()
    entries = values, (places.repeat(m), np.tile(places, m).ravel())
    return sparse.csr_array(entries, shape=(places.size, places.size))


def _explicit_cross(sums: "StepSums") -> np.ndarray:
    return sums.in_order(np.array([each[:, sum(sums.widths) :] for each in sums.filled]))


@dataclass
class StepSums(Sums):
    """`blocks` holds Z_t'W[Z_t, X] for each step, or None where it has no rows. They never change.

    `widths` are the carriers'. `sparse_gram` and `sparse_cross` are spelled out only on demand.
    """

    sparse_gram: Any = field(init=False, repr=False, default=property(_explicit_gram))
    sparse_cross: Any = field(init=False, repr=False, default=property(_explicit_cross))
    widths: tuple[int, ...]
    blocks: list[Any]

    @classmethod
    def empty(cls, width: int, widths: Iterable[int], steps: int) -> Self:
        widths = tuple(widths)
        dense = 0, np.zeros(1), 0.0, np.zeros(width), np.zeros((width, width))
        return cls(*dense, np.zeros(steps * sum(widths)), widths, [None] * steps)

    @property
    def filled(self) -> list[np.ndarray]:
        zeros = np.zeros((sum(self.widths), sum(self.widths) + len(self.moment)))
        return [zeros if each is None else each for each in self.blocks]

    @cached_property
    def places(self) -> np.ndarray:
        """(steps, m): where each step's columns lie among the sparse ones."""
        steps, starts = len(self.blocks), np.cumsum([0, *self.widths])
        pairs = zip(starts, self.widths, strict=False)
        return np.hstack([steps * a + np.arange(steps * w).reshape(steps, w) for a, w in pairs])

    def in_order(self, by_step: np.ndarray) -> np.ndarray:
        """From (steps, m, ...) to the order of the sparse columns."""
        out = np.empty((self.places.size, *by_step.shape[2:]))
        out[self.places] = by_step
        return out

    @cached_property
    def spanning(self) -> tuple[np.ndarray, np.ndarray]:
        """Some dense columns J, and R such that X = X_J·R in these rows.

        A field and an effect for each station are twice as many columns as they span.
        """
        p, norms = len(self.moment), np.sqrt(np.maximum(np.diag(self.gram), 1e-300))
        if not p:
            return np.arange(p), np.eye(p)
        upper, order, rank, _ = lapack.dpstrf(self.gram / norms / norms[:, None], _COLLINEAR)
        if not 0 < rank < 0.8 * p:
            return np.arange(p), np.eye(p)
        chosen, mixing = order[:rank] - 1, np.empty((rank, p))
        mixing[:, order - 1] = lapack.dtrtrs(upper[:rank, :rank], np.triu(upper[:rank]))[0]
        return chosen, mixing * norms / norms[chosen, None]

    def _with_cross(self, change: Callable[[np.ndarray], np.ndarray]) -> list[Any]:
        m = sum(self.widths)

        def changed(block: np.ndarray | None) -> np.ndarray | None:
            return None if block is None else np.hstack([block[:, :m], change(block[:, m:])])

        return _by_step(changed, self.blocks)

    def _combined(self, other: Self, sign: int) -> Self:
        values = {name: getattr(self, name) + sign * getattr(other, name) for name in STORED_SUMS}
        blocks = other.blocks
        if sign < 0:
            blocks = _by_step(lambda each: None if each is None else -each, blocks)
        return replace(self, **values, blocks=_by_step(_added, self.blocks, blocks))

    def plus(self, *others: Self) -> Self:
        return self._combined(others[0], 1).plus(*others[1:]) if others else self

    def minus(self, other: Self) -> Self:
        return self._combined(other, -1)

    def packed(self) -> Callable[[], Sums]:
        return lambda: self

    def mapped(self, matrix: np.ndarray | None) -> Sums:
        if matrix is None:
            return self
        gram, blocks = matrix.T @ self.gram @ matrix, self._with_cross(lambda each: each @ matrix)
        return replace(self, moment=self.moment @ matrix, gram=(gram + gram.T) / 2, blocks=blocks)

    def of_columns(self, columns: np.ndarray) -> Sums:
        gram = self.gram[np.ix_(columns, columns)]
        blocks = self._with_cross(lambda a: a[:, columns])
        return replace(self, moment=self.moment[columns], gram=gram, blocks=blocks)

    @property
    def sparse_diagonal(self) -> np.ndarray:
        return self.in_order(np.array([each.diagonal() for each in self.filled]))

    def cross_times(self, dense: np.ndarray) -> list[np.ndarray]:
        """Z_t'WX·dense for each step."""
        m = sum(self.widths)
        return _by_step(lambda block: block[:, m:] @ dense, self.filled)

    def transposed_cross_times(self, by_step: np.ndarray) -> np.ndarray:
        """X'WZ times (steps, m, ...) values."""
        m, pairs = sum(self.widths), zip(self.filled, by_step, strict=True)
        return np.sum([block[:, m:].T @ values for block, values in pairs], axis=0)

    def times(self, coefficients: np.ndarray) -> np.ndarray:
        dense, others = np.split(coefficients, [len(self.moment)])
        others = others[self.places]
        pairs = zip(self.filled, others, strict=True)
        own = np.array([block @ np.concatenate([values, dense]) for block, values in pairs])
        return np.r_[self.gram @ dense + self.transposed_cross_times(others), self.in_order(own)]

    def add_rows(self, matrix: ModelMatrix, weights: np.ndarray | None, target: np.ndarray) -> None:
        assert isinstance(matrix, StepMatrix)
        weights = np.ones(len(target)) if weights is None else weights
        moment, p = matrix.transposed_times(weights * target), len(self.moment)
        self.n += len(target)
        self.square += float(target @ (weights * target))
        self.moment += moment[:p]
        self.sparse_moment += moment[p:]
        totals, alike = matrix.totals(weights), dict[bytes, list[int]]()
        owns = [slice(*totals.indptr[time : time + 2]) for time in range(matrix.time_count)]
        for time, own in enumerate(owns):
            key = totals.indices[own].tobytes() + totals.data[own].tobytes()
            alike.setdefault(key, []).append(time)
        carried, steps = np.concatenate(matrix.carried_at), matrix.effects[0].indices
        columns, total = np.r_[carried, matrix.dense_at], np.zeros((matrix.local.shape[1],) * 2)
        for times in alike.values():
            part = matrix.local[totals.indices[owns[times[0]]]]
            part *= np.sqrt(totals.data[owns[times[0]], None])
            gram = part.T @ part
            total += len(times) * gram
            block = gram[carried].take(columns, axis=1)
            before = [self.blocks[t] for t in steps[times]]
            after = _by_step(_added, before, [block] * len(times))
            for step, each in zip(steps[times], after, strict=True):
                self.blocks[step] = each
        self.gram += total[matrix.dense_at].take(matrix.dense_at, axis=1)
        vars(self).pop("spanning", None)

    def stored(self) -> dict[str, Any]:
        """The distinct blocks, and each step's place among them."""
        filled = self.filled
        kept = {id(each): each for each in filled}
        places = {key: place for place, key in enumerate(kept)}
        which = np.array([places[id(each)] for each in filled])
        steps = {"widths": self.widths, "blocks": np.array([*kept.values()]), "which": which}
        return {name: getattr(self, name) for name in STORED_SUMS} | {"steps": steps}


def empty_sums(basis: Basis) -> Sums:
    if not basis.stepwise:
        return Sums.zeros(basis.width, basis.sparse_width)
    widths = (each.carrier.width for each in basis.sparse_blocks)
    return StepSums.empty(basis.width, widths, basis.sparse_blocks[0].marginals[0].size)


def sums_of(matrix: ModelMatrix, weights: np.ndarray | None, target: np.ndarray) -> Sums:
    """`Sums.of`, in the form that suits the matrix."""
    if not isinstance(matrix, StepMatrix):
        return Sums.of(matrix, weights, target)
    widths, steps = map(len, matrix.carried_at), matrix.effects[0].shape[1]
    sums = StepSums.empty(len(matrix.dense_at), widths, steps)
    sums.add_rows(matrix, weights, target)
    return sums
