"""The gaps between a survey's positions: which of them a map fills, and how wide they are."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import shapely
from scipy.spatial import KDTree

from scalespline._terms.strays import within_bulk

Embedding = Callable[[np.ndarray], np.ndarray]

_PROBES = 20_000
_MEANS = 5  # Among random points, this leaves about one place in 10⁸ blank.


@dataclass(frozen=True)
class Gaps:
    """Places within `reach` of the data are mapped, and lie `mean` from them on average."""

    reach: float
    mean: float


def gaps_between(points: np.ndarray, embed: Embedding) -> Gaps:
    """From distinct points of two columns, and their embedding on the ground.

    The reach is the least distance that is five times the mean distance to the data, over the
    places of the convex hull that it takes in. It spans the gaps between survey lines, however
    closely each line is sampled, but stops at the edge of a bay that has no data.
    """
    points = points[within_bulk(points)]
    ground = embed(points)
    tree = KDTree(ground, balanced_tree=False)
    neighbours = tree.query(ground[:: 1 + len(ground) // _PROBES], 2)[0][:, 1]
    reach = 2 * float(np.quantile(neighbours, 0.95))
    hull = shapely.convex_hull(shapely.linestrings(points))
    probes = np.random.default_rng(0).uniform(points.min(axis=0), points.max(axis=0), (_PROBES, 2))
    distances = tree.query(embed(probes[shapely.contains_xy(hull, *probes.T)]))[0]
    while len(near := distances[distances <= reach]) and _MEANS * near.mean() > reach:
        reach = _MEANS * float(near.mean())
    return Gaps(reach, float(near.mean() if len(near) else neighbours.mean()))


def held_out_gap(ground: np.ndarray, held: np.ndarray) -> float:
    """The mean distance from the held-out points to the others."""
    rows = ground[held][:: 1 + int(held.sum()) // _PROBES]
    return float(KDTree(ground[~held], balanced_tree=False).query(rows)[0].mean())
