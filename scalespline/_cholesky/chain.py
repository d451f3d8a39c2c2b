"""The Cholesky factor of a block tridiagonal matrix whose off-diagonal blocks are diagonal.

With blocks A_t and links D_t between steps t and t + 1, elimination in order leaves

    S_t = A_t − D_(t−1)·S_(t−1)⁻¹·D_(t−1) = L_t·L_t'.

Only W_t = L_t⁻¹ is kept. Right-hand sides come and go step by step, as (m, r) arrays, so that a
wide one need never be whole in memory.
"""

from collections.abc import Iterable, Iterator, Sequence
from typing import Self

import numpy as np
from scipy.linalg import blas, lapack


def _times(root: np.ndarray, right: np.ndarray, transposed: bool = False) -> np.ndarray:
    """W·right or W'·right."""
    return blas.dtrmm(1.0, root, right.T, side=1, lower=1, trans_a=not transposed).T


class ChainFactor:
    """`roots` are the W_t, and `links` has the diagonals of the D_t as rows."""

    def __init__(self, roots: Sequence[np.ndarray], links: np.ndarray) -> None:
        self.roots, self.links = roots, links
        self._linked = np.r_[links.any(axis=1), False]  # the last serves both ends

    @classmethod
    def of(cls, blocks: Iterable[np.ndarray], links: np.ndarray) -> Self:
        """It overwrites the blocks, and raises LinAlgError unless they are positive definite."""
        roots: list[np.ndarray] = []
        factor = cls(roots, links)
        for t, block in enumerate(blocks):
            lower = block.T
            if factor._linked[t - 1]:
                passed = lapack.dlauum(roots[-1] * links[t - 1], lower=1, overwrite_c=1)[0]
                lower -= passed
            lower, failed = lapack.dpotrf(lower, lower=1, overwrite_a=1)
            if failed or not np.isfinite(lower[-1, -1]):
                raise np.linalg.LinAlgError("The matrix is not positive definite.")
            roots.append(lapack.dtrtri(lower, lower=1, overwrite_c=1)[0])
        return factor

    @property
    def log_determinant(self) -> float:
        return -2 * float(np.log([each.diagonal() for each in self.roots]).sum())

    def whiten(self, right: Iterable[np.ndarray]) -> Iterator[np.ndarray]:
        """L⁻¹·right, from the first step on."""
        last = np.zeros(0)
        for t, each in enumerate(right):
            if self._linked[t - 1]:
                passed = _times(self.roots[t - 1], last, transposed=True)
                passed *= self.links[t - 1, :, None]
                each = np.subtract(each, passed, out=passed)
            yield (last := _times(self.roots[t], each))

    def colour(self, noise: Iterable[np.ndarray]) -> Iterator[np.ndarray]:
        """L⁻ᵀ·noise, from the last step back."""
        waiting, last = list(noise), np.zeros(0)
        for t in reversed(range(len(waiting))):
            each = waiting.pop()
            if self._linked[t]:
                passed = _times(self.roots[t], self.links[t, :, None] * last)
                each = np.subtract(each, passed, out=passed)
            yield (last := _times(self.roots[t], each, transposed=True))

    def solve(self, right: Iterable[np.ndarray]) -> np.ndarray:
        """A⁻¹·right, as one (steps, m, r) array."""
        return np.array(list(self.colour(self.whiten(right))))[::-1]

    def lagged(self, t: int, following: np.ndarray) -> np.ndarray:
        """The block (t, t + 1) of A⁻¹, given its block (t + 1, t + 1)."""
        root = self.roots[t]
        return _times(root, _times(root, -self.links[t, :, None] * following), transposed=True)

    def inverse_blocks(self) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """From the last step back: the block (t, t) of A⁻¹, and the diagonal of (t, t + 1)."""
        last = np.zeros(0)
        for t in reversed(range(len(self.roots))):
            root = self.roots[t]
            own, lagged = _times(root, root, transposed=True), np.zeros(len(root))
            if self._linked[t]:
                gain = own * self.links[t]
                carried = gain @ last
                own += carried @ gain.T
                lagged = -carried.diagonal()
            yield (last := own), lagged
