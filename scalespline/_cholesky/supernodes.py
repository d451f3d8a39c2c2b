"""The tree of fronts and its division into tasks, in time and memory linear in the pattern.

A front eliminates a run of columns of L, its pivots, that share one set of rows below them,
its border. Only the borders' sizes are found here.
"""

from typing import NamedTuple

import numpy as np

from scalespline._cholesky.ordering import Graph
from scalespline._compiled import compiled

# Rough costs in nanoseconds. They decide which fronts are merged and which subtrees are tasks.
_PER_FRONT, _PER_FLOP, _PER_ENTRY, _PER_UPDATE_ENTRY = 400.0, 0.025, 5.0, 1.0
_SMALLEST_TASK = 1e7
_TASKS = 24  # No task is smaller than the whole work divided by this.


class FrontTree(NamedTuple):
    """Fronts in postorder. Each belongs to a part, which is factorised by one task."""

    order: np.ndarray  # the unknowns, part by part and front by front
    first: np.ndarray  # where each front's pivots begin in `order`
    pivots: np.ndarray
    border: np.ndarray
    parent: np.ndarray  # −1 for a root
    part: np.ndarray  # A part's number exceeds those of the parts below it.


def front_tree(graph: Graph, order: np.ndarray) -> FrontTree:
    """The fronts of an order, which is rearranged only in ways that leave the fill unchanged."""
    size = len(order)
    parent, scratch = np.full((2, size), -1, np.int64)
    _elimination_tree(*graph, order, inverse_of(order), parent, scratch)
    place, descendants = _postorder(parent)
    by_place = inverse_of(place)
    order, parent = order[by_place], _renumber(parent[by_place], place)
    descendants = descendants[by_place]
    counts = (descendants == 0).astype(np.int64)
    scratch = np.full((2, size), -1, np.int64)
    earliest = np.arange(size) - descendants
    _count_columns(*graph, order, inverse_of(order), parent, earliest, counts, *scratch)

    # A column continues the supernode of its only child if it has the same rows.
    begins = np.ones(size + 1, bool)
    begins[1:-1] = (descendants[1:] != descendants[:-1] + 1) | (counts[1:] != counts[:-1] - 1)
    bounds = np.flatnonzero(begins)
    supernode = np.cumsum(begins[:-1]) - 1
    pivots, border = np.diff(bounds), counts[bounds[1:] - 1] - 1
    parent = _renumber(parent[bounds[1:] - 1], supernode)

    part, large_children = np.zeros((2, len(parent)), np.int64)
    _divide(pivots, border, parent, _SMALLEST_TASK, np.zeros(len(parent)), large_children, part)
    part = part.max() - part
    merged_into = np.arange(len(parent))
    _amalgamate(pivots, border, parent, part, merged_into)
    kept = merged_into == np.arange(len(parent))
    front = (np.cumsum(kept) - 1)[merged_into]
    pivots, border, part = pivots[kept], border[kept], part[kept]
    by_part = np.argsort(part, kind="stable")
    first = np.empty_like(pivots)
    first[by_part] = np.cumsum(pivots[by_part]) - pivots[by_part]
    order = order[np.argsort(first[front[supernode]], kind="stable")]
    return FrontTree(order, first, pivots, border, _renumber(parent[kept], front), part)


def inverse_of(permutation: np.ndarray) -> np.ndarray:
    inverse = np.empty(len(permutation), np.int64)
    inverse[permutation] = np.arange(len(permutation))
    return inverse


def _renumber(parent: np.ndarray, numbers: np.ndarray) -> np.ndarray:
    return np.where(parent < 0, -1, numbers[parent])


def _postorder(parent: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each node's place in the postorder that keeps siblings in order, and its descendants."""
    place, descendants, free = np.zeros((3, len(parent) + 1), np.int64)
    _place_subtrees(parent, place, descendants, free)
    return place[:-1], descendants[:-1]


@compiled
def _place_subtrees(
    parent: np.ndarray, place: np.ndarray, descendants: np.ndarray, free: np.ndarray
) -> None:
    # The extra last element stands for the parent, −1, of every root.
    for node in range(len(parent)):
        descendants[parent[node]] += descendants[node] + 1
    free[-1] = len(parent)
    for node in range(len(parent) - 1, -1, -1):
        place[node] = free[node] = free[parent[node]] - 1
        free[parent[node]] -= descendants[node] + 1


@compiled
def _elimination_tree(
    starts: np.ndarray,
    neighbours: np.ndarray,
    order: np.ndarray,
    rank: np.ndarray,
    parent: np.ndarray,
    ancestor: np.ndarray,
) -> None:
    """The first row below the diagonal in each column of L (Liu 1986)."""
    for row in range(len(order)):
        for edge in range(starts[order[row]], starts[order[row] + 1]):
            column = rank[neighbours[edge]]
            while column < row:
                above = ancestor[column]
                ancestor[column] = row
                if above < 0:
                    parent[column] = above = row
                column = above


@compiled
def _count_columns(
    starts: np.ndarray,
    neighbours: np.ndarray,
    order: np.ndarray,
    rank: np.ndarray,
    parent: np.ndarray,
    earliest: np.ndarray,
    counts: np.ndarray,
    last_leaf: np.ndarray,
    ancestor: np.ndarray,
) -> None:
    """The entries in each column of L (Gilbert, Ng and Peyton 1994).

    A row of L is a subtree of the elimination tree. It adds 1 at each of its leaves, and −1 where
    successive leaves meet and above its root, so that sums over descendants give the counts.
    """
    for column in range(len(order)):
        for edge in range(starts[order[column]], starts[order[column] + 1]):
            row = rank[neighbours[edge]]
            if row < column:
                continue
            leaf = last_leaf[row]
            last_leaf[row] = column
            if leaf >= earliest[column]:
                continue
            counts[column] += 1
            if leaf >= 0:
                meeting = leaf
                while ancestor[meeting] >= 0:
                    meeting = ancestor[meeting]
                counts[meeting] -= 1
                while leaf != meeting:
                    above = ancestor[leaf]
                    ancestor[leaf] = meeting
                    leaf = above
        ancestor[column] = parent[column]
        if parent[column] >= 0:
            counts[parent[column]] += counts[column] - 1


@compiled
def _cost(pivots: int, border: int) -> float:
    k, m = float(pivots), float(border)
    return (
        _PER_FRONT
        + _PER_FLOP * k * (k * k / 3 + k * m + m * m)
        + _PER_ENTRY * k * (k / 2 + m)
        + _PER_UPDATE_ENTRY * m * m / 2
    )


@compiled
def _divide(
    pivots: np.ndarray,
    border: np.ndarray,
    parent: np.ndarray,
    smallest: float,
    work: np.ndarray,
    large_children: np.ndarray,
    part: np.ndarray,
) -> None:
    """Number parts from the top: a large subtree begins one if it has a large sibling."""
    total = 0.0
    for node in range(len(parent)):
        work[node] += _cost(pivots[node], border[node])
        if parent[node] >= 0:
            work[parent[node]] += work[node]
        else:
            total += work[node]
    large = max(total / _TASKS, smallest)
    for node in range(len(parent)):
        if parent[node] >= 0 and work[node] >= large:
            large_children[parent[node]] += 1
    parts, batch, batch_work = 1, 0, 0.0
    for node in range(len(parent) - 1, -1, -1):
        if parent[node] < 0:
            # Separate trees share a part until it is large.
            if batch_work >= large:
                batch, batch_work = parts, 0.0
                parts += 1
            part[node] = batch
            batch_work += work[node]
        elif work[node] >= large and large_children[parent[node]] > 1:
            part[node] = parts
            parts += 1
        else:
            part[node] = part[parent[node]]


@compiled
def _amalgamate(
    pivots: np.ndarray,
    border: np.ndarray,
    parent: np.ndarray,
    part: np.ndarray,
    merged_into: np.ndarray,
) -> None:
    """Merge a front into its parent where the zeros that this stores cost less than it saves."""
    for node in range(len(parent)):
        above = parent[node]
        if above >= 0 and part[above] == part[node]:
            apart = _cost(pivots[node], border[node]) + _cost(pivots[above], border[above])
            # A wide front gains little from one more column, which could as well begin a new front.
            share = 2 * min(pivots[node], pivots[above]) / (pivots[node] + pivots[above])
            apart -= (1 - share) * _PER_FRONT
            if _cost(pivots[node] + pivots[above], border[above]) <= apart:
                pivots[above] += pivots[node]
                merged_into[node] = above
    for node in range(len(parent) - 1, -1, -1):
        merged_into[node] = merged_into[merged_into[node]]
