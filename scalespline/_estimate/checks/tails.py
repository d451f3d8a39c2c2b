"""Two innocent causes of large residuals: a skewed response, and ground that is rough in places."""

from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

_NEIGHBOURS, _ROUND_A_PLANE = 8, 12
_WORTH_A_LOGARITHM = 10.0  # on the scale of the log-likelihood
_EVEN = 3.3  # the 95% point of the departures over their mean, which is 2.5 if they are normal
_WILD = 10.0  # times the mean departure, which is eight standard deviations
_ROUGHER = 2.5  # than the median neighbourhood
_BEYOND_ROUGHNESS = 10.0  # standard deviations of the neighbours about their plane
_TYPICAL_ROWS = 500


class Skew(NamedTuple):
    """The `families` that suit the response, and whether it has `spikes` on their scale too."""

    families: tuple[str, ...]
    spikes: bool


def skew_of(points: np.ndarray, response: np.ndarray, suspects: np.ndarray) -> Skew | None:
    """If the positive rows, even without the `suspects`, vary in proportion to their level.

    Each row's departure from its neighbours' median is taken as it is and in logarithms. The two
    scales are compared by Laplace likelihoods, with the Jacobian, as Box and Cox compare powers.
    """
    positive = response > 0
    if response.min() < 0 or np.count_nonzero(positive) <= 2 * _NEIGHBOURS:
        return None
    points, ordinary = points[positive], ~np.isin(np.flatnonzero(positive), suspects)
    near = KDTree(points).query(points, _NEIGHBOURS + 1)[1][:, 1:]
    plain, logs = response[positive], np.log(response[positive])
    departures, in_logs = (each - np.median(each[near], axis=1) for each in (plain, logs))
    sizes = np.abs(in_logs[ordinary])
    if not sizes.any():
        return None
    ratio = np.abs(departures[ordinary]).sum() / sizes.sum()
    if len(sizes) * np.log(ratio) - logs[ordinary].sum() < _WORTH_A_LOGARITHM:
        return None
    # Mountains are rougher than plains in logarithms too.
    if np.quantile(sizes, 0.95) > _EVEN * sizes.mean():
        return None
    families: tuple[str, ...] = ("lognormal", "gamma")
    if not positive.all():
        families = ("tweedie", "delta_gamma") if (response % 1).any() else ("negative_binomial",)
    return Skew(families, bool(in_logs.max() > _WILD * sizes.mean()))


def on_rough_ground(points: np.ndarray, values: np.ndarray, suspects: np.ndarray) -> np.ndarray:
    """Which `suspects` lie among rows that are rough without them, and do not stand out there.

    A faulty row falls anywhere, but the residuals of a crag fall among other crags.
    """
    others = np.setdiff1d(np.arange(len(values)), suspects)
    typical = others[:: 1 + len(others) // _TYPICAL_ROWS]
    rows, count = np.r_[suspects, typical], _ROUND_A_PLANE + points.shape[1] - 1
    if len(others) <= count:
        return np.zeros(len(suspects), bool)
    near = others[KDTree(points[others]).query(points[rows], count)[1]]
    design = np.dstack([np.ones(near.shape), points[near] - points[rows, None]])
    planes = np.linalg.pinv(design) @ values[near, None]
    squares = ((values[near, None] - design @ planes) ** 2).sum(axis=(1, 2))
    own, usual = np.split(np.sqrt(squares / (count - design.shape[2])), [len(suspects)])
    departures = np.abs(values[suspects] - planes[: len(suspects), 0, 0])
    return (own > _ROUGHER * np.median(usual)) & (departures < _BEYOND_ROUGHNESS * own)
