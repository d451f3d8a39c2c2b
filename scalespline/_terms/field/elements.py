"""Difference operators on any graph, summed from the energies of small elements."""

import functools
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from scalespline._terms.field.operators import Operators


@dataclass(frozen=True)
class Elements:
    """Squares or triangles, whose `corners` are nodes, or −1 where a node is not kept.

    `energies` holds each one's matrices for the three terms of `Operators`, in the shape
    (3, elements, corners, corners). All the corners' supports meet in its row of `boxes`.
    `areas` are the nodes' own, in cells.
    """

    corners: np.ndarray
    energies: np.ndarray
    boxes: np.ndarray
    areas: np.ndarray


def _power(pattern: sparse.csr_array, count: int) -> sparse.csr_array:
    product = functools.reduce(lambda a, b: a @ b, [pattern] * count)
    product.sort_indices()
    return product


def assembled(
    corners: np.ndarray, energies: np.ndarray, areas: np.ndarray, positions: np.ndarray, free: bool
) -> Operators:
    """M^(−1/2)·K·M^(−1/2), for the summed energies K and the areas M.

    With `free` edges, an element that lacks a corner is left out. Otherwise that corner is zero.
    """
    size, present = len(areas), corners >= 0
    if free:
        present = present & present.all(axis=1, keepdims=True)
    used = present[:, :, None] & present[:, None, :]
    pairs = (corners[:, :, None].astype(np.int64) * size + corners[:, None, :])[used]
    keys, entries = np.unique(np.r_[np.arange(size) * (size + 1), pairs], return_inverse=True)
    terms = np.array([np.bincount(entries[size:], each[used], len(keys)) for each in energies])
    # A node that is left with no element is held near zero, as if its neighbours were.
    alone = np.bincount(corners[present], minlength=size) == 0
    terms[:2, entries[:size][alone]] = 2.0
    rows, columns = np.divmod(keys, size)
    terms = terms / np.sqrt(areas[rows] * areas[columns])
    starts = np.searchsorted(rows, np.arange(size + 1)).astype(np.int32)
    pattern = sparse.csr_array((np.ones(len(keys)), columns.astype(np.int32), starts), (size, size))
    return Operators(pattern, terms, positions, functools.partial(_power, pattern), areas)
