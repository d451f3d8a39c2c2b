"""Which coefficients each penalty applies to."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Protocol, Self

import numpy as np
from scipy import sparse

from scalespline._basis.basis import Basis, consecutive
from scalespline._parameter import Parameter, from_line, to_line
from scalespline._passes.sums import Sums


class Penalty(Protocol):
    """The matrix Q of a sparse subspace, at the values `dependence` of its `free` parameters."""

    @property
    def label(self) -> str: ...

    @property
    def width(self) -> int: ...

    @property
    def structure(self) -> tuple[Any, ...]:
        """Objects and counts that fix its pattern."""

    @property
    def free(self) -> list[tuple[str, Parameter]]: ...

    @property
    def dependence(self) -> tuple[float, ...]: ...

    @property
    def precision(self) -> sparse.csr_array: ...

    @property
    def log_determinant(self) -> float: ...

    def at(self, dependence: Iterable[float]) -> Self: ...

    def slopes(self) -> Iterator[tuple[sparse.csr_array, float]]:
        """The derivatives of Q and of log|Q|, along each free parameter's line."""

    def prior_solve(self, right: np.ndarray) -> np.ndarray: ...

    def release(self) -> None:
        """Free the factors of Q, which can be found again."""

    def pattern(self) -> sparse.csr_array:
        """Positive wherever Q can be other than zero."""

    def pairs_with(self, other: Any) -> sparse.csr_array | None:
        """Positive where predictions will need its covariance with another penalty's, or None."""

    def positions(self) -> np.ndarray | None: ...


@dataclass(frozen=True)
class Layout:
    """`null` unpenalised columns, dense subspaces of these `widths`, and the `sparse` ones."""

    null: int
    widths: tuple[int, ...]
    sparse: tuple[Penalty, ...] = ()

    @property
    def count(self) -> int:
        return len(self.widths) + len(self.sparse)

    @property
    def dense_width(self) -> int:
        return self.null + sum(self.widths)

    @cached_property
    def sizes(self) -> np.ndarray:
        return np.array([*self.widths, *(each.width for each in self.sparse)], dtype=int)

    @cached_property
    def owners(self) -> np.ndarray:
        """Each coefficient's subspace, or −1."""
        return np.repeat(np.arange(-1, self.count), [self.null, *self.sizes])

    @cached_property
    def sparse_slices(self) -> list[slice]:
        """Among the sparse coefficients."""
        return consecutive([each.width for each in self.sparse])

    def members(self, size: int) -> np.ndarray:
        """(size, count): which of the first coefficients belong to each subspace."""
        return np.eye(self.count + 1, self.count).take(self.owners[:size], axis=0)

    def totals(self, values: np.ndarray) -> np.ndarray:
        """By subspace, of values for the first coefficients."""
        return np.array([values[self.null :][each].sum() for each in consecutive(self.sizes)])

    @cached_property
    def free(self) -> list[Parameter]:
        """The dependence parameters."""
        return [parameter for each in self.sparse for _, parameter in each.free]

    @property
    def has_parameter_priors(self) -> bool:
        """Whether some are held near their starts, so that the criterion has one valley."""
        return any(math.isfinite(each.spread) for each in self.free)

    @cached_property
    def free_owners(self) -> np.ndarray:
        counts = [len(each.free) for each in self.sparse]
        return np.repeat(np.arange(len(self.widths), self.count), counts).astype(int)

    @property
    def dependence(self) -> np.ndarray:
        """Their values, each on its line."""
        return to_line(self.free, (value for each in self.sparse for value in each.dependence))

    def at(self, dependence: np.ndarray) -> "Layout":
        if not len(dependence) or np.array_equal(dependence, self.dependence):
            return self
        values = iter(from_line(self.free, dependence))
        moved = tuple(each.at([next(values) for _ in each.free]) for each in self.sparse)
        return replace(self, sparse=moved)

    def penalise(self, values: np.ndarray) -> np.ndarray:
        """E·values, where E is block diagonal: zero, an identity, or a sparse subspace's Q."""
        product, p = values.copy(), self.dense_width
        product[: self.null] = 0
        for penalty, where in zip(self.sparse, self.sparse_slices, strict=True):
            product[p:][where] = penalty.precision @ values[p:][where]
        return product

    def unpenalise(self, values: np.ndarray) -> np.ndarray:
        """E⁻¹·values, for columns that are zero where there is no penalty."""
        solved, p = values.copy(), self.dense_width
        for penalty, where in zip(self.sparse, self.sparse_slices, strict=True):
            if (own := values[p:][where].any(axis=0)).any():
                solved[p:][where, own] = penalty.prior_solve(
                    values[p:][where].compress(own, axis=1)
                )
        return solved

    def penalty(self, penalties: np.ndarray, coefficients: np.ndarray) -> float:
        """Σ nλ·J, leaving out any subspace that the penalties drop."""
        roughness = self.totals(coefficients * self.penalise(coefficients))
        return float(np.where(np.isinf(penalties), 0, penalties) @ roughness)

    def strengths(self, sums: Sums) -> np.ndarray:
        """A natural unit for each nλ: the trace of what the null space leaves of the subspace."""
        null, diagonal = self.null, np.diag(sums.gram)
        cross = sums.gram[:null]
        left = diagonal - (cross * np.linalg.solve(cross[:, :null], cross)).sum(axis=0)
        traces = self.totals(np.maximum(left, 1e-12 * diagonal))
        traces[len(self.widths) :] = sums.sparse_traces(self.sparse_slices)
        return np.where(traces > 0, traces, 1.0)


def layout_of(basis: Basis) -> Layout:
    return Layout(basis.null_width, basis.penalised_widths, basis.sparse_blocks)
