"""Whether places that are measured repeatedly each have a bias, which their neighbours lack.

A supple smooth passes through such biases, and leaves no trace of them in the residuals. So the
places' means are fitted afresh, with and without a nugget beyond their known noise.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special
from scipy.spatial.distance import cdist

from scalespline._estimate.checks.pairs import codes_of, totals
from scalespline._estimate.checks.sampled import Residuals
from scalespline._estimate.checks.small_fit import MOST_ROWS
from scalespline._terms.field.field_term import Field
from scalespline._terms.splines.spline import Spline

_FEWEST_STATIONS = 12
_WORTH_A_NUGGET = 10.0  # on the scale of −2·log-likelihood: one test in 1,000
_HARMLESS = 0.1  # of a row's noise variance


class Biases(NamedTuple):
    """The standard deviation of the stations' own levels, which this `term` takes for its own."""

    term: str
    spread: float


def station_biases(residuals: Residuals, smooth: Spline | Field) -> Biases | None:
    """A station is a position of this main effect that several rows share."""
    if len(smooth.axes) < 2:
        return None
    where, weights = residuals.inputs[smooth.label], residuals.information
    codes = codes_of(*where.T)
    counts = np.bincount(codes)
    stations = np.flatnonzero(counts > 1)
    if len(stations) < _FEWEST_STATIONS or counts[stations].sum() < len(codes) / 2:
        return None
    if _has_a_level_for_each(residuals, codes):
        return None
    points = smooth.chart.embed(where[np.unique(codes, return_index=True)[1][stations]])
    # The stations of one region keep their spacing, as a scattered few would not.
    central = np.argsort(np.linalg.norm(points - np.median(points, axis=0), axis=1))[:MOST_ROWS]
    points, stations = points[central], stations[central]
    columns = weights * np.array([np.ones(len(codes)), residuals.partial([smooth.label])])
    precisions, sums = totals(codes, columns)[:, stations]
    kernels = _usual_kernels(points)
    if (spline := residuals.estimate.basis.splines.get(smooth.label)) and spline.kernel.stationary:
        kernels.append(spline.kernel.between(points, points))
    gain, nugget = nugget_of(points, sums / precisions, float(np.mean(1 / precisions)), kernels)
    if gain > _WORTH_A_NUGGET and nugget > _HARMLESS / weights.mean():
        return Biases(smooth.label, float(np.sqrt(nugget)))
    return None


def _has_a_level_for_each(residuals: Residuals, places: np.ndarray) -> bool:
    """Whether a factor that has an effect of its own already tells most of the places apart."""
    basis = residuals.estimate.basis
    mains = {each.term for each in basis.blocks} | {each.term for each in basis.sparse_blocks}
    return any(
        len(np.unique(each.codes)) > (codes_of(places, each.codes).max() + 1) / 2
        for key, each in residuals.excerpt.rows.variables.items()
        if isinstance(each, pd.Categorical) and key in mains
    )


def _usual_kernels(points: np.ndarray) -> list[np.ndarray]:
    """The thin plate's, and a Matérn with ν = 1 that only just links neighbouring stations."""
    distances = cdist(points, points)
    scaled = distances / np.median(np.partition(distances, 1, axis=1)[:, 1]) + 1e-12
    return [scaled**2 * np.log(scaled), scaled * special.k1(scaled)]


def nugget_of(
    points: np.ndarray, means: np.ndarray, noise: float, kernels: list[np.ndarray]
) -> tuple[float, float]:
    """What τ² gains in −2·log restricted likelihood, and τ² itself.

    The means are a plane, plus a field with the covariance s·K, plus noise of the variance
    `noise` + τ². Each account takes the s and the K among `kernels` that suit it best.
    """
    plane = np.column_stack([np.ones(len(points)), points - points.mean(axis=0)])
    contrasts = np.linalg.qr(plane, mode="complete").Q[:, plane.shape[1] :]
    size = np.mean((means @ contrasts) ** 2) + noise
    nuggets, scores = size * np.r_[0, np.logspace(-3, 0.2, 17)], []
    for kernel in kernels:
        spectrum, vectors = np.linalg.eigh(contrasts.T @ kernel @ contrasts)
        spectrum = np.maximum(spectrum, 0) / spectrum[-1]
        fields = size * np.outer(np.logspace(-3, 8, 56), spectrum)
        variances = fields + noise + nuggets[:, None, None]
        squares = (means @ contrasts @ vectors) ** 2
        scores.append((np.log(variances) + squares / variances).sum(axis=2).min(axis=1))
    best = np.min(scores, axis=0)
    return float(best[0] - best.min()), float(nuggets[best.argmin()])
