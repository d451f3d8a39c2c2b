"""Residuals in an order: their correlation, and whether it is that of noise or of a missed curve.

A curve that the knots miss is smooth from one row to the next, and correlated noise is not. Let
G(h) be the variance of a value about the line through its neighbours h steps away. White noise
gives a constant, a smooth curve adds h⁴, and autoregressive noise grows as h at most.
"""

import math
from typing import NamedTuple

import numpy as np

from scalespline._estimate.checks.small_fit import MOST_ROWS, thin_plate_score
from scalespline._estimate.checks.spectrum import spectrum_of

ROUGH = 2.0  # standard errors, where the residuals are known to have structure
_SIGNIFICANT = 3.3  # standard errors
_LEAST_CORRELATION = 0.1
_LONGEST_LAG = 32
_BLOCK = 8  # departures that are summed, so that the sums are nearly independent
_FEWEST = 48
_WORTH_A_CORRELATION = 10.0  # on the scale of −2·log-likelihood
_RISING = 3.0  # standard errors
_FOR_A_SERIES, _FOR_A_COVARIATE = -4.0, 2.0  # the least evidence for noise, as a `Spectrum` has it


class Correlation(NamedTuple):
    """At a lag of one. `inflation` is the factor by which it raises the variance of a long mean."""

    value: float
    z: float
    inflation: float

    @property
    def significant(self) -> bool:
        return self.z > _SIGNIFICANT and self.value > _LEAST_CORRELATION


def correlation(values: np.ndarray, index: np.ndarray) -> Correlation:
    """Among values whose `index` differs by the lag. A fit lowers it, so the test is cautious."""

    def at(lag: int) -> tuple[float, float]:
        paired = index[lag:] - index[:-lag] == lag
        a, b = values[:-lag][paired], values[lag:][paired]
        if not (square := float(a @ a + b @ b) / 2) > 0:
            return 0.0, 0.0
        products = a * b
        spread = math.sqrt(max(products @ products, square**2 / len(a)))
        return float(products.sum()) / square, float(products.sum()) / spread

    first, z = at(1)
    total, lag, latest = 0.0, 1, first
    while z > _SIGNIFICANT and latest > 0 and lag < min(_LONGEST_LAG, len(values) - 1):
        total, lag = total + latest, lag + 1
        latest = at(lag)[0]
    return Correlation(first, z, max(1 + 2 * total, (1 + first) / max(1 - first, 1e-3), 1.0))


def _departures(times: np.ndarray, values: np.ndarray, weights: np.ndarray, h: int) -> np.ndarray:
    """Their squares, scaled so that white noise gives the same at every h up to 4."""
    n = len(times)
    before, here, after = slice(4 - h, n - 4 - h), slice(4, n - 4), slice(4 + h, n - 4 + h)
    b = (times[here] - times[before]) / np.maximum(times[after] - times[before], 1e-300)
    departure = values[here] - (1 - b) * values[before] - b * values[after]
    return departure**2 / (
        1 / weights[here] + (1 - b) ** 2 / weights[before] + b**2 / weights[after]
    )


def _z(terms: np.ndarray) -> float:
    sums = np.add.reduceat(terms, np.arange(0, len(terms), _BLOCK))
    return float(sums.mean() * math.sqrt(len(sums) - 1) / max(sums.std(), 1e-300))


def roughness(times: np.ndarray, values: np.ndarray, weights: np.ndarray, scales: int) -> float:
    """The evidence, in standard errors, that G(h) starts to rise as noise makes it.

    White noise can hide that rise, so neighbours are averaged in turn, for up to `scales` scales.
    The search ends once the rise is seen to be a curve's.
    """
    evidence = -math.inf
    for scale in range(scales):
        if len(times) < _FEWEST:
            break
        one, two, four = (_departures(times, values, weights, h) for h in (1, 2, 4))
        # Under h⁴ the second rise is 16 times the first, and under h it is twice. So a curve
        # makes the contrast negative, and noise makes it at least two ninths of the whole rise.
        contrast, rise = two - one - (four - two) / 6, four - one
        if _z(rise) > _RISING:
            if _z(contrast - rise / 4) < -2:
                break
            if contrast.sum() > rise.sum() / 6:
                evidence = max(evidence, _z(contrast) - 0.5 * bool(scale))
        starts = np.arange(0, len(times), 2)
        merged = np.add.reduceat([weights * times, weights * values, weights], starts, axis=1)
        (times, values), weights = merged[:2] / merged[2], merged[2]
    return evidence


def is_noise(
    times: np.ndarray, values: np.ndarray, weights: np.ndarray, edf: float, is_series: bool
) -> bool:
    """For a curve's residuals that are known to have structure.

    In a doubtful case, noise is the likelier in a series, and a curve along any other covariate.
    """
    if len(times) < _FEWEST:
        return False
    for_noise, bunching = spectrum_of(times, values * np.sqrt(weights), edf)
    if bunching < -1 or for_noise < (_FOR_A_SERIES if is_series else _FOR_A_COVARIATE):
        return False
    # Noise that varies in size is bunched as a step is, but it is rough.
    scales = int(np.log2(max(len(times) / (edf + 2) / 2, 2)))
    return bunching < 1 or roughness(times, values, weights, scales) > ROUGH


def hides_correlated_noise(times: np.ndarray, values: np.ndarray, weights: np.ndarray) -> bool:
    """For data whose fitted curve may have followed the noise, and so left no trace of it.

    A short series tells too little by G(h) alone. There a spline with AR(1) noise must have a much
    higher likelihood than one with white noise.
    """
    if roughness(times, values, weights, 1) > _RISING:
        return True
    if not _FEWEST <= len(times) <= 4 * MOST_ROWS:
        return False
    # Noise is rough all along, but a step or a peak only in the few places that are clipped here.
    one, two = (_departures(times, values, weights, h) for h in (1, 2))
    one, two = (np.minimum(each, np.quantile(each, 0.9)).mean() for each in (one, two))
    if not two > 1.3 * one:
        return False

    def gain(rows: slice) -> float:
        part = times[rows, None], values[rows], weights[rows]
        white, *others = (thin_plate_score(*part, each) for each in (0.0, 0.5, 0.8))
        return white - min(others)

    n = min(len(times), MOST_ROWS)
    halves = slice(n // 2), slice(n // 2, n)
    return gain(slice(n)) > _WORTH_A_CORRELATION and min(map(gain, halves)) > -1
