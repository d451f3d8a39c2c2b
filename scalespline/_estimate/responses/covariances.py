"""The covariances across the responses, as functions of one vector that a search can move.

Each subspace has a variance for each response, and so has the noise, which comes last. The
subspaces of one term share their correlations.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from scalespline._basis.basis import Basis

NOISE = "noise"
_INDEPENDENT = 1e-6  # the share of each variance that is its own, so that a precision exists
_STEP = 1e-20  # imaginary, so that a derivative suffers no cancellation
_DIFFERENCE = 1e-5


def _correlations(angles: np.ndarray, count: int) -> np.ndarray:
    """L·L', where the rows of the triangle L are (sinh(angles), 1, 0, ...) at unit length.

    For two responses the angle is Fisher's z. Leading axes of `angles` are kept.
    """
    factor = np.zeros((*angles.shape[:-1], count, count), angles.dtype) + np.eye(count)
    factor[..., *np.tril_indices(count, -1)] = np.sinh(angles)
    factor /= np.sqrt((factor * factor).sum(axis=-1, keepdims=True))
    return (1 - _INDEPENDENT) * factor @ factor.swapaxes(-1, -2) + _INDEPENDENT * np.eye(count)


def _covariance(own: np.ndarray, count: int) -> np.ndarray:
    spreads = np.exp(own[..., :count] / 2)
    return _correlations(own[..., count:], count) * spreads[..., None] * spreads[..., None, :]


@dataclass(frozen=True)
class Covariances:
    """Of `count` responses. `terms` numbers the term of each subspace, and last the noise.

    The vector lists every log variance, by subspace and then by response, and then the angles.
    """

    count: int
    terms: tuple[int, ...]

    @classmethod
    def of(cls, basis: Basis, count: int) -> Self:
        labels = [*(block.term for block in basis.penalised_blocks), NOISE]
        distinct = list(dict.fromkeys(labels))
        return cls(count, tuple(map(distinct.index, labels)))

    @property
    def variances(self) -> int:
        return len(self.terms) * self.count

    @property
    def _pairs(self) -> int:
        return self.count * (self.count - 1) // 2

    @property
    def size(self) -> int:
        return self.variances + len(set(self.terms)) * self._pairs

    @property
    def each_response(self) -> int:
        """How many of the parameters concern any one response."""
        return len(self.terms) + len(set(self.terms)) * (self.count - 1)

    def places(self, subspace: int) -> np.ndarray:
        """Of the parameters that its covariance depends on."""
        first = self.variances + self.terms[subspace] * self._pairs
        return np.r_[subspace * self.count + np.arange(self.count), first + np.arange(self._pairs)]

    def at(self, x: np.ndarray) -> np.ndarray:
        """(subspaces + 1, R, R)."""
        return _covariance(
            np.array([x[self.places(j)] for j in range(len(self.terms))]), self.count
        )

    def slopes(self, x: np.ndarray, subspace: int) -> np.ndarray:
        """Its covariance's derivative by each of the parameters at its `places`."""
        own = x[self.places(subspace)]
        return _covariance(own + 1j * _STEP * np.eye(len(own)), self.count).imag / _STEP

    def bending(self, x: np.ndarray, subspace: int, gradient: np.ndarray) -> np.ndarray:
        """What the curve of that map adds to a Hessian, given the gradient in the covariance.

        Only its positive part is kept. Without it, steps overshoot near a singular covariance.
        """
        own = x[self.places(subspace)]
        unit = np.eye(len(own))
        moved = own + 1j * _STEP * unit + _DIFFERENCE * np.array([unit, -unit])[:, :, None]
        up, down = np.tensordot(_covariance(moved, self.count).imag / _STEP, gradient)
        values, vectors = np.linalg.eigh((up - down + up.T - down.T) / (4 * _DIFFERENCE))
        return (vectors * np.maximum(values, 0)) @ vectors.T
