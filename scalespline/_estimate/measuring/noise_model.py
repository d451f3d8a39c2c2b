"""Each row's precision, from its weight w, its known error e and a log dispersion u.

With known errors the row's variance is e² + exp(u)/w. Without, its dispersion is the family's own
times exp(u)/w.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from scalespline._basis.basis import Basis
from scalespline._families.family import Family
from scalespline._posterior.evaluate import combine
from scalespline._survey.rows import Rows
from scalespline._terms.term import Variables

_WIDEST = 300.0  # a log dispersion beyond which precisions would overflow


@dataclass(frozen=True)
class NoiseModel:
    """u is the `basis` times its `coefficients`, or without a basis the constant `level`.

    `level` is otherwise the mean u of the survey. `table` holds the coefficients as users read
    them, with the family's own dispersion in the constant. `edf` counts what it adds to the
    family's parameters.
    """

    level: float = 0.0
    basis: Basis | None = None
    coefficients: np.ndarray | None = None
    edf: float = 0.0
    table: pd.DataFrame | None = None

    def at(self, variables: Variables, n: int) -> np.ndarray:
        if self.basis is None or self.coefficients is None:
            return np.full(n, self.level)
        found = combine(self.basis, self.basis.locate(variables), n, self.coefficients[:, None])
        return np.clip(found[:, 0], -_WIDEST, _WIDEST)


def precision_of(log_dispersion: np.ndarray, weights: Any, errors: np.ndarray | None) -> np.ndarray:
    own = np.exp(log_dispersion) / (1.0 if weights is None else weights)
    return 1 / (own if errors is None else np.maximum(own + errors**2, 1e-250))


def with_dispersion(family: Family, rows: Rows, log_dispersion: np.ndarray) -> Rows:
    if family.discrete:
        return replace(rows, precision=precision_of(log_dispersion, None, None))
    return replace(rows, weights=precision_of(log_dispersion, rows.weights, rows.errors))


def with_noise(family: Family, noise: NoiseModel | None, rows: Rows) -> Rows:
    if noise is None:
        return rows
    return with_dispersion(family, rows, noise.at(rows.variables, len(rows)))


@dataclass(frozen=True)
class Preparation:
    """Rows as a fit sees them: weighted by the noise, and normal where one set of sums serves."""

    family: Family
    noise: NoiseModel | None

    def __call__(self, rows: Rows) -> Rows:
        rows = with_noise(self.family, self.noise, rows)
        if self.family.quadratic and self.family.link_name != "identity":
            return replace(rows, response=self.family.to_normal(rows.response))
        return rows
