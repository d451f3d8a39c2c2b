"""Nested dissection by coordinates.

A set of vertices is cut across an axis, and the separator is a minimum vertex cover of the cut
edges. So an unknown with a wide support enters the separator in place of its many neighbours.
"""

from typing import NamedTuple

import numpy as np

from scalespline._compiled import compiled

_LEAF = 24  # Sets of this size are not cut.
_WORTH_A_SEARCH = 1500  # Larger sets try cuts beside the median too.
_QUANTILES = (0.5, 0.45, 0.55, 0.39, 0.61, 0.32, 0.68)


class _Cut(NamedTuple):
    """Scratch space for the bipartite graph of cut edges. Left vertices are numbered from 0."""

    right: np.ndarray  # the far ends of each left vertex's cut edges
    left: np.ndarray  # the vertex of each left number
    starts: np.ndarray
    left_mate: np.ndarray
    right_mate: np.ndarray
    reached_from: np.ndarray  # for a right vertex, the left one before it on an alternating path
    root: np.ndarray  # for a left vertex, the unmatched one at which its alternating path begins
    queue: np.ndarray


def dissect(
    starts: np.ndarray, neighbours: np.ndarray, positions: np.ndarray, vertices: np.ndarray
) -> np.ndarray:
    """`vertices` in an order that puts each separator after the two sets that it separates."""
    size = len(positions)
    coordinates = np.ascontiguousarray(positions.T)
    by_axis = vertices[np.argsort(coordinates[:, vertices], axis=1, kind="stable")]
    # Cuts compare ranks, so that even coincident vertices can be parted.
    ranks = np.full(coordinates.shape, -1, np.int32)
    np.put_along_axis(ranks, by_axis, np.arange(len(vertices), dtype=np.int32), axis=1)
    owner = np.full(size, -1, np.int32)
    owner[vertices] = 0
    cut = _Cut(np.empty(len(neighbours) // 2, np.int32), *np.full((7, size + 1), -1, np.int64))
    by_axis = np.ascontiguousarray(by_axis, np.int32)
    reach = np.full_like(ranks, size)
    scratch = np.empty((4, size + 1), np.int32)
    _dissect(starts, neighbours, coordinates, by_axis, ranks, reach, owner, cut, *scratch)
    return by_axis[0]


@compiled
def _dissect(
    starts: np.ndarray,
    neighbours: np.ndarray,
    coordinates: np.ndarray,
    by_axis: np.ndarray,
    ranks: np.ndarray,
    reach: np.ndarray,
    owner: np.ndarray,
    cut: _Cut,
    ends: np.ndarray,
    cover: np.ndarray,
    best_cover: np.ndarray,
    moved: np.ndarray,
) -> None:
    """Reorder `by_axis`, in which each set is a range that stays sorted along every axis.

    A vertex's `owner` is the start of its set's range, or −1 in a separator, and `ends` gives the
    end of the range at each start. `reach` bounds the ranks of a vertex's neighbours in its set.
    """
    axes, total = by_axis.shape
    low, ends[0] = min(0, total), total  # A literal 0 would compile `_cut_edges` twice.
    while low < total:
        high = ends[low]
        size = high - low
        if size <= _LEAF or owner[by_axis[0, low]] < 0:
            low = high
            continue
        best_score, best_axis, best_rank, best_count = np.inf, 0, 0, 0
        for axis in range(axes):
            line, rank, place = by_axis[axis], ranks[axis], coordinates[axis]
            for trial in range(len(_QUANTILES) if size > _WORTH_A_SEARCH else 1):
                # The cut moves to the end, or else the start, of a run of equal coordinates.
                middle = low + int(_QUANTILES[trial] * size)
                split = middle + 1
                while split < high and place[line[split]] == place[line[middle]]:
                    split += 1
                if split == high:
                    split = middle
                    while split > low and place[line[split - 1]] == place[line[middle]]:
                        split -= 1
                    if split == low:
                        split = middle
                limit = rank[line[split]]
                crossing = _cut_edges(
                    starts, neighbours, line, rank, reach[axis], owner, low, split, cut
                )
                count = _minimum_cover(cut, crossing, cover)
                before, after = split - low, high - split
                for each in range(count):
                    if rank[cover[each]] < limit:
                        before -= 1
                    else:
                        after -= 1
                score = (count + 0.1) / ((before + 0.1) * (after + 0.1))
                if score < best_score:
                    best_score, best_axis, best_rank, best_count = score, axis, limit, count
                    cover, best_cover = best_cover, cover
        for each in range(best_count):
            owner[best_cover[each]] = -1
        second, last = low, high - best_count
        for each in range(low, high):
            vertex = by_axis[best_axis, each]
            if owner[vertex] >= 0:
                if ranks[best_axis, vertex] < best_rank:
                    second += 1
                else:
                    owner[vertex] = second
        for axis in range(axes):
            to_first, to_second, to_last = low, second, last
            for each in range(low, high):
                vertex = by_axis[axis, each]
                if owner[vertex] < 0:
                    moved[to_last] = vertex
                    to_last += 1
                elif ranks[best_axis, vertex] < best_rank:
                    moved[to_first] = vertex
                    to_first += 1
                else:
                    moved[to_second] = vertex
                    to_second += 1
            for each in range(low, high):
                by_axis[axis, each] = moved[each]
        # A separator is ordered along its length, so that later sets touch runs of it.
        for each in range(last, high):
            by_axis[0, each] = by_axis[(best_axis + 1) % axes, each]
        if last < high:
            ends[last] = high
        if second < last:
            ends[second] = last
        if low < second:
            ends[low] = second


@compiled
def _cut_edges(
    starts: np.ndarray,
    neighbours: np.ndarray,
    line: np.ndarray,
    rank: np.ndarray,
    reach: np.ndarray,
    owner: np.ndarray,
    low: int,
    split: int,
    cut: _Cut,
) -> int:
    """List the edges from `line[low:split]` to the rest of its set, and count their left ends."""
    left, edge_starts, right = cut.left, cut.starts, cut.right
    limit = rank[line[split]]
    count = edges = edge_starts[0] = 0
    for each in range(low, split):
        vertex = line[each]
        if reach[vertex] < limit:
            continue
        furthest = 0
        for edge in range(starts[vertex], starts[vertex + 1]):
            other = neighbours[edge]
            if owner[other] == low:
                furthest = max(furthest, rank[other])
                if rank[other] >= limit:
                    right[edges] = other
                    edges += 1
        reach[vertex] = furthest
        if furthest >= limit:
            left[count] = vertex
            count += 1
            edge_starts[count] = edges
    return count


@compiled
def _minimum_cover(cut: _Cut, count: int, cover: np.ndarray) -> int:
    """Write a minimum vertex cover, by König's theorem from a maximum matching. Gives its size."""
    right, left, starts, left_mate, right_mate, reached_from, root, queue = cut
    for each in range(count):
        left_mate[each] = -1
    augmented = True
    while augmented:
        # Alternating paths grow from all unmatched left vertices at once.
        augmented = False
        queued = done = 0
        for each in range(count):
            root[each] = -1
            if left_mate[each] < 0:
                root[each] = queue[queued] = each
                queued += 1
        while done < queued:
            each = queue[done]
            done += 1
            for edge in range(starts[each], starts[each + 1]):
                if left_mate[root[each]] >= 0:
                    break
                other = right[edge]
                if reached_from[other] >= 0:
                    continue
                mate = right_mate[other]
                if mate >= 0:
                    if root[mate] < 0:
                        reached_from[other] = each
                        root[mate] = root[each]
                        queue[queued] = mate
                        queued += 1
                    continue
                augmented = True
                step = each
                while step >= 0:
                    freed = left_mate[step]
                    left_mate[step], right_mate[other] = other, step
                    other = freed
                    step = reached_from[freed] if freed >= 0 else -1
        for each in range(count):
            if left_mate[each] >= 0:
                reached_from[left_mate[each]] = -1
    size = 0
    for each in range(count):
        if left_mate[each] >= 0:
            cover[size] = left[each] if root[each] < 0 else left_mate[each]
            right_mate[left_mate[each]] = -1
            size += 1
    return size
