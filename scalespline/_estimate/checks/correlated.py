"""Correlated noise: the order in which it runs, which decides the term that would model it."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from scalespline._errors import ScalesplineError
from scalespline._estimate.checks.pairs import codes_of, totals
from scalespline._estimate.checks.sampled import Residuals
from scalespline._estimate.checks.series import ROUGH, Correlation, correlation, roughness
from scalespline._terms.clock import clock_for

_FEWEST_TRACKS = 5


class Correlated(NamedTuple):
    """Noise that is correlated along an `axis`, or else in the rows' order. `term` follows it.

    Each level of the factor `within` has a series of its own. Uneven times would need rounding to
    a `step`. The model is `tracked` if one of its factors already marks runs of rows.
    """

    correlation: Correlation
    term: str | None = None
    axis: str | None = None
    within: str | None = None
    step: float | None = None
    tracked: bool = False


def row_correlation(residuals: Residuals) -> Correlation | None:
    """If it is significant, and the rows have not been sorted by their response."""
    found = correlation(residuals.values, residuals.excerpt.index)
    if not found.significant:
        return None
    steps = np.diff(residuals.excerpt.rows.response)[np.diff(residuals.excerpt.index) == 1]
    rises, falls = np.count_nonzero(steps > 0), np.count_nonzero(steps < 0)
    return found if min(rises, falls) > 0.1 * (rises + falls - 1) > 0 else None


def is_noise_in_row_order(residuals: Residuals) -> bool:
    """Where the rows move through the predictors by small steps, lack of fit is correlated too."""
    follows = np.diff(residuals.excerpt.index) == 1
    in_runs = np.r_[follows, False] | np.r_[False, follows]
    points = residuals.predictors[in_runs]
    steps = np.linalg.norm(np.diff(points, axis=0), axis=1)
    if not 0 < np.median(steps) < 0.25:
        return True
    weights = residuals.information[in_runs]
    values = residuals.values[in_runs] / np.sqrt(weights)
    return roughness(np.r_[0, steps.cumsum()], values, weights / weights.mean(), 2) > ROUGH


def in_row_order(residuals: Residuals, found: Correlation, term: str | None = None) -> Correlated:
    follows = np.diff(residuals.excerpt.index) == 1
    tracked = any(
        len(each.categories) >= _FEWEST_TRACKS and np.mean(np.diff(each.codes)[follows] == 0) > 0.7
        for each in residuals.excerpt.rows.variables.values()
        if isinstance(each, pd.Categorical) and follows.any()
    )
    return Correlated(found, term, tracked=tracked)


def _is_distinct(values: np.ndarray) -> bool:
    return len(np.unique(values)) > 0.6 * len(values)


def _step_for(times: np.ndarray) -> float | None:
    """None if `ar1` takes the times as they are."""
    distinct = np.unique(times)
    try:
        clock_for(distinct, False, None, "", "")
    except ScalesplineError:
        return float(f"{np.median(np.diff(distinct)):.1g}")
    return None


def along_axis(residuals: Residuals, found: Correlation, term: str, axis: str) -> Correlated:
    """Where times repeat, the rows at one time may belong to separate series, such as sites or
    years. Then their departures from that time's mean are correlated too, in some other order."""
    variables = residuals.excerpt.rows.variables
    times, codes = variables[axis], codes_of(variables[axis])
    shared = in_row_order(residuals, found, term)._replace(axis=axis, step=_step_for(times))
    if _is_distinct(times):
        return shared
    own = residuals.values - (totals(codes, residuals.values[None])[0] / np.bincount(codes))[codes]
    rivals = []
    for key, values in variables.items():
        if isinstance(values, pd.Categorical):
            order, rival = np.lexsort([times, values.codes]), shared._replace(within=key)
        elif _is_distinct(values):
            order, rival = np.argsort(values), shared._replace(axis=key, step=_step_for(values))
        else:
            continue
        rivals.append(rival._replace(correlation=correlation(own[order], np.arange(len(own)))))
    rivals.append(in_row_order(residuals, correlation(own, residuals.excerpt.index), term))
    # A variable of the model is preferred to the rows' order, which it often gives.
    least = 0.8 * max(found.value / 2, *(each.correlation.value for each in rivals))
    plain = (e for e in rivals if e.correlation.significant and e.correlation.value > least)
    return next(plain, shared)
