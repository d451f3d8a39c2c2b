"""Compiled loops over sparse arrays.

A pattern is the lower triangle of a symmetric matrix by columns, as `starts` and sorted `rows`.
Other arrays come by rows, as the three parts that `parts_of` gives.
"""

from typing import Any

import numpy as np

from scalespline._compiled import compiled, first_at_least


def parts_of(matrix: Any) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Of a CSR or CSC array, in the one set of types that the loops are compiled for."""
    kinds = ((matrix.indptr, np.int64), (matrix.indices, np.int32), (matrix.data, np.float64))
    starts, indices, data = (np.require(each, kind, ["C", "W"]) for each, kind in kinds)
    return starts, indices, data


@compiled
def add_transposed_product(
    starts: np.ndarray,
    indices: np.ndarray,
    data: np.ndarray,
    dense: np.ndarray,
    out: np.ndarray,
) -> None:
    """out += Z'·dense."""
    for i in range(len(starts) - 1):
        source = dense[i]
        for entry in range(starts[i], starts[i + 1]):
            target, value = out[indices[entry]], data[entry]
            for k in range(len(source)):
                target[k] += value * source[k]


@compiled
def places_in_pattern(
    starts: np.ndarray, rows: np.ndarray, own_starts: np.ndarray, indices: np.ndarray, first: int
) -> np.ndarray:
    """Where each entry of a symmetric diagonal block lies, which begins at column `first`.

    Entries of the other triangle get −1, and those that the pattern lacks get −2.
    """
    places, known = np.empty(len(indices), np.int64), np.full(len(starts) - 1, -1, np.int64)
    for j in range(len(own_starts) - 1):
        low = starts[first + j]
        for place in range(low, starts[first + j + 1]):
            known[rows[place]] = place
        for entry in range(own_starts[j], own_starts[j + 1]):
            place = known[first + indices[entry]]
            places[entry] = -1 if indices[entry] < j else place if place >= low else -2
    return places


@compiled
def add_at_places(places: np.ndarray, data: np.ndarray, values: np.ndarray) -> None:
    for entry in range(len(places)):
        if places[entry] >= 0:
            values[places[entry]] += data[entry]


@compiled
def inner_at_places(places: np.ndarray, data: np.ndarray, values: np.ndarray) -> float:
    total = 0.0
    for entry in range(len(places)):
        if places[entry] >= 0:
            total += values[places[entry]] * data[entry]
    return total


@compiled
def place_of_pair(starts: np.ndarray, rows: np.ndarray, a: int, b: int) -> int:
    row, column = max(a, b), min(a, b)
    end = starts[column + 1]
    place = first_at_least(rows, starts[column], end, row)
    return place if place < end and rows[place] == row else -1


@compiled
def quadratic_forms(
    starts: np.ndarray,
    rows: np.ndarray,
    values: np.ndarray,
    own_starts: np.ndarray,
    indices: np.ndarray,
    data: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """z'Sz over the entries of S on the pattern, and how many of each row's pairs it lacks.

    Rows that follow one another often have the same columns, and then share the look-ups.
    """
    n = len(own_starts) - 1
    forms, lacking = np.zeros(n), np.zeros(n, np.int64)
    widest = 0
    for i in range(n):
        widest = max(widest, own_starts[i + 1] - own_starts[i])
    block = np.empty((widest, widest))
    for i in range(n):
        first, count = own_starts[i], own_starts[i + 1] - own_starts[i]
        same = i > 0 and count == first - own_starts[i - 1]
        for a in range(count):
            same = same and indices[first + a] == indices[first - count + a]
        if same:
            lacking[i] = lacking[i - 1]
        else:
            for a in range(count):
                for b in range(a + 1):
                    place = place_of_pair(starts, rows, indices[first + a], indices[first + b])
                    lacking[i] += place < 0
                    block[a, b] = 0.0 if place < 0 else values[place] * (1 if a == b else 2)
        z, total = data[first : first + count], 0.0
        for a in range(count):
            inner, line = 0.0, block[a]
            for b in range(a + 1):
                inner += line[b] * z[b]
            total += inner * z[a]
        forms[i] = total
    return forms, lacking


@compiled
def lacking_pairs(
    starts: np.ndarray,
    rows: np.ndarray,
    own_starts: np.ndarray,
    indices: np.ndarray,
    lacking: np.ndarray,
) -> np.ndarray:
    """The pairs that `quadratic_forms` left out, row by row, as places among the entries."""
    pairs, found = np.empty((2, lacking.sum()), np.int64), 0
    for i in range(len(lacking)):
        if lacking[i] == 0:
            continue
        for a in range(own_starts[i], own_starts[i + 1]):
            for b in range(own_starts[i], a):
                if place_of_pair(starts, rows, indices[a], indices[b]) < 0:
                    pairs[0, found], pairs[1, found] = a, b
                    found += 1
    return pairs
