"""Isolated rows that lie far from their neighbours, whether or not the fit has followed them."""

from typing import NamedTuple

import numpy as np
from scipy import special
from scipy.spatial import KDTree

from scalespline._estimate.checks.pairs import codes_of
from scalespline._estimate.checks.sampled import Residuals
from scalespline._estimate.checks.tails import Skew, on_rough_ground, skew_of

_SPIKE, _ABOVE_NEIGHBOURS = 5.0, 4.0  # standard deviations
_NEIGHBOURS = 8
_HARMLESS = 3e-3  # of the fitted values' spread
_SHARE_IN_SPIKES = 0.2  # of the residual sum of squares
_SEEN_SHARE = 0.4  # of the residual variance, below which the rest must lie in a few other rows
_SUPPLE = 0.3  # edf for each row, from which a fit may pass through its spikes
_FOLLOWED_SPIKE = 10.0  # standard deviations
_MOST_WILD = 0.03  # of the positive amounts
_WILD = 10.0  # times any other amount


class Spikes(NamedTuple):
    """Their share of the `rows`, or None if the excerpt has none, and of the sum of `squares`.

    They may be no faults, but the tail of a response with `skew`, or the crags of `rough` ground.
    """

    rows: float | None
    squares: float
    largest: float = 0.0
    skew: Skew | None = None
    rough: bool = False

    @property
    def faulty(self) -> bool:
        return not self.rough and (self.skew is None or self.skew.spikes)


def _judged(residuals: Residuals, far: np.ndarray, sizes: np.ndarray, usual: float) -> Spikes:
    """The `far` rows hold much of the sum of the squared `sizes`."""
    shares, points = sizes[far] ** 2 / (sizes @ sizes), residuals.predictors
    found = Spikes(len(far) / len(sizes), float(shares.sum()), float(sizes[far].max() / usual))
    found = found._replace(skew=_skew(residuals, far))
    if not found.faulty:
        return found
    rough = on_rough_ground(points, _with_penalised_terms(residuals), far)
    is_rough = shares[~rough].sum() < min(_SHARE_IN_SPIKES, found.squares / 2)
    return found._replace(skew=None, rough=True) if is_rough else found


def _skew(residuals: Residuals, far: np.ndarray) -> Skew | None:
    """The families for skew take no known errors, and the lognormal has dealt with it."""
    family = residuals.estimate.family
    if family.link_name != "identity" or not family.parameters:
        return None
    skew = skew_of(residuals.predictors, residuals.excerpt.rows.response, far)
    return skew._replace(spikes=True) if skew and _wild_amounts(residuals) else skew


def _with_penalised_terms(residuals: Residuals) -> np.ndarray:
    return residuals.partial({block.term for block in residuals.estimate.basis.penalised_blocks})


def _neighbours(residuals: Residuals, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The distances and numbers of the nearest rows, among which is each row itself."""
    return KDTree(residuals.predictors).query(residuals.predictors[rows], _NEIGHBOURS + 1)


def _in_residuals(residuals: Residuals) -> Spikes | None:
    """Residuals far beyond the usual, and beyond their neighbours' too, unlike a missed peak's."""
    values, m = residuals.values, len(residuals.values)
    sizes, usual = np.abs(values - np.median(values)), residuals.robust_spread
    if not usual > 1e-9 * values.std():
        return None
    # The median absolute deviation is worth 0.37 of its rows.
    limit = max(_SPIKE, -special.stdtrit(0.37 * m * (1 - residuals.leverage), 5e-4 / m))
    # Readings free of noise leave errors of approximation, which are uneven but do no harm.
    harmless = _HARMLESS * residuals.eta.std() * np.sqrt(residuals.information)
    far, total = np.flatnonzero(sizes > np.maximum(limit * usual, harmless)), sizes @ sizes
    if sizes[far] @ sizes[far] > _SHARE_IN_SPIKES * total:
        near = _neighbours(residuals, far)[1]
        # The fit bulges towards a spike, which shifts its neighbours' residuals together.
        level = np.median(values[near], axis=1)
        spread = 1.4826 * np.median(np.abs(values[near] - level[:, None]), axis=1)
        spread = np.minimum(2 * spread, 1.4826 * np.median(sizes[near], axis=1))
        far = far[np.abs(values[far] - level) > _ABOVE_NEIGHBOURS * spread]
        if sizes[far] @ sizes[far] > _SHARE_IN_SPIKES * total:
            return _judged(residuals, far, sizes, usual)
    # The noise variance comes from all the rows, and the residuals are in its units.
    seen = float(values @ values) / m / (1 - residuals.leverage)
    if not residuals.complete and seen < _SEEN_SHARE:
        spread_out = codes_of(*residuals.predictors.T).max() > m / 8
        return Spikes(None, 1 - seen, skew=_skew(residuals, far)) if spread_out else None
    return None


def _followed(residuals: Residuals) -> Spikes | None:
    """Here the median of a row's neighbours takes the place of the penalised terms."""
    values = _with_penalised_terms(residuals)
    distances, near = _neighbours(residuals, np.arange(len(values)))
    _, low, *_, high, _ = around = np.sort(values[near], axis=1).T
    sizes = np.abs(values - around[_NEIGHBOURS // 2])
    usual = 1.4826 * np.median(sizes)
    # The second highest of nine normal values lies about two standard deviations above the second
    # lowest. A remote row may rightly differ from its neighbours.
    far = sizes > _FOLLOWED_SPIKE * np.maximum(usual, (high - low) / 2)
    far &= distances[:, -1] < 3 * np.median(distances[:, -1])
    if not usual > 0 or sizes[far] @ sizes[far] < _SHARE_IN_SPIKES * (sizes @ sizes):
        return None
    return _judged(residuals, np.flatnonzero(far), sizes, usual)


def _wild_amounts(residuals: Residuals) -> Spikes | None:
    """A few responses far above all the rest. Residuals hide them, as the dispersion swells."""
    rows = residuals.excerpt.rows
    rates = rows.response * (
        1.0 if rows.offset is None else np.exp(rows.offset.min() - rows.offset)
    )
    top = np.argsort(-rates)[: int(_MOST_WILD * np.count_nonzero(rates)) + 1]
    if not len(gaps := np.flatnonzero(rates[top[:-1]] > _WILD * rates[top[1:]])):
        return None
    wild, rest = top[: gaps[-1] + 1], rates[top[gaps[-1] + 1]]
    around = np.sort(rates[_neighbours(residuals, wild)[1]], axis=1)
    # One count after a brief exposure is a high rate, but no spike.
    many = rows.response[wild] > _WILD * np.median(rows.response[rates > 0])
    if not len(wild := wild[many & (rates[wild] > 2 * _WILD * around[:, -3])]):
        return None
    return Spikes(len(wild) / len(rates), 1.0, float(rates[wild].max() / rest))


def spikes(residuals: Residuals) -> Spikes | None:
    family = residuals.estimate.family
    if len(residuals.values) <= 2 * _NEIGHBOURS:
        return None
    if not family.quadratic:
        return _wild_amounts(residuals) if family.link_name == "log" else None
    found = _in_residuals(residuals) if residuals.informative else None
    return found or (_followed(residuals) if residuals.leverage > _SUPPLE else None)
