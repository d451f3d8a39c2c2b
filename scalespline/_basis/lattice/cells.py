"""The compiled loops over rows that the lattice needs.

`within` is a tuple of each row's position in its cell, one array an axis. `powers` is any tuple
as long as the number of powers per axis. Tuple lengths are part of the compiled type, so the
inner loops have fixed bounds and unroll. Arrays as long as the rows are allocated by the caller:
numpy asks for huge pages and numba does not, and page faults would take most of the time.
"""

import numpy as np

from scalespline._compiled import compiled


@compiled
def within_cell(value: float, origin: float, inverse: float) -> float:
    """`count_in_box` and `Lattice.bin` must round the position alike, or a row changes its cell."""
    position = (value - origin) * inverse
    return position - np.floor(position)


@compiled
def place_on_axis(values: np.ndarray, origin: float, inverse: float, within: np.ndarray) -> None:
    for i in range(len(values)):
        within[i] = within_cell(values[i], origin, inverse)


@compiled
def count_in_box(
    axes: tuple,
    origin: np.ndarray,
    inverse: np.ndarray,
    first: np.ndarray,
    sizes: np.ndarray,
    bins: np.ndarray,
) -> np.ndarray:
    """Note each row's flat index in a box of cells, and count the rows of each."""
    counts = np.zeros(int(sizes.prod()), np.uint32)
    for i in range(len(bins)):
        flat = 0.0
        for axis in range(len(axes)):
            cell = np.floor((axes[axis][i] - origin[axis]) * inverse[axis]) - first[axis]
            flat = flat * sizes[axis] + cell
        bins[i] = min(np.uint32(np.int32(flat)), np.uint32(len(counts) - 1))
    for index in bins:
        counts[index] += 1
    return counts


@compiled
def _monomials(within: tuple, powers: tuple, i: int, out: np.ndarray) -> None:
    """Every product of powers of row i's position, the first axis slowest."""
    out[0], filled = 1.0, 1
    for axis in range(len(within) - 1, -1, -1):
        t = within[axis][i]
        for j in range(filled * (len(powers) - 1)):
            out[np.uint64(filled + j)] = out[np.uint64(j)] * t
        filled *= len(powers)


@compiled
def evaluate_polynomials(
    cells: np.ndarray, within: tuple, powers: tuple, coefficients: np.ndarray
) -> np.ndarray:
    """out[row, f] = Σ_q coefficients[cell, f, q] · (monomial q of the row)."""
    span = len(powers)
    out = np.empty((len(cells), coefficients.shape[1]))
    if len(within) == 2 and coefficients.shape[1] == 1:
        # Along a map's row, the cell and t repeat, and so does the polynomial in s.
        along, cell, t = np.empty(span), -1, 0.0
        for i in range(len(cells)):
            if cells[i] != cell or within[-1][i] != t:
                cell, t = cells[i], within[-1][i]
                source = coefficients[np.uint64(cell), 0]
                for a in range(span):
                    inner = 0.0
                    for b in range(span - 1, -1, -1):
                        inner = inner * t + source[a * span + b]
                    along[a] = inner
            s, total = within[0][i], 0.0
            for a in range(span - 1, -1, -1):
                total = total * s + along[a]
            out[i, 0] = total
        return out
    terms = np.empty(coefficients.shape[2])
    for i in range(len(cells)):
        _monomials(within, powers, i, terms)
        for f in range(coefficients.shape[1]):
            source, total = coefficients[cells[i], f], 0.0
            for q in range(len(terms)):
                total += source[q] * terms[q]
            out[i, f] = total
    return out


@compiled
def evaluate_crossed(
    down_cells: np.ndarray,
    down: np.ndarray,
    starts: np.ndarray,
    across: np.ndarray,
    powers: tuple,
    coefficients: np.ndarray,
    out: np.ndarray,
) -> None:
    """out[f, i, j] = Σ_ab coefficients[down_cells[i], c, f, a, b] · down[i]^a · across[j]^b.

    Column j is in cell c from `starts`[c] up to the next start.
    """
    span = len(powers)
    along = np.empty(span)
    for f in range(len(out)):
        for i in range(len(down)):
            row = out[f, i]
            for c in range(len(starts) - 1):
                for b in range(span):
                    inner = 0.0
                    for a in range(span - 1, -1, -1):
                        inner = inner * down[i] + coefficients[down_cells[i], c, f, a, b]
                    along[b] = inner
                for j in range(starts[c], starts[c + 1]):
                    total = 0.0
                    for b in range(span - 1, -1, -1):
                        total = total * across[j] + along[b]
                    row[j] = total


@compiled
def lay_out_bands(
    places: np.ndarray, band: np.ndarray, neighbours: np.ndarray, positions: np.ndarray
) -> None:
    """Node b of a cell is neighbour `band`[a, b] of its node a, at this flat position."""
    width, count = neighbours.shape[1], places.shape[1]
    for cell in range(len(places)):
        for a in range(count):
            node = np.uint64(places[cell, a])
            for b in range(count):
                neighbours[node, np.uint64(band[a, b])] = places[cell, b]
                positions[cell, np.uint64(a * count + b)] = places[cell, a] * width + band[a, b]


@compiled
def filtered(values: np.ndarray, places: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """out[i] = Σ_o weights[o] · values[places[i, o]], for five weights."""
    out = np.empty((len(places), values.shape[1]))
    w0, w1, w2, w3, w4 = weights
    for i in range(len(places)):
        target, n = out[i], places[i]
        v0, v1, v2, v3, v4 = values[n[0]], values[n[1]], values[n[2]], values[n[3]], values[n[4]]
        for j in range(len(target)):
            target[j] = w0 * v0[j] + w1 * v1[j] + w2 * v2[j] + w3 * v3[j] + w4 * v4[j]
    return out


@compiled
def band_products(left: np.ndarray, right: np.ndarray, neighbours: np.ndarray) -> np.ndarray:
    """out[i, o] = left[i] · right[neighbours[i, o]]."""
    out = np.empty(neighbours.shape)
    for i in range(len(left)):
        for o in range(neighbours.shape[1]):
            own, other, total = left[i], right[neighbours[i, o]], 0.0
            for j in range(len(own)):
                total += own[j] * other[j]
            out[i, o] = total
    return out


@compiled
def add_sparse_product(
    weights: np.ndarray, rows: np.ndarray, values: np.ndarray, out: np.ndarray
) -> None:
    """out[rows[i, o]] += weights[i, o] · values[i]: a transposed sparse product."""
    for i in range(len(rows)):
        source = values[i]
        for o in range(rows.shape[1]):
            target, weight = out[rows[i, o]], weights[i, o]
            for j in range(len(source)):
                target[j] += weight * source[j]


@compiled
def banded_product(bands: np.ndarray, neighbours: np.ndarray, values: np.ndarray) -> np.ndarray:
    """out[i] = Σ_o bands[i, o] · values[neighbours[i, o]], seven neighbours to a sweep."""
    out = np.zeros_like(values)
    for i in range(len(bands)):
        target = out[i]
        for o in range(0, bands.shape[1], 7):
            w, n = bands[i, o : o + 7], neighbours[i, o : o + 7]
            w0, w1, w2, w3, w4, w5, w6 = w[0], w[1], w[2], w[3], w[4], w[5], w[6]
            v0, v1, v2, v3 = values[n[0]], values[n[1]], values[n[2]], values[n[3]]
            v4, v5, v6 = values[n[4]], values[n[5]], values[n[6]]
            for j in range(len(target)):
                near = w0 * v0[j] + w1 * v1[j] + w2 * v2[j] + w3 * v3[j]
                target[j] += near + w4 * v4[j] + w5 * v5[j] + w6 * v6[j]
    return out
