"""Rank-normalised split R-hat and bulk effective sample size, for draws by (chain, draw)."""

import numpy as np
import pandas as pd
from scipy.special import ndtri


def _split_scores(draws: np.ndarray) -> np.ndarray:
    half = draws.shape[1] // 2
    halves = np.vstack([draws[:, :half], draws[:, -half:]])
    return ndtri(
        (pd.Series(halves.ravel()).rank().to_numpy().reshape(halves.shape) - 0.375)
        / (halves.size + 0.25)
    )


def _variances(scores: np.ndarray) -> tuple[float, float]:
    """Within the chains, and pooled over them."""
    within, length = scores.var(axis=1, ddof=1).mean(), scores.shape[1]
    return max(within, 1e-300), max(
        within * (length - 1) / length + scores.mean(axis=1).var(ddof=1), 1e-300
    )


def r_hat(draws: np.ndarray) -> float:
    """The worse of the bulk's and the tails'."""
    pairs = (_variances(_split_scores(each)) for each in (draws, np.abs(draws - np.median(draws))))
    return max(float(np.sqrt(pooled / within)) for within, pooled in pairs)


def effective_size(draws: np.ndarray) -> float:
    scores = _split_scores(draws)
    length, (within, pooled) = scores.shape[1], _variances(scores)
    spectrum = np.abs(np.fft.rfft(scores - scores.mean(axis=1, keepdims=True), 2 * length)) ** 2
    correlation = 1 - (within - np.fft.irfft(spectrum)[:, :length].mean(axis=0) / length) / pooled
    correlation[0] = 1
    # Sums of adjacent lags are positive and falling; past that they are noise.
    pairs = correlation[: length // 2 * 2].reshape(-1, 2).sum(axis=1)
    time = 2 * np.maximum(np.minimum.accumulate(pairs), 0).sum() - 1
    return float(scores.size / max(time, 1 / np.log10(scores.size)))
