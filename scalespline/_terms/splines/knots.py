"""Space-filling designs, as indices into a set of candidate points."""

import numpy as np
from scipy.spatial import KDTree

from scalespline._compiled import compiled


def distinct_rows(points: np.ndarray) -> np.ndarray:
    """In lexicographic order, which a shift or a change of units keeps."""
    points = points[np.lexsort(points.T[::-1])]
    return points[np.r_[True, (points[1:] != points[:-1]).any(axis=1)]]


@compiled
def _farthest(points: np.ndarray, gaps: np.ndarray, count: int, forget: bool) -> np.ndarray:
    chosen = np.empty(count, np.int64)
    squared = np.empty(len(gaps))
    for step in range(count):
        # Squared distances order like their bits, and an integer maximum vectorises.
        bits, widest = gaps.view(np.int64), 0
        for i in range(len(bits)):
            widest = max(widest, bits[i])
        # The first of any near tie, so that rounding cannot decide on gridded data.
        threshold, best = np.int64(widest).view(np.float64) * (1 - 1e-7), 0
        while gaps[best] < threshold:
            best += 1
        chosen[step] = best
        squared[:] = 0
        for axis in range(len(points)):
            values, centre = points[axis], points[axis, best]
            for i in range(len(gaps)):
                squared[i] += (values[i] - centre) ** 2
        if forget and step == 0:
            gaps[:] = np.inf
        for i in range(len(gaps)):
            gaps[i] = squared[i] if squared[i] < gaps[i] else gaps[i]
    return chosen


def farthest_points(points: np.ndarray, count: int) -> np.ndarray:
    """Greedy maximin order, from the point farthest from the centroid."""
    gaps = ((points - points.mean(axis=0)) ** 2).sum(axis=1)
    return _farthest(np.ascontiguousarray(points.T), gaps, min(count, len(points)), True)


def worst_covered(points: np.ndarray, knots: np.ndarray, count: int) -> np.ndarray:
    """The points that would become the next knots."""
    gaps = KDTree(knots).query(points)[0] ** 2
    return _farthest(np.ascontiguousarray(points.T), gaps, min(count, len(points)), False)


def k_means(points: np.ndarray, count: int, iterations: int = 25) -> np.ndarray:
    """The points nearest to Lloyd's centres, started from the farthest-point design."""
    centres = points[farthest_points(points, count)]
    for _ in range(iterations):
        owner = KDTree(centres).query(points)[1]
        sizes = np.bincount(owner, minlength=len(centres))[:, None]
        totals = np.column_stack([np.bincount(owner, axis, len(centres)) for axis in points.T])
        centres = np.where(sizes > 0, totals / np.maximum(sizes, 1), centres)
    return np.unique(KDTree(points).query(centres)[1])


def typical_points(points: np.ndarray, count: int) -> np.ndarray:
    """A sample that no rotation, shift or change of units alters: by distance from the centroid."""
    radii = np.linalg.norm(points - points.mean(axis=0), axis=1)
    order = np.argsort(np.round(radii / max(radii.max(), 1e-300), 7), kind="stable")
    return order[(2 * np.arange(count) + 1) * len(order) // (2 * count)]


def spacing(knots: np.ndarray) -> float:
    """The lower quartile of the distances to the nearest other knot."""
    return float(np.quantile(KDTree(knots).query(knots, k=2)[0][:, 1], 0.25))


DESIGNS = {"farthest": farthest_points, "kmeans": k_means}
