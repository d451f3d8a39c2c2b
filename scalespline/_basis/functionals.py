"""Linear functionals of a fit: weighted sums of rows of the model matrix.

A total, an average over an area and a difference are all L = W·X for a sparse matrix W, with one
row for each functional and one column for each point. L is a `ModelMatrix` like any other, so
`times` gives the functionals' values and `Uncertainty.variances` their variances.
"""

from typing import Any

import numpy as np
from scipy import sparse

from scalespline._basis.basis import Basis, batches
from scalespline._basis.blocks import Inputs
from scalespline._basis.model_matrix import ModelMatrix


def group_weights(groups: np.ndarray, weights: np.ndarray, count: int) -> sparse.csc_array:
    """W for sums by group: point i has `weights`[i] in the functional `groups`[i]."""
    n = len(groups)
    return sparse.csc_array((weights, groups, np.arange(n + 1)), shape=(count, n))


def functionals(basis: Basis, inputs: Inputs, weights: Any) -> ModelMatrix:
    """W·X, where X is the model matrix at `inputs`. X is never held whole."""
    weights = sparse.csc_array(weights)
    count, n = weights.shape
    dense, others = np.zeros((count, basis.width)), sparse.csr_array((count, basis.sparse_width))
    for rows, part, size in batches(inputs, n, basis.row_width):
        matrix, own = basis.matrix(part, size), weights[:, rows].tocsr()
        used = np.flatnonzero(np.diff(own.indptr))
        dense[used] += own[used] @ matrix.dense
        others = others + own @ matrix.sparse
    others.sort_indices()
    return ModelMatrix(dense, others)
