"""The series of the Tweedie distribution: a sum of N ~ Poisson(λ) Gamma variables of shape α."""

import math

import numpy as np
from scipy import special

from scalespline._compiled import compiled

_NEGLIGIBLE = 1e-16
_SADDLEPOINT = 1e3  # λ·(2−p), beyond which the expansion's error is about 1e-8
_TABLE_STEP = 0.01
_TAIL = 7.0  # standard deviations of N


@compiled
def _sum_about_peak(rates: np.ndarray, shape: float, logs: np.ndarray, ratios: np.ndarray) -> None:
    """In place, log Σ_j e^(−λ(1+α))·z^j·exp(logs[j]), where z = λ^(1+α).

    Each term is its neighbour times z·ratios[j], which is found by logarithms where z is huge.
    """
    for i in range(len(rates)):
        rate = max(rates[i], 1e-300)
        log_z = (1 + shape) * math.log(rate)
        z, peak = math.exp(min(log_z, 700.0)), max(int(rate + 0.5), 1)
        total, term, j = 1.0, 1.0, peak
        while term > _NEGLIGIBLE and j < len(ratios):
            term *= z * ratios[j] if log_z < 600 else math.exp(log_z + logs[j + 1] - logs[j])
            total, j = total + term, j + 1
        term, j = 1.0, peak - 1
        while term > _NEGLIGIBLE and j > 0:
            term /= z * ratios[j] if log_z < 600 else math.exp(log_z + logs[j + 1] - logs[j])
            total, j = total + term, j - 1
        rates[i] = math.log(total) + peak * log_z + logs[peak] - rate * (1 + shape)


def _by_series(rates: np.ndarray, power: float) -> np.ndarray:
    """Dunn and Smyth's (2005), whose terms peak near j = λ."""
    shape, large = (2 - power) / (power - 1), rates * (2 - power) > _SADDLEPOINT
    out = np.where(large, 1.0, rates)
    most = out.max(initial=1.0)
    j = np.arange(int(most + 10 * math.sqrt(most)) + 40.0)
    logs = j * shape * math.log(shape) - special.gammaln(j + 1) - special.gammaln(j * shape)
    logs[0] = logs[1]  # no term has j = 0
    _sum_about_peak(out, shape, logs, np.exp(np.diff(logs)))
    relative = 1 / (rates[large] * (2 - power))
    out[large] = relative * power * (power - 3) / 24 - np.log(2 * np.pi * relative) / 2
    return out


@compiled
def _interpolate(places: np.ndarray, table: np.ndarray) -> None:
    """In place, the cubic through the four nearest entries. Place 0 is the table's second."""
    for i in range(len(places)):
        cell = int(places[i])
        t, a, b = places[i] - cell, table[cell], table[cell + 1]
        c, d = table[cell + 2], table[cell + 3]
        cubic, square = (d - a) / 6 + (b - c) / 2, (a + c) / 2 - b
        places[i] = b + t * (c - b - square - cubic + t * (square + t * cubic))


def log_saturated(log_rates: np.ndarray, power: float) -> np.ndarray:
    """log(y·f(y)) where the mean is y itself, from the log λ that this mean gives.

    It is smooth on the scale p − 1, so many rows are read from a table, to within about 1e-8.
    """
    step = _TABLE_STEP * (power - 1)
    first = log_rates.min(initial=np.inf)
    cells = (log_rates.max(initial=-np.inf) - first) / step
    if not 0 <= cells < len(log_rates) / 4:
        return _by_series(np.exp(log_rates), power)
    table = _by_series(np.exp(first + step * np.arange(-1, int(cells) + 4)), power)
    _interpolate(places := (log_rates - first) / step, table)
    return places


def compound_cdf(x: np.ndarray, rate: np.ndarray, shape: float) -> np.ndarray:
    """P(sum ≤ x), where the Gammas have the scale 1.

    The summand is smooth in j on the scale √(λ/(1+α)), so one term in that many gives the sum.
    """
    both = np.broadcast_arrays(x, np.minimum(rate, 1e14))
    x, rate = (each.ravel() for each in both)
    reach = _TAIL * np.sqrt(rate)
    j, last = np.maximum(np.floor(rate - reach), 1), rate + reach + 5
    stride = np.where(j > 1, np.maximum(np.floor(np.sqrt(rate / (1 + shape))), 1), 1)
    total, log_rate = np.exp(-rate), np.log(np.maximum(rate, 1e-300))
    mass, open_ = total.copy(), np.arange(len(x))
    while len(open_):
        at = j[open_]
        chance = stride[open_] * np.exp(
            at * log_rate[open_] - rate[open_] - special.gammaln(at + 1)
        )
        mass[open_] += chance
        total[open_] += chance * special.gammainc(at * shape, x[open_])
        j[open_] += stride[open_]
        open_ = open_[(j[open_] <= last[open_]) & ((at < rate[open_]) | (chance > 1e-12))]
    return (total / mass).reshape(both[0].shape)
