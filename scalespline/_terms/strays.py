"""Points that lie far from all the rest, as a missing position written as (0, 0) does."""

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
