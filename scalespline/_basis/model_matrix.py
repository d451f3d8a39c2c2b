"""Some rows of a model matrix."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse


@dataclass(frozen=True)
class ModelMatrix:
    """X = [dense, sparse]. A vector of coefficients lists the dense ones first."""

    dense: np.ndarray
    sparse: sparse.csr_array

    def rows(self, chosen: np.ndarray) -> "ModelMatrix":
        return ModelMatrix(self.dense[chosen], self.sparse[chosen])

    def times(self, coefficients: np.ndarray) -> np.ndarray:
        p = self.dense.shape[1]
        product = self.dense @ coefficients[:p]
        return product + self.sparse @ coefficients[p:] if len(coefficients) > p else product

    @cached_property
    def _transposed(self) -> sparse.csc_array:
        """A view, which costs a sampler more to make than to multiply by."""
        return self.sparse.T

    def transposed_times(self, values: np.ndarray) -> np.ndarray:
        product = values @ self.dense
        if not self.sparse.shape[1]:
            return product
        return np.concatenate([product, self._transposed @ values])

    def toarray(self) -> np.ndarray:
        return np.hstack([self.dense, self.sparse.toarray()])
