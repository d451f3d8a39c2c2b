"""Some rows of a model matrix."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse


@dataclass(frozen=True)
class ModelMatrix:
    """X = [dense, sparse]. A vector of coefficients lists the dense ones first."""

    dense: np.ndarray
    sparse: sparse.csr_array

    def times(self, coefficients: np.ndarray) -> np.ndarray:
        p = self.dense.shape[1]
        product = self.dense @ coefficients[:p]
        return product + self.sparse @ coefficients[p:] if len(coefficients) > p else product

    def transposed_times(self, values: np.ndarray) -> np.ndarray:
        product = values @ self.dense
        return np.r_[product, values @ self.sparse] if self.sparse.shape[1] else product

    def toarray(self) -> np.ndarray:
        return np.hstack([self.dense, self.sparse.toarray()])
