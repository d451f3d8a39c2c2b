"""Compiled loops over the nodes of a mesh.

A node (i, j) has the key i·height + j. `keys` is sorted, and `lines[i]` is the place of the first
node of line i.
"""

import numpy as np

from scalespline._compiled import compiled, first_at_least


@compiled
def _place_in_line(keys: np.ndarray, low: int, high: int, key: int) -> int:
    if low < high and keys[high - 1] - keys[low] == high - 1 - low:  # a line without gaps
        return min(max(low + key - keys[low], low), high)
    return first_at_least(keys, low, high, key)


@compiled
def cell_splines(t: float, degree: int, sharpening: float, out: np.ndarray) -> None:
    """Write the B-splines of one axis, at the share `t` of the way across a cell."""
    if degree == 1:
        out[0], out[1] = 1 - t, t
    else:
        out[0], out[1], out[2] = (1 - t) ** 2 / 2, 0.5 + t * (1 - t), t * t / 2
        out[0], out[1], out[2] = out[0] - sharpening, out[1] + 2 * sharpening, out[2] - sharpening


@compiled
def spline_columns(
    u: np.ndarray,
    v: np.ndarray,
    degree: int,
    keys: np.ndarray,
    lines: np.ndarray,
    height: int,
    sharpening: float,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The B-splines of the nodes that exist, at positions in cells, as the parts of a CSR array.

    With a `sharpening` of h²/8, quadratics give their coefficients on a lattice of step h instead.
    """
    span, width = degree + 1, len(lines) - 1
    data, indices = np.empty(len(u) * span**2), np.empty(len(u) * span**2, np.int32)
    starts, found = np.zeros(len(u) + 1, np.int64), 0
    along, across = np.empty(3), np.empty(3)
    for row in range(len(u)):
        if -span < u[row] < width and -span < v[row] < height:
            i, j = int(np.floor(u[row])), int(np.floor(v[row]))
            cell_splines(u[row] - i, degree, sharpening, along)
            cell_splines(v[row] - j, degree, sharpening, across)
            for line in range(max(i, 0), min(i + span, width)):
                first, end = line * height + j, lines[line + 1]
                place = _place_in_line(keys, lines[line], end, first)
                while place < end and keys[place] < first + span:
                    indices[found] = place
                    data[found] = along[line - i] * across[keys[place] - first]
                    found, place = found + 1, place + 1
        starts[row + 1] = found
    return data[:found], indices[:found], starts


@compiled
def nodes_in_boxes(
    low: np.ndarray, high: np.ndarray, keys: np.ndarray, lines: np.ndarray, height: int
) -> tuple[np.ndarray, np.ndarray]:
    """The nodes within each box of indices, both ends included, as a CSR pattern."""
    most = ((high[:, 0] - low[:, 0] + 1) * (high[:, 1] - low[:, 1] + 1)).sum()
    indices, starts, found = np.empty(most, np.int32), np.zeros(len(low) + 1, np.int64), 0
    for box in range(len(low)):
        for line in range(max(low[box, 0], 0), min(high[box, 0] + 1, len(lines) - 1)):
            end = lines[line + 1]
            place = _place_in_line(keys, lines[line], end, line * height + low[box, 1])
            while place < end and keys[place] <= line * height + high[box, 1]:
                indices[found] = place
                found, place = found + 1, place + 1
        starts[box + 1] = found
    return indices[:found], starts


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


@compiled
def apply_stencil(
    stencil: np.ndarray, values: np.ndarray, keys: np.ndarray, lines: np.ndarray, height: int
) -> np.ndarray:
    """A 3 × 3 operator times each column of `values`, which are zero beyond the kept nodes."""
    out = np.zeros(values.shape)
    for i in range(len(lines) - 1):
        for line in range(max(i - 1, 0), min(i + 2, len(lines) - 1)):
            place, end = lines[line], lines[line + 1]
            for node in range(lines[i], lines[i + 1]):
                first = keys[node] + (line - i) * height - 1
                while place < end and keys[place] < first:
                    place += 1
                for other in range(place, min(place + 3, end)):
                    if keys[other] < first + 3:
                        weight = stencil[line - i + 1, keys[other] - first]
                        for k in range(values.shape[1]):
                            out[node, k] += weight * values[other, k]
    return out
