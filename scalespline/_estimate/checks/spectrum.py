"""Whether the structure in a series of residuals is correlated noise, or a curve that was missed.

Noise is spread out, over frequencies and over time. A curve is not: a smooth one ends abruptly at
some frequency, a wave fills a narrow band, and a peak or a step lies in one place. So Whittle's
likelihood compares those spectra with that of AR(1) noise, each above a floor of white noise.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import fft

_BANDS = 80
_WIDEST_GAP = 5.0  # median gaps
_FOR_CHOOSING_A_BAND = 6.0  # on the scale of −2·log-likelihood
_FINEST_CURVE = 0.3  # sin(ω/2) at ten rows a cycle; a broad spectrum beyond it is noise
_IN_LARGEST_FIFTH = 0.65  # of the squares of normal values


class Spectrum(NamedTuple):
    """`for_noise` is the gain in −2·log-likelihood of AR(1) noise over the best curve.

    `bunching` is between −1 and 1 for noise. It is higher where the structure lies in a few places,
    and lower where it keeps one size, as a square wave does.
    """

    for_noise: float
    bunching: float


def _best_band(
    power: np.ndarray, counts: np.ndarray, frequencies: np.ndarray, finest: float
) -> float:
    """The score of one level in a run of bands, and a lower one outside it."""
    first, last = np.triu_indices(len(power) + 1, 1)
    powers, sizes = np.r_[0, power.cumsum()], np.r_[0, counts.cumsum()]
    narrow = sizes[last] - sizes[first] < sizes[-1] / 2
    narrow &= frequencies[last - 1] < np.maximum(finest, 1.3 * frequencies[first])
    inside, size = ((each[last] - each[first])[narrow] for each in (powers, sizes))
    outside, rest = np.maximum(powers[-1] - inside, 1e-300), sizes[-1] - size
    scores = size * np.log(inside / size + 1e-300) + rest * np.log(outside / rest)
    raised = inside / size > outside / rest
    return float(scores[raised].min(initial=np.inf) + sizes[-1] * math.log(sizes[-1]))


def spectrum_of(times: np.ndarray, values: np.ndarray, edf: float) -> Spectrum:
    """For standardised residuals at rising times. The fit has taken the first `edf` cosines."""
    n, gaps = len(times), np.diff(times)
    places = np.r_[0, np.minimum(gaps, _WIDEST_GAP * np.median(gaps)).cumsum()]
    cells = np.rint(places * ((n - 1) / places[-1])).astype(int)
    cosines = fft.dct(np.bincount(cells, values, n), norm="ortho")
    edges = np.unique(np.geomspace(min(edf + 1, n / 2), n, _BANDS).round().astype(int))
    power, counts = np.add.reduceat(cosines**2, edges[:-1]), np.diff(edges)
    frequencies = np.sin(np.arange(n) * (np.pi / 2 / n))
    middles = frequencies[(edges[:-1] + edges[1:]) // 2]
    grid = np.meshgrid(np.geomspace(middles[0] / 2, 0.5, 16), np.geomspace(0.3, 1e5, 32))
    knees, heights = (each.reshape(-1, 1) for each in grid)

    def scores(fall: int) -> np.ndarray:
        spectra = 1 + heights / (1 + (middles / knees) ** fall)
        return np.log(spectra) @ counts + counts.sum() * np.log((1 / spectra) @ power)

    finest = max(_FINEST_CURVE, 2.5 * middles[0])  # Knots that are just too few leave aliases.
    noise, smooth = scores(2), (knees * (1 + heights) ** (1 / 6) < finest)[:, 0]
    curve = min(
        scores(6)[smooth].min(initial=np.inf),
        _best_band(power, counts, middles, finest) + _FOR_CHOOSING_A_BAND,
    )
    # Wiener's filter keeps the structure, and its passband says how well its shape is known.
    best = noise.argmin()
    passed = 1 - 1 / (1 + heights[best] / (1 + (frequencies / knees[best]) ** 2))
    squares = np.sort(fft.idct(cosines * passed, norm="ortho") ** 2)
    excess = squares[-(n // 5) :].sum() / squares.sum() - _IN_LARGEST_FIFTH
    leeway = 0.04 + 0.5 * np.linalg.norm(passed**2) / np.sum(passed**2)
    return Spectrum(float(curve - noise[best]), float(excess / leeway))
