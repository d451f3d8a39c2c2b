"""The coefficients of a joint model, in which every column has a copy for each of R responses.

Coefficient i of response r has the place i·R + r, so a prior precision Q becomes Q ⊗ K, where K is
the precision across the responses.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar, Self

import numpy as np
from scipy import linalg, sparse

from scalespline._basis.blocks import SparseBlock
from scalespline._covariance.conditional import Conditional, SparsePrecision
from scalespline._covariance.uncertainty import SparseUncertainty, Uncertainty


def _copied(matrix: Any, across: np.ndarray) -> sparse.csr_array:
    """matrix ⊗ across, with every entry of `across` stored."""
    own = sparse.csr_array(matrix)
    entries = own.data[:, None, None] * across, own.indices, own.indptr
    return sparse.bsr_array(entries, shape=tuple(np.multiply(own.shape, len(across)))).tocsr()


@dataclass(frozen=True)
class CopiedBlock:
    """A solver's `Penalty` for the copies of a sparse subspace. It has no parameters of its own."""

    block: SparseBlock
    across: np.ndarray

    free: ClassVar[list[Any]] = []
    dependence: ClassVar[tuple[float, ...]] = ()

    @property
    def label(self) -> str:
        return self.block.label

    @property
    def width(self) -> int:
        return self.block.width * len(self.across)

    @property
    def structure(self) -> tuple[Any, ...]:
        return *self.block.structure, len(self.across)

    @property
    def precision(self) -> sparse.csr_array:
        return _copied(self.block.precision, self.across)

    @property
    def log_determinant(self) -> float:
        across = float(np.linalg.slogdet(self.across)[1])
        return len(self.across) * self.block.log_determinant + self.block.width * across

    def release(self) -> None:
        self.block.release()

    def pattern(self) -> sparse.csr_array:
        return _copied(self.block.pattern(), np.ones_like(self.across))

    def pairs_with(self, other: Self) -> sparse.csr_array | None:
        pairs = self.block.pairs_with(other.block)
        return None if pairs is None else _copied(pairs, np.ones_like(self.across))

    def positions(self) -> np.ndarray | None:
        own = self.block.positions()
        return None if own is None else own.repeat(len(self.across), axis=0)


@dataclass(frozen=True)
class OneCopy(Conditional):
    """Of one `response`'s sparse coefficients, given its own dense ones.

    It is their part of the `whole`, which is given every response's dense coefficients, plus
    `root`·`root`' for what the other responses' add.
    """

    kind: ClassVar[str] = "one_copy"

    whole: Conditional
    response: int
    count: int
    root: np.ndarray

    def _placed(self, rows: sparse.csr_array) -> sparse.csr_array:
        entries = rows.data, rows.indices * self.count + self.response, rows.indptr
        return sparse.csr_array(entries, shape=(rows.shape[0], rows.shape[1] * self.count))

    def _added(self, rows: sparse.csr_array) -> np.ndarray:
        return ((rows @ self.root) ** 2).sum(axis=1)

    def variances(self, rows: sparse.csr_array) -> np.ndarray:
        return self.whole.variances(self._placed(rows)) + self._added(rows)

    def summed_variances(self, rows: sparse.csr_array) -> np.ndarray:
        return self.whole.summed_variances(self._placed(rows)) + self._added(rows)

    def whitened(self, rows: sparse.csr_array) -> np.ndarray:
        return np.vstack([self.whole.whitened(self._placed(rows)), (rows @ self.root).T])

    def sample(self, count: int, generator: np.random.Generator) -> np.ndarray:
        own = self.whole.sample(count, generator)[self.response :: self.count]
        return own + self.root @ generator.standard_normal((self.root.shape[1], count))

    def stored(self) -> dict[str, Any]:
        own = {"response": self.response, "count": self.count, "root": self.root}
        return own | {"whole": self.whole.stored()}

    @classmethod
    def restored(cls, stored: Mapping[str, Any]) -> Self:
        whole = SparsePrecision.restored(stored["whole"])
        return cls(whole, stored["response"], stored["count"], stored["root"])


def one_copy(whole: Uncertainty, r: int, count: int, prior: Mapping[str, float]) -> Uncertainty:
    """The marginal one of a response, as a model of that response alone would hold it."""
    covariance = whole.covariance[r::count, r::count].copy()
    if whole.sparse is None:
        return Uncertainty(covariance, prior)
    # With its own dense coefficients first, a Cholesky factor splits the errors into the part that
    # those explain and an independent rest.
    order = np.argsort(np.arange(len(whole.covariance)) % count != r, stable=True)
    p = len(covariance)
    factor = linalg.cholesky(whole.covariance[np.ix_(order, order)], lower=True)
    loadings = whole.sparse.regression[r::count, order] @ factor
    regression = linalg.solve_triangular(factor[:p, :p], loadings[:, :p].T, trans=1, lower=True).T
    conditional = OneCopy(whole.sparse.conditional, r, count, loadings[:, p:].copy())
    return Uncertainty(covariance, prior, SparseUncertainty.of(regression, conditional, covariance))
