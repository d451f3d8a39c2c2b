"""What each task needs to know of its part of the tree: its fronts, their rows and their memory."""

from typing import NamedTuple

import numpy as np

from scalespline._cholesky.ordering import Graph
from scalespline._cholesky.supernodes import FrontTree, inverse_of
from scalespline._compiled import compiled

# The root of a part below appears in its parent's part too, as a front with no pivots.
FRONT = np.dtype(
    [
        (name, np.int64)
        for name in (
            "pivots",
            "border",
            "parent",  # within the part, or −1
            "first_child",  # or −1
            "column",  # its first pivot, counted from the part's
            "rows",  # where its border begins in the part's `rows` and `places`
            "panel",  # where its (pivots + border) × pivots columns of L begin
            "link",  # which array passed between tasks holds its border × border block, or −1
            "update",  # where that block lies in the workspace otherwise
            "inverse",  # where its panel of the inverse, and then that block, lie in the workspace
        )
    ]
)


class Outline(NamedTuple):
    """A part's fronts and sizes. Link 0 leads to the part above, and the rest to `children`."""

    fronts: np.ndarray
    children: tuple[int, ...]
    child_borders: tuple[int, ...]
    border: int
    columns: slice
    panel_size: int
    update_size: int
    inverse_size: int
    tallest_panel: int
    largest_rectangle: int  # of pivots × border


class Indices(NamedTuple):
    """Where a part's updates and the matrix's entries go in its fronts."""

    places: np.ndarray  # the row of its parent's front for each row of a border
    entry_starts: np.ndarray  # for each column
    entry_places: np.ndarray  # the row of its column's front for each entry


class Part(NamedTuple):
    """Tasks receive only the outline and the indices."""

    outline: Outline
    indices: Indices
    rows: np.ndarray  # the rows of L in each border
    entries: np.ndarray | slice  # where the part's entries lie in the pattern's data


def outline_parts(tree: FrontTree) -> list[Outline]:
    """Lay out each part's fronts and workspace."""
    outlines = []
    local = np.empty(len(tree.part), np.int64)
    for number, members in enumerate(_members(tree)):
        own = tree.part[members] == number
        pivots, border, parent = tree.pivots[members] * own, tree.border[members], tree.parent
        inside = (parent[members] >= 0) & (tree.part[parent[members]] == number)
        local[members] = np.arange(len(members))
        panels = pivots * (pivots + border)
        fronts = np.full(len(members), -1, np.int64).repeat(FRONT.itemsize // 8).view(FRONT)
        fronts["pivots"], fronts["border"] = pivots, border
        fronts["parent"][inside] = local[parent[members[inside]]]
        for name, sizes in (("column", pivots), ("rows", border), ("panel", panels)):
            fronts[name] = np.cumsum(sizes) - sizes
        fronts["link"][~own] = 1 + np.arange((~own).sum())
        fronts["link"][-1] = 0
        updates = border**2 * (fronts["link"] < 0)
        odd = np.zeros(len(members), np.int64)
        _find_relatives(fronts, odd)
        fronts["update"], update_size = _stack(fronts, odd, updates)
        fronts["inverse"], inverse_size = _stack(fronts, odd, panels + updates)
        first = int(tree.first[members[own][0]])
        outlines.append(
            Outline(
                fronts,
                children=tuple(tree.part[members[~own]].tolist()),
                child_borders=tuple(border[~own].tolist()),
                border=int(border[-1]),
                columns=slice(first, first + int(pivots.sum())),
                panel_size=int(panels.sum()),
                update_size=update_size,
                inverse_size=inverse_size,
                tallest_panel=int((pivots + border).max()),
                largest_rectangle=int((pivots * border).max()),
            )
        )
    return outlines


def index_parts(
    tree: FrontTree,
    outlines: list[Outline],
    graph: Graph,
    column_starts: np.ndarray,
    pattern_rows: np.ndarray,
) -> list[Part]:
    """Find the rows of every border, and the place of every entry."""
    size, rank = len(tree.order), inverse_of(tree.order)
    by_first = np.argsort(tree.first)
    front_of = np.repeat(by_first, tree.pivots[by_first])
    row_starts = np.cumsum(tree.border) - tree.border
    rows, places = np.empty((2, tree.border.sum()), np.int32)
    marks = np.full(len(row_starts), -1, np.int64)
    _find_borders(*graph, tree, rank, front_of, row_starts.copy(), marks, rows)

    entry_starts = np.zeros(size + 2, np.int64)
    entry_places = np.empty(len(pattern_rows), np.int32)
    sources = np.empty(len(pattern_rows), np.int32 if len(pattern_rows) < 2**31 else np.int64)
    _permute_entries(column_starts, pattern_rows, rank, entry_starts, entry_places, sources)
    siblings = np.argsort(tree.parent, kind="stable")[(tree.parent < 0).sum() :]
    scratch = np.empty(size, np.int64)
    _find_places(tree, row_starts, rows, siblings, places, entry_starts, entry_places, scratch)

    parts = []
    for outline, members in zip(outlines, _members(tree), strict=True):
        border = tree.border[members]
        picked = np.repeat(row_starts[members] - outline.fronts["rows"], border)
        picked += np.arange(len(picked))
        starts = entry_starts[outline.columns.start : outline.columns.stop + 1]
        span = slice(int(starts[0]), int(starts[-1]))
        indices = Indices(places[picked], starts - starts[0], entry_places[span])
        # Entries that already lie in order need no copy.
        in_order = sources[span.start] == span.start and (np.diff(sources[span]) == 1).all()
        parts.append(Part(outline, indices, rows[picked], span if in_order else sources[span]))
    return parts


def _members(tree: FrontTree) -> list[np.ndarray]:
    """Each part's fronts and the roots of the parts just below it, in postorder."""
    above = tree.part[tree.parent]
    roots = np.flatnonzero((tree.parent >= 0) & (above != tree.part))
    fronts = np.concatenate([np.arange(len(above)), roots])
    parts = np.concatenate([tree.part, above[roots]])
    return np.split(fronts[np.lexsort((fronts, parts))], np.cumsum(np.bincount(parts))[:-1])


def _stack(fronts: np.ndarray, odd: np.ndarray, sizes: np.ndarray) -> tuple[np.ndarray, int]:
    """Offsets of blocks that live from the end of a front's first child to the front's own end.

    Fronts at odd and even depths use two stacks, which grow towards each other. So a parent's
    block never buries its child's, and nothing has to be moved.
    """
    offsets = np.zeros(len(fronts), np.int64)
    peak = _push_and_pop(fronts, odd, sizes, offsets)
    return np.where(odd, peak - offsets - sizes, offsets), peak


@compiled
def _find_relatives(fronts: np.ndarray, odd: np.ndarray) -> None:
    for node in range(len(fronts) - 1, -1, -1):
        parent = fronts[node].parent
        if parent >= 0:
            fronts[parent].first_child = node
            odd[node] = 1 - odd[parent]


@compiled
def _push_and_pop(
    fronts: np.ndarray, odd: np.ndarray, sizes: np.ndarray, offsets: np.ndarray
) -> int:
    total = odd_total = peak = 0
    for node in range(len(fronts)):
        parent = fronts[node].parent
        opens_parent = parent >= 0 and fronts[parent].first_child == node
        for opened in (
            node if fronts[node].first_child < 0 else -1,
            parent if opens_parent else -1,
        ):
            if opened >= 0:
                offsets[opened] = odd_total if odd[opened] else total - odd_total
                total += sizes[opened]
                odd_total += odd[opened] * sizes[opened]
        peak = max(peak, total)
        total -= sizes[node]
        odd_total -= odd[node] * sizes[node]
    return peak


@compiled
def _find_borders(
    starts: np.ndarray,
    neighbours: np.ndarray,
    tree: FrontTree,
    rank: np.ndarray,
    front_of: np.ndarray,
    cursor: np.ndarray,
    marks: np.ndarray,
    rows: np.ndarray,
) -> None:
    """A row of L is in every border on the paths from its entries in A up to its own front."""
    order, parent = tree.order, tree.parent
    for row in range(len(order)):
        marks[front_of[row]] = row
        for edge in range(starts[order[row]], starts[order[row] + 1]):
            column = rank[neighbours[edge]]
            if column < row:
                front = front_of[column]
                while marks[front] != row:
                    marks[front] = rows[cursor[front]] = row
                    cursor[front] += 1
                    front = parent[front]


@compiled
def _permute_entries(
    column_starts: np.ndarray,
    rows: np.ndarray,
    rank: np.ndarray,
    starts: np.ndarray,
    new_rows: np.ndarray,
    sources: np.ndarray,
) -> None:
    """Sort the entries by their column in the lower triangle of PAP′."""
    for column in range(len(rank)):
        for entry in range(column_starts[column], column_starts[column + 1]):
            starts[min(rank[column], rank[rows[entry]]) + 2] += 1
    for column in range(len(rank)):
        starts[column + 2] += starts[column + 1]
    for column in range(len(rank)):
        for entry in range(column_starts[column], column_starts[column + 1]):
            one, other = rank[column], rank[rows[entry]]
            slot = starts[min(one, other) + 1]
            starts[min(one, other) + 1] = slot + 1
            new_rows[slot], sources[slot] = max(one, other), entry


@compiled
def _find_places(
    tree: FrontTree,
    row_starts: np.ndarray,
    rows: np.ndarray,
    siblings: np.ndarray,
    places: np.ndarray,
    entry_starts: np.ndarray,
    entry_rows: np.ndarray,
    place_of: np.ndarray,
) -> None:
    """Turn the rows of each front's entries, and of its children's borders, into its own rows."""
    _, first, pivots, border, parent, _ = tree
    sibling = 0
    for front in range(len(first)):
        for each in range(pivots[front]):
            place_of[first[front] + each] = each
        for each in range(border[front]):
            place_of[rows[row_starts[front] + each]] = pivots[front] + each
        for entry in range(entry_starts[first[front]], entry_starts[first[front] + pivots[front]]):
            entry_rows[entry] = place_of[entry_rows[entry]]
        while sibling < len(siblings) and parent[siblings[sibling]] == front:
            child = siblings[sibling]
            for each in range(row_starts[child], row_starts[child] + border[child]):
                places[each] = place_of[rows[each]]
            sibling += 1
