"""Compiled loops over the nodes of a mesh.

The nodes come in runs along the lines. A `Lookup` gives each run's first column, the column after
its last, and the place of its first node; and then the first run of each line.
"""

import numpy as np

from scalespline._compiled import compiled, first_at_least

Lookup = tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]


@compiled
def quadratics(t: float) -> tuple[float, float, float]:
    """The B-splines of one axis, at the share `t` of the way across a cell."""
    return (1 - t) * (1 - t) / 2, 0.5 + t * (1 - t), t * t / 2


@compiled
def _write_splines(t: float, degree: int, sharpening: float, out: np.ndarray) -> None:
    a, b, c = (1 - t, t, 0.0) if degree == 1 else quadratics(t)
    out[0], out[1], out[2] = a - sharpening, b + 2 * sharpening, c - sharpening


@compiled
def spline_columns(
    u: np.ndarray, v: np.ndarray, degree: int, lookup: Lookup, sharpening: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The B-splines of the nodes that exist, at positions in cells, as the parts of a CSR array.

    With a `sharpening` of h²/8, quadratics give their coefficients on a lattice of step h instead.
    """
    firsts, afters, places, lines = lookup
    span, width = degree + 1, len(lines) - 1
    data, indices = np.empty(len(u) * span**2), np.empty(len(u) * span**2, np.int32)
    starts, found = np.zeros(len(u) + 1, np.int64), 0
    along, across = np.empty(3), np.empty(3)
    for row in range(len(u)):
        if -span < u[row] < width and -span < v[row] < 2.0**62:
            i, j = int(np.floor(u[row])), int(np.floor(v[row]))
            _write_splines(u[row] - i, degree, sharpening, along)
            _write_splines(v[row] - j, degree, sharpening, across)
            for line in range(max(i, 0), min(i + span, width)):
                run = first_at_least(afters, lines[line], lines[line + 1], j + 1)
                while run < lines[line + 1] and firsts[run] < j + span:
                    for column in range(max(firsts[run], j), min(afters[run], j + span)):
                        indices[found] = places[run] + column - firsts[run]
                        data[found] = along[line - i] * across[column - j]
                        found += 1
                    run += 1
        starts[row + 1] = found
    return data[:found], indices[:found], starts


@compiled
def spline_values(
    u: np.ndarray, v: np.ndarray, lookup: Lookup, coefficients: np.ndarray, out: np.ndarray
) -> None:
    """Add a quadratic surface at positions in cells, without making its columns."""
    firsts, afters, places, lines = lookup
    width = len(lines) - 1
    # While rows stay within the same runs of three lines, those need no search. Where a line
    # is missing, `after` is 0, so that no row passes for being within them.
    known = first = after = 0
    starts = np.zeros(3, np.int64)
    for row in range(len(u)):
        if not (-3 < u[row] < width and -3 < v[row] < 2.0**62):
            continue
        i, j, total = int(u[row] + 3) - 3, int(v[row] + 3) - 3, 0.0
        along, across = quadratics(u[row] - i), quadratics(v[row] - j)
        if i == known and first <= j and j + 3 <= after:
            for a in range(3):
                at = np.uint64(starts[a] + j)
                own = across[0] * coefficients[at] + across[1] * coefficients[at + np.uint64(1)]
                total += along[a] * (own + across[2] * coefficients[at + np.uint64(2)])
        else:
            known, first, after = i, 0, 2**62 if 0 <= i <= width - 3 else 0
            for line in range(max(i, 0), min(i + 3, width)):
                end = lines[line + 1]
                run = first_at_least(afters, lines[line], end, j + 1)
                if run < end:
                    first, after = max(first, firsts[run]), min(after, afters[run])
                    starts[line - i] = places[run] - firsts[run]
                else:
                    after = 0
                while run < end and firsts[run] < j + 3:
                    for column in range(max(firsts[run], j), min(afters[run], j + 3)):
                        own = coefficients[np.uint64(places[run] + column - firsts[run])]
                        total += along[line - i] * across[column - j] * own
                    run += 1
        out[row] += total


@compiled
def spline_totals(u: np.ndarray, v: np.ndarray, values: np.ndarray, out: np.ndarray) -> None:
    """Spread each row of values over the quadratic B-splines of a whole lattice."""
    for row in range(len(u)):
        i, j = int(u[row]), int(v[row])
        along, across = quadratics(u[row] - i), quadratics(v[row] - j)
        for k in range(values.shape[1]):
            for a in range(3):
                for b in range(3):
                    share = along[a] * across[b] * values[row, k]
                    out[np.uint64(i + a), np.uint64(j + b), k] += share


@compiled
def nodes_in_boxes(
    low: np.ndarray, high: np.ndarray, lookup: Lookup
) -> tuple[np.ndarray, np.ndarray]:
    """The nodes within each box of indices, both ends included, as a CSR pattern."""
    firsts, afters, places, lines = lookup
    most = ((high[:, 0] - low[:, 0] + 1) * (high[:, 1] - low[:, 1] + 1)).sum()
    indices, starts, found = np.empty(most, np.int32), np.zeros(len(low) + 1, np.int64), 0
    for box in range(len(low)):
        for line in range(max(low[box, 0], 0), min(high[box, 0] + 1, len(lines) - 1)):
            run = first_at_least(afters, lines[line], lines[line + 1], low[box, 1] + 1)
            while run < lines[line + 1] and firsts[run] <= high[box, 1]:
                for j in range(max(firsts[run], low[box, 1]), min(afters[run], high[box, 1] + 1)):
                    indices[found] = places[run] + j - firsts[run]
                    found += 1
                run += 1
        starts[box + 1] = found
    return indices[:found], starts


@compiled
def node_places(i: np.ndarray, j: np.ndarray, lookup: Lookup) -> np.ndarray:
    """Of the nodes (i, j), or −1 for any that does not exist."""
    firsts, afters, places, lines = lookup
    out = np.full(len(i), -1)
    line = first = after = place = -1
    for k in range(len(i)):
        if i[k] != line or not first <= j[k] < after:
            if not 0 <= i[k] < len(lines) - 1:
                continue
            run = first_at_least(afters, lines[i[k]], lines[i[k] + 1], j[k] + 1)
            if run == lines[i[k] + 1] or firsts[run] > j[k]:
                continue
            line, first, after, place = i[k], firsts[run], afters[run], places[run]
        out[k] = place + j[k] - first
    return out


@compiled
def add_product(
    left: tuple[np.ndarray, np.ndarray, np.ndarray],
    right: tuple[np.ndarray, np.ndarray, np.ndarray],
    out: tuple[np.ndarray, np.ndarray, np.ndarray],
) -> None:
    """out += left·right, for the (data, indices, starts) of square CSR arrays.

    The pattern of `out` holds the product's.
    """
    (left_data, left_indices, left_starts), (right_data, right_indices, right_starts) = left, right
    data, indices, starts = out
    row = np.zeros(len(starts) - 1)
    for i in range(len(row)):
        for entry in range(np.uint64(left_starts[i]), np.uint64(left_starts[i + 1])):
            value, k = left_data[entry], left_indices[entry]
            for other in range(np.uint64(right_starts[k]), np.uint64(right_starts[k + 1])):
                row[np.uint32(right_indices[other])] += value * right_data[other]
        for entry in range(np.uint64(starts[i]), np.uint64(starts[i + 1])):
            column = np.uint32(indices[entry])
            data[entry] += row[column]
            row[column] = 0
