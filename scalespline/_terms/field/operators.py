"""Arithmetic with the difference operators of one mesh, which share a pattern."""

from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np
from scipy import sparse

from scalespline._cholesky import Analysis, Factor, analyse, factorise
from scalespline._terms.field.mesh_loops import add_product


def _parts(data: np.ndarray, pattern: sparse.csr_array) -> tuple[np.ndarray, ...]:
    return data, pattern.indices, pattern.indptr


class Operators:
    """A symmetric operator is given by its values at the entries of `pattern`.

    The rows of `terms` are those of −∂²/∂x², −∂²/∂y² and −2·∂²/∂x∂y. `wider(k)` gives a pattern
    that holds the product of any k operators. Where nodes have unequal `areas`, the operators act
    on coefficients that are multiplied by the roots of those.
    """

    def __init__(
        self,
        pattern: sparse.csr_array,
        terms: np.ndarray,
        positions: np.ndarray,
        wider: Callable[[int], sparse.csr_array],
        areas: np.ndarray | None = None,
    ) -> None:
        self.areas = areas
        self.pattern, self.terms, self._positions, self._wider = pattern, terms, positions, wider
        rows = np.repeat(np.arange(pattern.shape[0], dtype=np.int32), np.diff(pattern.indptr))
        self.identity = 1.0 * (pattern.indices == rows)
        self._triangle = np.flatnonzero(pattern.indices >= rows)
        self._patterns = {1: pattern}

    def _pattern_of(self, count: int) -> sparse.csr_array:
        if count not in self._patterns:
            self._patterns[count] = self._wider(count)
        return self._patterns[count]

    def sum_of_products(self, products: Sequence[Sequence[np.ndarray]]) -> sparse.csr_array:
        """Each product has the same number of operators, two or more."""
        pattern = self._pattern_of(len(products[0]))
        total = np.zeros(pattern.nnz)
        for first, *others in products:
            right = _parts(first, self.pattern)
            for count, operator in enumerate(others, 2):
                target = self._pattern_of(count)
                out = _parts(total if target is pattern else np.zeros(target.nnz), target)
                add_product(_parts(operator, self.pattern), right, out)  # type: ignore[arg-type]
                right = out
        return sparse.csr_array((total, pattern.indices, pattern.indptr), shape=pattern.shape)

    @cached_property
    def _analysis(self) -> Analysis:
        rows, shape = self.pattern.indices[self._triangle], self.pattern.shape
        starts = np.searchsorted(self._triangle, self.pattern.indptr).astype(rows.dtype)
        return analyse(sparse.csc_array((np.ones(len(rows)), rows, starts), shape), self._positions)

    def factor(self, operator: np.ndarray) -> Factor:
        return factorise(self._analysis, operator[self._triangle])

    def inverse(self, factor: Factor) -> np.ndarray:
        """Values whose inner product with an operator is the trace of its product with K⁻¹."""
        values = np.zeros(self.pattern.nnz)
        values[self._triangle] = factor.selected_inverse() * (2 - self.identity[self._triangle])
        return values
