"""Points that lie far from all the rest, as a missing position written as (0, 0) does.

A fit warns of all that `remoteness` finds. A field's mesh leaves out only the one point in a
thousand that is beyond `within_bulk` or `within_reach`, since a remote cluster may be real.
"""

import math

import numpy as np

_MOST_STRAYS = 0.05
_FEWEST_POINTS = 10
_GAP, _GAP_ON_A_LINE = 5.0, 10.0  # One axis is often a skewed covariate, with wide gaps of its own.


def remoteness(points: np.ndarray) -> np.ndarray:
    """For a stray, its distance from the median in radii of the other points; else 0.

    Strays are the few points beyond a gap several times as wide as everything within it.
    """
    if len(points) < _FEWEST_POINTS:
        return np.zeros(len(points))
    offsets = points - np.median(points[:: 1 + len(points) // 1024], axis=0)
    distances = np.sqrt(np.einsum("ij,ij->i", offsets, offsets))
    inner = len(points) - 1 - max(1, int(_MOST_STRAYS * len(points)))
    outer = np.sort(np.partition(distances, inner)[inner:])
    gap = _GAP if points.shape[1] > 1 else _GAP_ON_A_LINE
    radii = outer[:-1][(outer[1:] > gap * outer[:-1]) & (outer[:-1] > 0)]
    if not len(radii):
        return np.zeros(len(points))
    return np.where(distances > radii[0], distances / radii[0], 0.0)


def within_bulk(points: np.ndarray) -> np.ndarray:
    """False for the odd point that lies farther from the rest than they reach across."""
    spared = math.ceil(len(points) / 1000) if len(points) >= 20 else 0
    low, high = np.sort(points, axis=0)[[spared, -1 - spared]]
    reach = np.where(high > low, high - low, math.inf)
    return ((points >= low - reach) & (points <= high + reach)).all(axis=1)


def within_reach(angles: np.ndarray) -> np.ndarray:
    """The same on the sphere, from the points' angles to their centre."""
    return angles <= 3 * np.quantile(angles, 0.999 if len(angles) >= 20 else 1, method="lower")
