"""From held-out errors to a smooth factor on standard errors, by distance from the data."""

from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
from scipy.special import ndtri

_LEVEL = 0.95
_Z = ndtri((1 + _LEVEL) / 2)
_BAND_WIDTH, _ROWS_A_BAND = 0.35, 60
_RESAMPLES = 60
_DRIFT, _SPREAD = 0.25, 0.7  # prior standard deviations: from band to band, and of any log factor
_LEAST_EVIDENCE = 2.0  # twice the log of the Bayes factor against intervals that were right
_LEAST_GROUP, _GROUP_A_DISTANCE = 2.5, 4.0  # cells, and times a band's distance


class HeldErrors(NamedTuple):
    """Each row's `remoteness` is log(1 + its distance in cells). It lies at `cells`."""

    errors: np.ndarray
    variances: np.ndarray
    noise: np.ndarray
    remoteness: np.ndarray
    cells: np.ndarray

    def ratios(self, factors: np.ndarray | float = 1.0, noise: float = 1.0) -> np.ndarray:
        """Of each error to half the width of its interval."""
        spread = np.sqrt(factors**2 * self.variances + noise**2 * self.noise + 1e-300)
        return np.abs(self.errors) / (_Z * spread)


def _bands(remoteness: np.ndarray) -> list[np.ndarray]:
    order = np.argsort(remoteness, kind="stable")
    ordered, cuts = remoteness[order], [0]
    while True:
        cut = np.searchsorted(ordered, ordered[cuts[-1]] + _BAND_WIDTH)
        if (cut := max(int(cut), cuts[-1] + _ROWS_A_BAND)) > len(order) - _ROWS_A_BAND:
            return np.split(order, cuts[1:])
        cuts.append(cut)


def _log_quantile(ratios: np.ndarray, cells: np.ndarray, remoteness: float) -> tuple[float, float]:
    """The log of the factor that gives the band its coverage, and that estimate's variance."""
    # Rows err alike over a few times their distance from the data, so they are resampled in groups.
    groups = cells // max(_GROUP_A_DISTANCE * np.expm1(remoteness), _LEAST_GROUP) @ [1, 2.0**26]
    order = np.argsort(ratios)
    logs, codes = np.log(ratios[order] + 1e-6), np.unique(groups[order], return_inverse=True)[1]
    count = codes.max() + 1
    weights = np.random.default_rng(0).exponential(size=(_RESAMPLES, count))
    resampled = [
        np.quantile(logs, _LEVEL, weights=k[codes], method="inverted_cdf") for k in weights
    ]
    # A few groups cannot show how much they vary, so normal theory gives a floor.
    return float(np.quantile(logs, _LEVEL)), max(np.var(resampled), 0.9 / len(logs), 0.1 / count)


@dataclass(frozen=True)
class DistanceCurve:
    """The log of the factor on the fit's errors is linear between `logs` at some `remoteness`.

    `noise` multiplies the noise's standard deviation. `before` and `after` are the bands' coverage.
    """

    remoteness: np.ndarray
    logs: np.ndarray
    noise: float
    before: np.ndarray
    after: np.ndarray

    @classmethod
    def of(cls, held: HeldErrors) -> Self:
        """The factors are all 1 unless the coverage is clearly wrong."""
        bands, ratios = _bands(held.remoteness), held.ratios()
        places = np.array([held.remoteness[rows].mean() for rows in bands])
        pairs = zip(bands, places, strict=True)
        found, doubts = np.array([_log_quantile(ratios[k], held.cells[k], at) for k, at in pairs]).T
        steps = np.diff(np.eye(len(bands)), axis=0) / _DRIFT
        prior = steps.T @ steps + np.eye(len(bands)) / (len(bands) * _SPREAD**2)
        precision = np.diag(1 / doubts) + prior
        whole = np.linalg.solve(precision, found / doubts)
        cost = np.linalg.slogdet(precision)[1] - np.linalg.slogdet(prior)[1]
        logs, noise = np.zeros(len(bands)), 0.0
        if whole @ (found / doubts) - cost > _LEAST_EVIDENCE:
            # The noise cannot depend on the distance, so the fit's own error makes up the rest.
            shares = held.variances / (held.variances + held.noise + 1e-300)
            noise = max(float(whole[0]), 0.0)
            logs = noise + (whole - noise) / np.maximum([shares[k].mean() for k in bands], 0.5)
            # Rows deep in a held-out block lie along the survey's own lines, where a real gap lies
            # across them. So they cannot show that the model's intervals are too wide there.
            logs = np.maximum(logs, min(logs[0], 0.0))
        factors = np.exp(np.interp(held.remoteness, places, logs))
        before, after = (
            np.array([np.mean(each[rows] <= 1) for rows in bands])
            for each in (ratios, held.ratios(factors, np.exp(noise)))
        )
        return cls(places, logs, float(np.exp(noise)), before, after)

    def at(self, remoteness: np.ndarray) -> np.ndarray:
        return np.interp(remoteness, self.remoteness, self.logs)
