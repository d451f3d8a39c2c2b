"""Sums by zone over some cells, which can be merged with those over others."""

from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from scalespline._basis.blocks import Inputs
from scalespline._basis.functionals import functionals, group_weights, joint_codes
from scalespline._basis.model_matrix import ModelMatrix
from scalespline._cluster.memory import available_memory
from scalespline._data.table import Frame
from scalespline._estimate.constraints.constraint import UNBOUNDED, on_link_scale
from scalespline._fitted.fitted import Fitted
from scalespline._posterior.posterior import Posterior
from scalespline._predict.predictor import Predictor
from scalespline._predict.request import Request
from scalespline._predict.totals.cell_sample import CellSample, sample_size
from scalespline._predict.totals.rough_sums import RoughSums, rough_sums
from scalespline._survey.rows import take

Key = tuple[Any, ...]
Shortcut = Callable[[Predictor], dict[str, np.ndarray] | None]
"""A predictor's layers at the cells, if there is a quicker way to them than row by row."""

_COPIES = 4  # of the functionals, while they are merged and their variances are found


@dataclass(frozen=True)
class ZoneSums:
    """Under one member of the mixture, a zone's total has the mean `level`, and to first order
    the error `linear`·(the coefficients' errors). `variances` sums area × slope × variance."""

    level: np.ndarray
    linear: ModelMatrix
    slopes: np.ndarray
    variances: np.ndarray
    sample: CellSample
    rough: list[RoughSums]

    @classmethod
    def merged(
        cls, parts: Sequence["ZoneSums"], places: Sequence[np.ndarray], count: int
    ) -> "ZoneSums":
        zones = np.concatenate(places)
        adding = group_weights(zones, np.ones(len(zones)), count).tocsr()
        dense = np.zeros((count, parts[0].linear.dense.shape[1]))
        for part, own in zip(parts, places, strict=True):
            dense[own] += part.linear.dense
        others = adding @ sparse.vstack([part.linear.sparse for part in parts], format="csr")
        level, slopes, variances = (
            adding @ np.concatenate([getattr(part, name) for part in parts])
            for name in ("level", "slopes", "variances")
        )
        fields = zip(*(part.rough for part in parts), strict=True)
        return cls(
            level,
            ModelMatrix(dense, others.sorted_indices()),
            slopes,
            variances,
            CellSample.merged([part.sample for part in parts], places, count),
            [RoughSums.merged(each, places) for each in fields],
        )


@dataclass(frozen=True)
class Tally:
    """For each zone in `keys`: the `cells` summed, their `area`, and how many were `left_out`."""

    keys: list[Key]
    cells: np.ndarray
    left_out: np.ndarray
    area: np.ndarray
    members: list[ZoneSums]


def _check_room(zones: int, width: int, members: int) -> None:
    size = 8.0 * _COPIES * zones * width * members
    remedy = "Is by= a column of measurements? Else take the zones in parts."
    available_memory().require(f"Totals for {zones:,} zones would", remedy, process=size)


def merge(*given: Tally) -> Tally:
    parts = [each for each in given if each.keys]
    if len(parts) < 2:
        return (parts or given)[0]
    numbers: dict[Key, int] = {}
    places = [np.array([numbers.setdefault(k, len(numbers)) for k in p.keys]) for p in parts]
    zones, count = np.concatenate(places), len(numbers)
    cells, left_out, area = (
        np.bincount(zones, np.concatenate([getattr(part, name) for part in parts]), count)
        for name in ("cells", "left_out", "area")
    )
    filled = [(part.members, own) for part, own in zip(parts, places, strict=True) if part.members]
    members = []
    for same in zip(*(each for each, _ in filled), strict=True):
        _check_room(count, same[0].linear.dense.shape[1], len(filled[0][0]))
        sums = ZoneSums.merged(same, [own for _, own in filled], count)
        members.append(
            replace(sums, sample=sums.sample.thinned(sample_size(count * len(filled[0][0]))))
        )
    return Tally(list(numbers), cells, left_out, area, members)


def _pointwise(posterior: Posterior) -> tuple[Posterior, float]:
    """The posterior whose variances, less a floor, tell which cells to sample.

    Without a link only the missed prior needs pairs of cells, and in most cells there is none.
    """
    if posterior.family.link_name != "identity" or posterior.basis.sparse_blocks:
        return posterior, 0.0
    certain = replace(posterior.uncertainty, covariance=np.zeros((posterior.basis.width,) * 2))
    return replace(posterior, uncertainty=certain), posterior.roughness


class Tallier:
    """A pure function from cells to their tally. `available` names the caller's columns."""

    parts: Sequence["Tallier"] = ()

    def __init__(self, fitted: Fitted, available: Collection[object]) -> None:
        self.posteriors, request = fitted.posteriors, Request(se=True, scale="link")
        self.predictors, self.floors = [], []
        self.bounds, self._limits = fitted.bounds, on_link_scale(fitted.bounds, fitted.family)
        for posterior, floor in map(_pointwise, fitted.posteriors):
            alone = replace(fitted, posteriors=(replace(posterior, weight=1.0),))
            self.predictors.append(Predictor(alone, request, available, log_mean=True))
            self.floors.append(floor)

    def __call__(
        self,
        frame: Frame,
        area: np.ndarray,
        zones: np.ndarray,
        keys: list[Key],
        seed: Sequence[int],
        shortcut: Shortcut | None = None,
    ) -> Tally:
        """`zones` are places in `keys`. A cell whose area or any input is missing is left out."""
        first, count = self.predictors[0], len(keys)
        _check_room(count, self.posteriors[0].basis.width, len(self.posteriors))
        variables, offset, bad = first.variables_of(frame, len(zones))
        bad = np.isnan(area) if bad is None else bad | np.isnan(area)
        left_out = np.zeros(count)
        good: np.ndarray | slice = slice(None)
        if bad.any():
            beyond = first.encoder.outside(variables, first.atoms).values()  # no surface is there
            left_out += np.bincount(zones[bad & ~np.any([*beyond], axis=0)], minlength=count)
            good = np.flatnonzero(~bad)
            variables, area, zones = take(variables, good), area[good], zones[good]
            offset = None if offset is None else offset[good]
        n, members = len(zones), []
        inputs = _with_new_levels(first.locate(variables, n), variables) if n else {}
        for index, predictor in enumerate(self.predictors if n else ()):
            if layers := shortcut and shortcut(predictor):
                eta, sd = layers["estimate"][good], layers["se"][good]
            else:
                linear = predictor.linear_predictor(variables, offset, n)
                eta, sd = linear.mean, linear.sd
            eta = eta if self.bounds == UNBOUNDED else np.clip(eta, *self._limits)
            cells = {"zone": zones, "area": area, "eta": eta}
            members.append(self._sums(index, cells, sd, inputs, count, seed))
        return Tally(
            keys,
            np.bincount(zones, minlength=count),
            left_out,
            np.bincount(zones, area, count),
            members,
        )

    def _sums(
        self,
        index: int,
        cells: dict[str, np.ndarray],
        sd: np.ndarray,
        inputs: Inputs,
        count: int,
        seed: Sequence[int],
    ) -> ZoneSums:
        posterior, zones, area = self.posteriors[index], cells["zone"], cells["area"]
        slopes: Any = np.zeros(count)
        weights, variances = area, slopes
        level, variance = cells["eta"], sd * sd
        if posterior.family.link_name != "identity":
            # The fitted mean is already an average over the roughness, as the rows were.
            variance = np.maximum(variance - posterior.roughness, 0)
            level, slope = posterior.family.expected(cells["eta"], variance)
            level, weights = np.clip(level, *self.bounds), area * slope
            slopes, variances = (
                np.bincount(zones, k, count) for k in (weights, weights * variance)
            )
        if floor := self.floors[index]:
            sd = np.sqrt(np.maximum(variance - floor * (1 + 1e-12), 0))
        importance = weights * sd
        if (factors := posterior.basis.error_factors(inputs)) is not None:
            weights = weights * factors
        rows = slice(None) if importance.all() else np.flatnonzero(importance)
        cells = take(
            cells | {"importance": importance, "weight": weights, "variance": variance}, rows
        )
        cells["lot"] = np.random.default_rng([*seed, index]).random(len(cells["zone"]))
        sample = CellSample(
            np.bincount(cells["zone"], minlength=count),
            np.bincount(cells["zone"], cells["importance"], count),
            cells,
            take(inputs, rows),
        )
        return ZoneSums(
            np.bincount(zones, area * level, count),
            functionals(posterior.basis, inputs, group_weights(zones, weights, count)),
            slopes,
            variances,
            sample.thinned(sample_size(count * len(self.posteriors))),
            rough_sums(posterior, inputs, zones, weights),
        )


def _with_new_levels(inputs: Inputs, variables: dict[str, Any]) -> Inputs:
    """Levels that the fit did not see get negative codes of their own, the same in every tile."""
    for label, labels in variables.items():
        if isinstance(labels, pd.Categorical) and label in inputs and inputs[label].min() < 0:
            digests = pd.util.hash_array(labels.categories.to_numpy(object)) >> np.uint64(12)
            own = -1 - digests.astype(np.int64)[labels.codes]
            inputs[label] = np.where(inputs[label] < 0, own, inputs[label])
    return inputs


def zones_of(columns: Sequence[tuple[np.ndarray, Any]], n: int) -> tuple[np.ndarray, list[Key]]:
    """Each cell's place among the keys, from its code and the values of each column of `by`."""
    if not columns or not n:
        return np.zeros(n, int), [()] * bool(n)
    zones, rows = joint_codes([codes for codes, _ in columns])
    return zones, list(
        zip(*(pd.Index(values)[codes[rows]] for codes, values in columns), strict=True)
    )
