"""A linear functional that must lie between limits at every site, and the search for breaches.

Sites are continuous along a few axes. A coarse grid finds the valleys of the slack, and a pattern
search descends each, so that a condition holds between the nodes of any grid.
"""

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import ndimage, sparse

from scalespline._basis.basis import Basis
from scalespline._basis.functionals import functionals, group_weights
from scalespline._basis.model_matrix import ModelMatrix
from scalespline._posterior.evaluate import combine
from scalespline._survey.rows import take
from scalespline._terms.domain import Domain
from scalespline._terms.term import Variables

FINER = 3  # the last check's nodes, for each of the coarse grid's along an axis
_NOT_ASKED = 1e300
_AT_ONCE = 2**17  # sites
_HALVINGS = {0: 0, 1: 11, 2: 5, 3: 4}

# Inequalities are set this many standard errors inside the limit, so that the dips between them
# come to lie inside it too.
_MARGINS = {0: 1e-6, 1: 1e-6, 2: 2e-3, 3: 1e-2}


class Breaches(NamedTuple):
    """The inequalities `rows`·β ≥ `limits`, their `sites`, and by how much each is met now."""

    rows: ModelMatrix
    limits: np.ndarray
    sites: np.ndarray
    slack: np.ndarray


@dataclass(frozen=True)
class Condition:
    """The functional is Σ_j `weights`[j]·η(site + `steps`[j] along the first axis), on `basis`.

    That has the model's coefficients `columns`. A site is a sheet, and a place along each of the
    `axes`, counted in the nodes of its line. Each sheet has its own values of the other variables,
    in `sheets`, and its own offset. Without axes, the sheets are just rows, which may be
    the nodes of a grid of the shape `arranged`. Nothing is asked outside the `domains`.
    """

    basis: Basis
    columns: np.ndarray
    limits: tuple[float, float]
    sheets: Variables
    offsets: np.ndarray
    axes: tuple[str, ...] = ()
    lines: tuple[np.ndarray, ...] = ()
    steps: tuple[float, ...] = (0.0,)
    weights: tuple[float, ...] = (1.0,)
    domains: tuple[Domain, ...] = ()
    arranged: tuple[int, ...] = ()

    @property
    def margin(self) -> float:
        return _MARGINS[len(self.axes)]

    @property
    def is_shape(self) -> bool:
        return len(self.steps) > 1

    def _shape(self, finer: int) -> tuple[int, ...]:
        return len(self.offsets), *(finer * (len(line) - 1) + 1 for line in self.lines)

    def grid(self, finer: int) -> Iterator[np.ndarray]:
        """Its sites, in batches."""
        shape = self._shape(finer)
        for start in range(0, count := math.prod(shape), _AT_ONCE):
            index = np.unravel_index(np.arange(start, min(start + _AT_ONCE, count)), shape)
            yield np.column_stack([index[0], *(each / finer for each in index[1:])])

    def _variables(self, sites: np.ndarray) -> Variables:
        """Of each step in turn."""
        every = np.tile(sites, (len(self.steps), 1))
        variables = take(self.sheets, every[:, 0].astype(np.intp))
        for key, line, places in zip(self.axes, self.lines, every.T[1:], strict=True):
            variables[key] = np.interp(places, np.arange(len(line)), line)
        if self.is_shape:
            variables[self.axes[0]] += np.repeat(self.steps, len(sites))
        return variables

    def _values(self, sites: np.ndarray, coefficients: np.ndarray) -> np.ndarray:
        own, n = coefficients[self.columns, None], len(sites) * len(self.steps)
        variables = self._variables(sites)
        eta = combine(self.basis, self.basis.locate(variables), n, own).reshape(len(self.steps), -1)
        for domain in self.domains:
            eta[:, domain.excludes(variables)] = np.nan
        return np.array(self.weights) @ eta + self.offsets[sites[:, 0].astype(np.intp)]

    def _slack(self, sites: np.ndarray, coefficients: np.ndarray) -> np.ndarray:
        parts = np.split(sites, range(_AT_ONCE, len(sites), _AT_ONCE))
        values = np.concatenate([self._values(each, coefficients) for each in parts])
        return np.fmin(np.minimum(values - self.limits[0], self.limits[1] - values), _NOT_ASKED)

    def rows(self, sites: np.ndarray, signs: np.ndarray, model: Basis) -> ModelMatrix:
        """The functionals times `signs`, in the columns of the whole model."""
        n = len(sites)
        owners, weights = np.tile(np.arange(n), len(self.steps)), np.outer(self.weights, signs)
        own = functionals(
            self.basis,
            self.basis.locate(self._variables(sites)),
            group_weights(owners, weights.ravel(), n),
        )
        if len(self.columns) == model.width + model.sparse_width:
            return own
        dense = np.zeros((n, model.width))
        dense[:, self.columns] = own.dense
        return ModelMatrix(dense, sparse.csr_array((n, model.sparse_width)))

    @cached_property
    def _moves(self) -> np.ndarray:
        moves = [each for each in itertools.product((-1, 0, 1), repeat=len(self.axes)) if any(each)]
        return np.array([(0, *each) for each in moves], float)

    def _descended(self, sites: np.ndarray, coefficients: np.ndarray) -> np.ndarray:
        slack, top = self._slack(sites, coefficients), np.subtract(self._shape(1), 1)
        every = np.arange(len(sites))
        for halving in range(1, _HALVINGS[len(self.axes)] + 1):
            trials = np.clip(sites[:, None] + self._moves / 2**halving, 0, top)
            values = self._slack(trials.reshape(-1, len(top)), coefficients).reshape(len(sites), -1)
            best = values.argmin(axis=1)
            lower = values[every, best] < slack
            sites = np.where(lower[:, None], trials[every, best], sites)
            slack = np.where(lower, values[every, best], slack)
        # Searches that began apart often end together.
        return _lowest_in_cells(sites, slack, 8)

    def valleys(self, coefficients: np.ndarray, near: float) -> np.ndarray:
        """The coarse grid's local minima that could hide a slack below `near`."""
        slack = np.concatenate([self._slack(each, coefficients) for each in self.grid(1)])
        slack, window = slack.reshape(self._shape(1)), (1, *[3] * len(self.axes))
        if self.arranged:
            slack, window = slack.reshape(self.arranged), (3,) * len(self.arranged)
        lowest = slack == ndimage.minimum_filter(slack, window, mode="nearest")
        rise = ndimage.maximum_filter(slack, window, mode="nearest") - slack
        return np.argwhere((lowest & (slack - rise / 2 < near)).reshape(self._shape(1))) * 1.0

    def overlooked(self, coefficients: np.ndarray, near: float) -> np.ndarray:
        """The fine grid's lowest node in each coarse cell, where its slack is below `near`."""
        found = []
        for sites in self.grid(FINER):
            low = (slack := self._slack(sites, coefficients)) < near
            found.append(_lowest_in_cells(sites[low], slack[low], 1))
        return np.vstack(found)

    def breaches(
        self, seeds: np.ndarray, coefficients: np.ndarray, near: float, most: int, model: Basis
    ) -> Breaches | None:
        """At the bottoms of the seeds' valleys, the `most` lowest whose slack is below `near`."""
        if not len(seeds):
            return None
        sites, (low, high) = self._descended(seeds, coefficients), self.limits
        values = self._values(sites, coefficients)
        slack = np.minimum(values - low, high - values)
        if not (chosen := np.argsort(slack)[: min(most, np.count_nonzero(slack < near))]).size:
            return None
        sites, values = sites[chosen], values[chosen]
        signs = np.where(values - low < high - values, 1.0, -1.0)
        limits = np.where(signs > 0, low, high) - self.offsets[sites[:, 0].astype(np.intp)]
        return Breaches(self.rows(sites, signs, model), signs * limits, sites, slack[chosen])


def _lowest_in_cells(sites: np.ndarray, slack: np.ndarray, finer: int) -> np.ndarray:
    sites = sites[np.argsort(slack, kind="stable")]
    return sites[np.unique(np.round(sites * finer), axis=0, return_index=True)[1]]
