"""Totals of a delta family, Σ area·p·m, whose two parts have independent errors.

Each part's share of the variance is that of its own total, with the other part's expectation in
the areas. The product of the two relative variances is added, which is exact for a single cell.
"""

from collections.abc import Collection, Sequence
from dataclasses import replace

import numpy as np
from scipy.special import ndtri

from scalespline._data.table import Frame
from scalespline._families.gamma import Gamma
from scalespline._fitted.fitted import Fitted
from scalespline._predict.predictor import Predictor
from scalespline._predict.product import Product
from scalespline._predict.request import Request
from scalespline._predict.totals.tally import Key, Shortcut, Tallier, Tally
from scalespline._predict.totals.total_errors import Calls, summarised


def _expected(tallier: Tallier, frame: Frame, n: int) -> np.ndarray:
    """The posterior mean at each cell, as its tally has it."""
    total = np.zeros(n)
    for posterior, predictor in zip(tallier.posteriors, tallier.predictors, strict=True):
        layers = predictor({name: frame[name] for name in predictor.inputs}, n)
        known = ~np.isnan(layers["estimate"])
        variance = np.maximum(layers["se"][known] ** 2 - posterior.roughness, 0)
        mean = posterior.family.expected(layers["estimate"][known], variance)[0]
        total[known] += posterior.weight * mean
        total[~known] = np.nan
    return total


def tallier_of(fitted: Fitted, available: Collection[object]) -> Tallier:
    return (ProductTallier if fitted.parts else Tallier)(fitted, available)


def averages_of(tallier: Tallier, tally: Tally, level: float, run: Calls) -> dict[str, np.ndarray]:
    """As `summarised`, for any model."""
    if not tallier.parts:
        return summarised(tallier.posteriors, tally, level, run)
    count = len(tallier.parts[0].posteriors)
    members = tally.members[:count], tally.members[count:]
    a, b = (
        summarised(part.posteriors, replace(tally, members=own), level, run, ends=False)
        for part, own in zip(tallier.parts, members, strict=True)
    )
    mean = b["estimate"]
    variance = a["se"] ** 2 + b["se"] ** 2 + (a["se"] * b["se"] / mean) ** 2
    centre, spread = Gamma().normal_with(mean, variance)
    reach = ndtri((1 + level) / 2) * np.sqrt(spread)
    ends = {"lower": np.exp(centre - reach), "upper": np.exp(centre + reach)}
    return {"estimate": mean, "se": np.sqrt(variance), **ends}


class ProductTallier(Tallier):
    """Its tallies hold the presence's members, and then the amount's."""

    def __init__(self, fitted: Fitted, available: Collection[object]) -> None:
        self.parts = [Tallier(replace(k, sums=None), available) for k in fitted.parts.values()]
        self.predictors: list[Predictor] = [Product(fitted, Request(), available)]

    def __call__(
        self,
        frame: Frame,
        area: np.ndarray,
        zones: np.ndarray,
        keys: list[Key],
        seed: Sequence[int],
        shortcut: Shortcut | None = None,
    ) -> Tally:
        means = [_expected(each, frame, len(zones)) for each in self.parts]
        usable = np.where(np.isnan(means[0] + means[1]), np.nan, area)
        first, second = (
            part(frame, usable * other, zones, keys, seed)
            for part, other in zip(self.parts, means[::-1], strict=True)
        )
        area = np.bincount(zones, np.nan_to_num(usable), len(keys))
        return replace(first, area=area, members=first.members + second.members)
