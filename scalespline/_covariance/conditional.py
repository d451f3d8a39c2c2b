"""The covariance C of the sparse coefficients, given the dense ones."""

import threading
from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar, Self

import numpy as np
from scipy import sparse

from scalespline._basis.sparse_loops import lacking_pairs, parts_of, quadratic_forms
from scalespline._cholesky import ChainFactor, Factor, analyse, factorise
from scalespline._cluster.blas import single_threaded_blas

_SOLVED_VALUES = 2**23  # in one batch of right-hand sides


class Conditional(ABC):
    kind: ClassVar[str]

    @abstractmethod
    def variances(self, rows: sparse.csr_array) -> np.ndarray:
        """z'Cz for each row z."""

    def summed_variances(self, rows: sparse.csr_array) -> np.ndarray:
        """The same for sums of many rows, which have too many pairs of entries to look up."""
        return self.variances(rows)

    @abstractmethod
    def whitened(self, rows: sparse.csr_array) -> np.ndarray:
        """R, with a column for each row z, such that R'R = zCz'."""

    @abstractmethod
    def sample(self, count: int, generator: np.random.Generator) -> np.ndarray:
        """(m, count) draws with mean zero."""

    def settle(self) -> None:  # noqa: B027
        """At the end of a fit: bring home whatever a cluster holds."""

    @abstractmethod
    def stored(self) -> dict[str, Any]: ...

    @classmethod
    @abstractmethod
    def restored(cls, stored: Mapping[str, Any]) -> Self: ...


class SparsePrecision(Conditional):
    """C = diag(`scale`)·A⁻¹·diag(`scale`), where `lower` is the lower triangle of A.

    A⁻¹ on that pattern serves nearly all rows. It and the factor are found on first use.
    """

    kind = "precision"

    def __init__(
        self,
        lower: sparse.csc_array,
        scale: np.ndarray,
        order: np.ndarray,
        inverse: np.ndarray | None = None,
    ) -> None:
        self.lower, self.scale, self.order, self._inverse = lower, scale, order, inverse
        self._factor: Factor | None = None
        self._lock = threading.RLock()

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.lower, self.scale, self.order, self._inverse)

    @property
    def factor(self) -> Factor:
        with self._lock:
            if self._factor is None:
                self._factor = factorise(analyse(self.lower, order=self.order), self.lower.data)
            return self._factor

    @property
    def inverse(self) -> np.ndarray:
        """A⁻¹ at the entries of `lower`."""
        with self._lock:
            if self._inverse is None:
                self._inverse, self._factor = self.factor.selected_inverse(), None
            return self._inverse

    def variances(self, rows: sparse.csr_array) -> np.ndarray:
        pattern, (starts, indices, data) = parts_of(self.lower)[:2], parts_of(rows)
        data = data * self.scale[indices]
        forms, lacking = quadratic_forms(*pattern, self.inverse, starts, indices, data)
        if lacking.any():
            a, b = lacking_pairs(*pattern, starts, indices, lacking)
            products = 2 * data[a] * data[b] * self._entries(indices[a], indices[b])
            forms += np.bincount(np.repeat(np.arange(len(forms)), lacking), products, len(forms))
        return forms

    def summed_variances(self, rows: sparse.csr_array) -> np.ndarray:
        forms, used = np.zeros(rows.shape[0]), np.flatnonzero(np.diff(rows.indptr))
        batch = max(_SOLVED_VALUES // len(self.scale), 1)
        for start in range(0, len(used), batch):
            white = self.whitened(rows[chosen := used[start : start + batch]])
            forms[chosen] = np.einsum("ij,ij->j", white, white)
        return forms

    def whitened(self, rows: sparse.csr_array) -> np.ndarray:
        return self.factor.whiten((rows * self.scale).T.toarray(order="C"))

    def times(self, values: np.ndarray) -> np.ndarray:
        """C·values."""
        return self.scale * self.factor.solve((self.scale * values)[:, None])[:, 0]

    def between(self, rows: sparse.csr_array, pairs: sparse.csr_array) -> sparse.csr_array:
        """rows·C·rows' at some pairs of rows, whose entries must all pair within the pattern."""
        lower = sparse.csc_array(
            (self.inverse, self.lower.indices, self.lower.indptr), self.lower.shape
        )
        scaled = sparse.csr_array(rows * self.scale)
        whole = sparse.csr_array(lower + sparse.tril(lower, -1).T)
        return sparse.csr_array((scaled @ whole @ scaled.T).multiply(pairs != 0))

    def _entries(self, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        """Of A⁻¹ off the pattern, from a solve for each of as few columns as will do."""
        size = len(self.scale)
        uses = np.bincount(np.r_[a, b], minlength=size)
        swapped = uses[a] > uses[b]
        rows, columns = np.where(swapped, b, a), np.where(swapped, a, b)
        distinct, which = np.unique(columns, return_inverse=True)
        entries, batch = np.empty(len(a)), max(_SOLVED_VALUES // size, 1)
        for start in range(0, len(distinct), batch):
            chosen = distinct[start : start + batch]
            units = np.zeros((size, len(chosen)))
            units[chosen, np.arange(len(chosen))] = 1
            here = np.flatnonzero((which >= start) & (which < start + batch))
            entries[here] = self.factor.solve(units)[rows[here], which[here] - start]
        return entries

    def sample(self, count: int, generator: np.random.Generator) -> np.ndarray:
        # Noise is dealt by coefficient, so that a draw does not depend on how fronts are merged.
        noise = generator.standard_normal((len(self.scale), count))
        return self.scale[:, None] * self.factor.colour(noise[self.factor.analysis.order])

    def stored(self) -> dict[str, Any]:
        starts, rows, values = parts_of(self.lower)
        parts = {"starts": starts, "rows": rows, "values": values}
        return parts | {"scale": self.scale, "order": self.order}

    @classmethod
    def restored(cls, stored: Mapping[str, Any]) -> Self:
        entries, size = (stored["values"], stored["rows"], stored["starts"]), len(stored["scale"])
        lower = sparse.csc_array(entries, shape=(size, size))
        lower.check_format(full_check=True)  # the compiled loops trust its indices
        return cls(lower, stored["scale"], stored["order"])


class ChainPrecision(Conditional):
    """C is the inverse of a block tridiagonal matrix, with each step's columns times `scale`.

    `places` says where each step's columns lie. The diagonal blocks are found on first use.
    """

    kind = "chain"

    def __init__(self, factor: ChainFactor, scale: np.ndarray, places: np.ndarray) -> None:
        self.factor, self.scale, self.places = factor, scale, places
        self._steps, self._slots = np.divmod(np.argsort(places, axis=None), places.shape[1])
        self._blocks: list[np.ndarray] = []
        self._lock = threading.Lock()

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.factor, self.scale, self.places)

    def among(self, places: np.ndarray) -> np.ndarray:
        """C for some coefficients of one step, or of two in a row."""
        with self._lock:
            self._blocks = self._blocks or [own for own, _ in self.factor.inverse_blocks()][::-1]
        steps, slots = self._steps[places], self._slots[places]
        first = int(steps.min(initial=len(self.places) - 1))
        whole = self._blocks[first]
        if (steps > first).any():
            lagged = self.factor.lagged(first, following := self._blocks[first + 1])
            whole = np.block([[whole, lagged], [lagged.T, following]])
        at, scale = (steps - first) * len(self.scale) + slots, self.scale[slots]
        return whole[at].take(at, axis=1) * scale * scale[:, None]

    @single_threaded_blas()  # the blocks are too small to share among threads
    def variances(self, rows: sparse.csr_array) -> np.ndarray:
        out, filled = np.zeros(rows.shape[0]), np.flatnonzero(np.diff(rows.indptr))
        steps, starts = self._steps[rows.indices], rows.indptr[filled]
        first = np.minimum.reduceat(steps, starts)
        local = np.maximum.reduceat(steps, starts) - first <= 1
        for step in np.unique(first[local]):
            part = rows[chosen := filled[local & (first == step)]]
            values = part[:, places := np.unique(part.indices)].toarray()
            out[chosen] = np.einsum("ij,ij->i", values @ self.among(places), values)
        spread, batch = filled[~local], max(_SOLVED_VALUES // self.places.size, 1)
        for chosen in np.split(spread, range(batch, len(spread), batch)) if len(spread) else ():
            right = rows[chosen].toarray().T[self.places] * self.scale[:, None]
            out[chosen] = sum((each**2).sum(axis=0) for each in self.factor.whiten(right))
        return out

    def whitened(self, rows: sparse.csr_array) -> np.ndarray:
        right = rows.toarray().T[self.places] * self.scale[:, None]
        return np.vstack(list(self.factor.whiten(right)))

    @single_threaded_blas()
    def sample(self, count: int, generator: np.random.Generator) -> np.ndarray:
        draws = generator.standard_normal((self.places.size, count))
        coloured = self.factor.colour(draws[each] for each in self.places) if count else ()
        for places, each in zip(self.places[::-1], coloured, strict=False):
            draws[places] = self.scale[:, None] * each
        return draws

    def stored(self) -> dict[str, Any]:
        factor = {"roots": np.array(self.factor.roots), "links": self.factor.links}
        return factor | {"scale": self.scale, "places": self.places}

    @classmethod
    def restored(cls, stored: Mapping[str, Any]) -> Self:
        roots = [np.asfortranarray(each) for each in stored["roots"]]
        return cls(ChainFactor(roots, stored["links"]), stored["scale"], stored["places"])


@dataclass(frozen=True)
class Sampled(Conditional):
    """C = R·R', where the columns of `root` come from draws."""

    kind: ClassVar[str] = "sampled"

    root: np.ndarray

    def variances(self, rows: sparse.csr_array) -> np.ndarray:
        return ((rows @ self.root) ** 2).sum(axis=1)

    def whitened(self, rows: sparse.csr_array) -> np.ndarray:
        return (rows @ self.root).T

    def sample(self, count: int, generator: np.random.Generator) -> np.ndarray:
        return self.root @ generator.standard_normal((self.root.shape[1], count))

    def stored(self) -> dict[str, Any]:
        return {"root": self.root}

    @classmethod
    def restored(cls, stored: Mapping[str, Any]) -> Self:
        return cls(stored["root"])


CONDITIONALS: dict[str, type[Conditional]] = {
    SparsePrecision.kind: SparsePrecision,
    ChainPrecision.kind: ChainPrecision,
    Sampled.kind: Sampled,
}
