"""The restricted likelihood of a small spline at full rank, by which two accounts are compared."""

import numpy as np
from scipy.spatial.distance import cdist

MOST_ROWS = 300


def thin_plate_score(
    points: np.ndarray, values: np.ndarray, weights: np.ndarray, correlation: float = 0.0
) -> float:
    """−2·log-likelihood at the best λ, less a constant that no stretch of the axes changes.

    The noise has these `weights`, and is AR(1) in the rows' order.
    """
    n, roots, kept = len(points), np.sqrt(weights / weights.max())[:, None], 1 - correlation**2

    def whitened(columns: np.ndarray) -> np.ndarray:
        columns = columns * roots
        return np.vstack([columns[:1], (columns[1:] - correlation * columns[:-1]) / np.sqrt(kept)])

    points = points - points.mean(axis=0)
    squared = cdist(points, points, "sqeuclidean")
    squared /= squared.max()
    kernel = squared**1.5 if points.shape[1] == 1 else squared * np.log(squared + 1e-300)
    null = np.linalg.qr(np.column_stack([np.ones(n), points])).Q
    rotation, triangle = np.linalg.qr(whitened(null), mode="complete")
    contrasts = rotation[:, null.shape[1] :]
    variances, vectors = np.linalg.eigh(contrasts.T @ whitened(whitened(kernel).T) @ contrasts)
    rotated = whitened(values[:, None])[:, 0] @ contrasts @ vectors
    total = 1 + np.outer(np.logspace(-2, 12, 43), np.maximum(variances, 0) / variances[-1])
    scores = len(rotated) * np.log(rotated**2 @ (1 / total).T + 1e-300) + np.log(total).sum(axis=1)
    determinants = (n - 1) * np.log(kept) + 2 * np.log(np.abs(np.diag(triangle))).sum()
    return float(scores.min() + determinants)
