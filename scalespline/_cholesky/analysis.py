"""The work that is done once for a pattern, whatever its values."""

from collections.abc import Callable
from functools import partial

import numpy as np
from scipy import sparse

from scalespline._cholesky.ordering import fill_reducing_order, graph_of
from scalespline._cholesky.parts import Outline, Part, index_parts, outline_parts
from scalespline._cholesky.supernodes import front_tree
from scalespline._errors import ScalesplineError


class Analysis:
    """The plan of a factorisation PAP′ = LL′, and its cost.

    Attributes
    ----------
    order
        The unknowns in the order of elimination, so that Pb is `b[order]`.
    entries
        The entries in the lower triangle of L, with the zeros that merged fronts store.
    flops
        The additions and multiplications of one factorisation.
    peak_bytes
        The memory for one factor and its selected inversion, with all tasks of a stage at once.
    stages
        Lists of parts that can be factorised side by side, from the leaves up. A diagonal
        matrix has none.
    """

    def __init__(self, size: int, pattern_entries: int) -> None:
        self.size, self.pattern_entries = size, pattern_entries
        self.order = np.arange(size)
        self.entries, self.flops, self.peak_bytes = size, float(size), 24 * size
        self.stages: list[list[int]] = []
        self._parts: list[Part] | Callable[[], list[Part]] = []

    def parts(self) -> list[Part]:
        """The parts with their indices, which for a very large factor are found on first use."""
        parts = self._parts
        if callable(parts):
            parts = self._parts = parts()
        return parts


def analyse(
    pattern: sparse.csc_array, positions: np.ndarray | None = None, order: np.ndarray | None = None
) -> Analysis:
    """Plan the factorisation of symmetric matrices with one pattern.

    Nothing of the factor's size is allocated, so the caller can refuse one that is too large.

    Parameters
    ----------
    pattern
        The lower triangle with its whole diagonal, in canonical form. Explicit zeros are entries.
    positions
        The (n, d) coordinates of the unknowns, for a geometric nested dissection. An unknown
        that has no place has a row of NaN.
    order
        The order of elimination. Only independent steps are rearranged, so the fill is its own.
        With neither `positions` nor `order`, the graph alone decides.
    """
    _check(pattern, positions, order)
    analysis = Analysis(pattern.shape[0], pattern.nnz)
    if pattern.nnz == analysis.size:
        return analysis
    column_starts = pattern.indptr.astype(np.int64)
    rows = np.require(pattern.indices[: pattern.nnz], np.int32, ["C", "W"])
    graph = graph_of(column_starts, rows)
    if order is None:
        order = fill_reducing_order(graph, None if positions is None else np.asarray(positions))
    tree = front_tree(graph, np.array(order, np.int64))
    outlines = outline_parts(tree)
    k, m = tree.pivots, tree.border
    analysis.order = tree.order
    analysis.entries = int((k * (k + 1) // 2 + k * m).sum())
    analysis.flops = float((k * ((k + 1) * (2 * k + 1) / 6 + (k + 1.0 + m) * m)).sum())
    analysis.stages = _stages(outlines)
    index_bytes = 8 * int(m.sum()) + 8 * pattern.nnz + sum(each.fronts.nbytes for each in outlines)
    analysis.peak_bytes = index_bytes + 8 * (2 * pattern.nnz + _peak(outlines, analysis.stages))
    if m.sum() <= 4 * pattern.nnz:
        analysis._parts = index_parts(tree, outlines, graph, column_starts, rows)
    else:
        analysis._parts = partial(index_parts, tree, outlines, graph, column_starts, rows.copy())
    return analysis


def _stages(outlines: list[Outline]) -> list[list[int]]:
    """Parts by their depth, the deepest first. Within a stage, the largest are started first."""
    below = {child for outline in outlines for child in outline.children}
    stage = [number for number in range(len(outlines)) if number not in below]
    stages = []
    while stage:
        stages.append(sorted(stage, key=lambda number: -outlines[number].panel_size))
        stage = [child for number in stage for child in outlines[number].children]
    return stages[::-1]


def _peak(outlines: list[Outline], stages: list[list[int]]) -> int:
    """The doubles in the factor and in the largest stage of the inversion."""

    def working(part: Outline) -> int:
        links = part.border**2 + sum(border**2 for border in part.child_borders)
        return links + part.inverse_size + part.largest_rectangle

    largest = max(sum(working(outlines[number]) for number in stage) for stage in stages)
    return sum(part.panel_size for part in outlines) + largest


def _check(
    pattern: sparse.csc_array, positions: np.ndarray | None, order: np.ndarray | None
) -> None:
    size = pattern.shape[0]
    if pattern.format != "csc" or pattern.shape[1] != size or not pattern.has_canonical_format:
        raise ScalesplineError("The pattern must be a square CSC matrix in canonical form.")
    starts = pattern.indptr[:-1]
    if (starts == pattern.indptr[1:]).any() or (pattern.indices[starts] != np.arange(size)).any():
        raise ScalesplineError("The pattern must be a lower triangle with its whole diagonal.")
    if positions is not None:
        shape = np.shape(positions)
        if len(shape) != 2 or shape[0] != size or shape[1] == 0:
            raise ScalesplineError(f"The positions must have shape ({size}, d), not {shape}.")
    if order is not None and not np.array_equal(np.sort(order), np.arange(size)):
        raise ScalesplineError(f"The order must name each of the {size} unknowns once.")
