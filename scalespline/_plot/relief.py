"""Shading, which shows the stripes, beads and ripples that colour alone hides."""

import numpy as np

_ROUGH = 0.2  # of the slope, as the change in it over a hundredth of the map
_STEEP = 0.9  # the quantile of the slopes that is drawn at 45°


def shade_of(heights: np.ndarray, x: np.ndarray, y: np.ndarray) -> np.ndarray | None:
    """From −1 to 1, for a light in the north-west. None for a smooth surface, which needs none.

    `x` and `y` are in one unit. The heights may be in any, since their slopes set the scale.
    """
    if min(heights.shape) < 3 or not (np.diff(x).all() and np.diff(y).all()):
        return None
    north, east = np.gradient(heights.astype(float), y, x)
    slopes = np.hypot(north, east)
    if not np.isfinite(slopes).any() or not (steep := np.nanquantile(slopes, _STEEP)) > 0:
        return None
    bends = np.hypot(np.gradient(north, y, axis=0), np.gradient(east, x, axis=1))
    known = np.isfinite(bends + slopes)
    step = max(np.ptp(x), np.ptp(y)) / 100
    if not step * np.linalg.norm(bends[known]) > _ROUGH * np.linalg.norm(slopes[known]):
        return None
    # The cosine between the surface's normal and the way to a light that stands at 45°.
    lit = (np.sqrt(0.5) + (east - north) / steep / 2) / np.hypot(1, slopes / steep)
    return np.clip((lit - np.sqrt(0.5)) / np.sqrt(0.5), -1, 1)
