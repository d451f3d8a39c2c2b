"""`mrf(region, neighbours="name")`: the intrinsic conditional autoregression over regions.

The penalty is Σ (u_i − u_j)² over the pairs of neighbours. That leaves the level of each connected
part open, so a square of its mean is added. The largest part's mean is held at zero, since the
intercept is its level. Every other part, or island, has a level with the term's own variance.
"""

from collections import Counter
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
import pandas as pd
import shapely
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from scalespline._data.columns import label_of
from scalespline._errors import ScalesplineError, suggest
from scalespline._formula.formula import Atom, Traits
from scalespline._formula.syntax import NAME, POSITIVE, Syntax
from scalespline._terms.grouping import Grouping, ordered_levels
from scalespline._terms.sparse_marginal import SparseMarginal
from scalespline._terms.term import Context, TermKind

_AVERAGED = 128  # regions whose mean stands for a larger part's, so that Q stays sparse
_HELD = 1e6  # the precision of the largest part's mean
_GAP = 1e-9  # between polygons that still touch, as a share of the map's width


@dataclass(frozen=True)
class MarkovField(Grouping, SparseMarginal):
    """`pairs` holds each pair of neighbours once, as places among the levels."""

    kind: ClassVar[str] = "mrf"

    pairs: np.ndarray

    @cached_property
    def _precision(self) -> Any:
        differences = self.columns(self.pairs[:, 0]) - self.columns(self.pairs[:, 1])
        laplacian = differences.T @ differences
        parts = connected_components(laplacian, directed=False)[1]
        sizes, order = np.bincount(parts), np.argsort(parts, kind="stable")
        counts = np.minimum(sizes, _AVERAGED)
        part = np.repeat(np.arange(len(sizes)), counts)
        turn = np.arange(len(part)) - (counts.cumsum() - counts)[part]
        regions = order[(sizes.cumsum() - sizes)[part] + turn * sizes[part] // counts[part]]
        weights = np.where(part == sizes.argmax(), np.sqrt(_HELD), 1) / counts[part]
        means = sparse.csr_array((weights, (part, regions)), shape=(len(sizes), self.size))
        return sparse.csr_array(laplacian + means.T @ means)

    def precision(self) -> Any:
        return self._precision

    @cached_property
    def _variances(self) -> np.ndarray:
        starts = sparse.tril(self._precision, format="csc").indptr[:-1]
        return self._factor.selected_inverse()[starts]

    def prior_variances(self, where: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """They matter where a copy of the field is predicted at a step without rows."""
        return self._variances[where], np.zeros(len(where))

    def stored(self) -> dict[str, Any]:
        return {"levels": self.levels, "pairs": self.pairs}


def _labels(values: Any) -> np.ndarray:
    """As the survey's own are read, so that 7, 7.0 and "7" are one region. None where missing."""
    codes, distinct = pd.factorize(np.asarray(values, dtype=object))
    return np.array([*map(label_of, distinct), None], dtype=object)[codes]


def _touching(atom: Atom, polygons: Any) -> tuple[set[str], np.ndarray]:
    """Polygons are neighbours if they share a point. A region may have several."""
    column = atom.arguments[0].column
    names = _labels(
        polygons[column] if column in getattr(polygons, "columns", ()) else polygons.index
    )
    shapes = np.asarray(polygons.geometry)
    polygonal = (shapely.get_dimensions(shapes) == 2) & ~shapely.is_empty(shapes)
    for row in np.flatnonzero(pd.isna(names) | ~polygonal):
        raise ScalesplineError(
            f"Row {row} of the neighbours of {atom.label} needs both a region's name and a polygon."
        )
    width = np.ptp(shapely.bounds(shapes).reshape(-1, 2), axis=0).max() if len(shapes) else 0.0
    found = shapely.STRtree(shapes).query(shapes, predicate="dwithin", distance=_GAP * width)
    return set(names), names[found.T]


def _listed(atom: Atom, table: Any, observed: set[str]) -> tuple[set[str], np.ndarray]:
    try:
        table = pd.DataFrame(table)
    except (TypeError, ValueError):
        table = pd.DataFrame()
    if table.shape[1] != 2:
        raise ScalesplineError(
            f"The neighbours of {atom.label} must be a table of pairs, in two columns, or a "
            "GeoDataFrame of polygons."
        )
    pairs = np.column_stack([_labels(table.iloc[:, side]) for side in (0, 1)])
    advice = "List an island, or a region that has no rows, as its own neighbour."
    for pair in pairs[pd.isna(pairs).any(axis=1)]:
        raise ScalesplineError(
            f"The pair {tuple(pair)} among the neighbours of {atom.label} has a blank. {advice}"
        )
    # A name with no rows and a single neighbour is more likely a slip than a region.
    distinct = {frozenset(pair) for pair in pairs.tolist()}
    borders = Counter(name for pair in distinct for name in pair)
    regions = {name for name, count in borders.items() if count > 1 or name in observed}
    regions |= {name for pair in distinct if len(pair) == 1 for name in pair}
    for name in sorted(borders.keys() - regions):
        pair = pairs[(pairs == name).any(axis=1)][0]
        raise ScalesplineError(
            f"The pair {tuple(pair)} among the neighbours of {atom.label} names {name!r}, which is "
            f"no region of the data. {suggest(name, observed)} {advice}"
        )
    return regions, pairs


def _design(atom: Atom, context: Context) -> MarkovField:
    given = context.named_object(atom, "neighbours")
    observed = set(context.summary.levels[atom.label])
    polygons = hasattr(given, "geometry")
    regions, pairs = _touching(atom, given) if polygons else _listed(atom, given, observed)
    if missing := ordered_levels(observed - regions):
        listed = ", ".join(map(repr, missing[:5])) + (", ..." if len(missing) > 5 else "")
        advice = (
            f"Polygons are named by their column {atom.axes[0]!r}, or else by their index."
            if polygons
            else "List an island as its own neighbour."
        )
        raise ScalesplineError(
            f"{len(missing):,} region(s) of the data are missing from the neighbours of "
            f"{atom.label}: {listed}. {advice}"
        )
    levels = ordered_levels(regions)
    codes = np.sort(pd.Index(levels).get_indexer(pairs.ravel()).reshape(-1, 2), axis=1)
    codes = np.unique(codes[codes[:, 0] < codes[:, 1]], axis=0)
    if not len(codes):
        raise ScalesplineError(f"No two regions of {atom.label} are neighbours. Use re() instead.")
    return MarkovField(atom.label, levels, codes)


_OPTIONS = {"neighbours": NAME, "variance": POSITIVE}
MRF = TermKind(
    "mrf", Syntax(Traits("labels", random=True), 1, _OPTIONS, ("neighbours",)), _design, MarkovField
)
