"""The restricted likelihood of several responses, with its gradient and average information.

Each subspace and each pattern of rows is a `Component`. It has a matrix A over one response's
columns, which is a prior precision or X'WX, and a precision K across the responses. The system's
matrix is M = Σ A ⊗ K. With the coefficients B as a column for each response, a component has n
vectors, its effects or its rows' residuals, whose products are the R × R matrix E. Then

    −2ℓ = log|M| + Σ (tr(K·E) − n·log|K|) − R·Σ log|Q|,      ∂(−2ℓ)/∂K = T + E − n·K⁻¹,

where T_rs = tr(A·V_rs), and V_rs is the block of M⁻¹ for the responses r and s.
"""

import itertools
from collections.abc import Iterator
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from scalespline._basis.basis import Basis
from scalespline._basis.blocks import SparseBlock
from scalespline._basis.sparse_loops import parts_of, place_of_pair
from scalespline._compiled import compiled
from scalespline._covariance.response_copies import CopiedBlock
from scalespline._covariance.uncertainty import Uncertainty
from scalespline._estimate.responses.covariances import Covariances
from scalespline._passes.pattern_sums import PatternSums
from scalespline._solvers.layout import Layout
from scalespline._solvers.solver import Resources
from scalespline._solvers.solver_kinds import solved


@compiled
def _block_traces(
    inverse: tuple[np.ndarray, np.ndarray, np.ndarray],
    matrix: tuple[np.ndarray, np.ndarray, np.ndarray],
    first: int,
    count: int,
) -> np.ndarray:
    """T for a symmetric block of A that begins at `first`, from the inverse on its pattern."""
    (starts, rows, values), (own_starts, indices, data) = inverse, matrix
    half = np.zeros((count, count))
    for j in range(len(own_starts) - 1):
        for entry in range(own_starts[j], own_starts[j + 1]):
            i = indices[entry]
            if i < j or data[entry] == 0:
                continue
            for s in range(count):
                # A column holds a block's entries in a run, from the diagonal down.
                low, column = s if i == j else 0, (first + j) * count + s
                place = place_of_pair(starts, rows, (first + i) * count + low, column) - low
                for r in range(low, count):
                    half[r, s] += data[entry] * values[place + r] / (2 if i == j and r == s else 1)
    return half + half.T


class Component(NamedTuple):
    """`pulled` is A·B at the coefficients `at`, less X'WY for a pattern."""

    subspace: int
    n: int
    precision: np.ndarray
    products: np.ndarray
    traces: np.ndarray
    at: slice
    pulled: np.ndarray

    @property
    def gradient(self) -> np.ndarray:
        """By the covariance K⁻¹."""
        precision = self.precision
        return self.n * precision - precision @ (self.traces + self.products) @ precision


class _Slopes(NamedTuple):
    """While they are added up. `pulls` is by coefficient, response and parameter."""

    gradient: np.ndarray
    information: np.ndarray
    pulls: np.ndarray

    def add(self, each: Component, places: np.ndarray, directions: np.ndarray) -> None:
        """The parameters at `places` move the component's covariance in those `directions`."""
        turned = each.precision @ directions
        moved = -turned @ each.precision
        self.gradient[places] += np.tensordot(directions, each.gradient)
        self.pulls[each.at, :, places] += np.tensordot(each.pulled, moved.T, 1)
        own = np.einsum("krs,lsr->kl", turned, moved @ each.products)
        self.information[np.ix_(places, places)] -= own


def _inverse_among(covariance: np.ndarray, kept: np.ndarray) -> np.ndarray:
    """The precision of some of the responses, with zeros for the others."""
    at, spreads = np.ix_(kept, kept), np.sqrt(np.diag(covariance))
    unit, precision = np.outer(spreads, spreads), np.zeros_like(covariance)
    precision[at] = np.linalg.inv((covariance / unit)[at])
    return (precision + precision.T) / (2 * unit)


class JointSystem:
    """At the `covariances` of the subspaces and the noise. It may raise LinAlgError.

    Dense subspaces' priors are added to the sums, so the solver takes their columns as unpenalised.
    """

    def __init__(
        self, basis: Basis, sums: PatternSums, covariances: np.ndarray, resources: Resources
    ) -> None:
        self.basis, self.sums, self.covariances, self.count = basis, sums, covariances, sums.count
        every = np.ones(self.count, bool)
        self.priors = [_inverse_among(each, every) for each in covariances[:-1]]
        self.noises = np.array([_inverse_among(covariances[-1], each) for each in sums.measured])
        whole, determinants = sums.weighted(self.noises), 0.0
        for where, prior in zip(self._dense_slices, self.priors, strict=False):
            own = np.arange(where.start, where.stop)
            whole.gram.reshape(2 * (basis.width, self.count))[own, :, own] += prior
            determinants += len(own) * np.linalg.slogdet(prior)[1]
        for part, noise, has in zip(sums.parts, self.noises, sums.measured, strict=True):
            determinants += part.n * np.linalg.slogdet(noise[np.ix_(has, has)])[1]
        copies: Any = tuple(
            map(CopiedBlock, basis.sparse_blocks, self.priors[len(self._dense_slices) :])
        )
        layout = Layout(len(whole.moment), (), copies)
        self.solver = solver = solved(whole, layout, np.ones(len(copies)), resources)
        constant = (whole.n - self.count * basis.null_width) * np.log(2 * np.pi) - whole.totals[0]
        self.value = float(
            solver.penalised_rss + solver.log_determinant(True) - determinants + constant
        )
        self.coefficients = solver.coefficients.reshape(-1, self.count)

    @property
    def _dense_slices(self) -> list[slice]:
        pairs = zip(self.basis.blocks, self.basis.slices, strict=True)
        return [where for block, where in pairs if block.penalised]

    @cached_property
    def uncertainty(self) -> Uncertainty:
        return self.solver.uncertainty(1.0)

    @cached_property
    def _loadings(self) -> tuple[np.ndarray, np.ndarray]:
        """The sparse coefficients' regression on the dense ones, and their covariance with them."""
        own: Any = self.uncertainty.sparse
        shape = self.basis.sparse_width, self.count, len(own.dense)
        return own.regression.reshape(shape), (own.regression @ own.dense).reshape(shape)

    def _sparse_traces(self, matrix: sparse.csr_array, first: int) -> np.ndarray:
        own: Any = self.uncertainty.sparse
        inverse = *parts_of(own.conditional.lower)[:2], own.conditional.inverse
        regression, spread = (each[first : first + matrix.shape[0]] for each in self._loadings)
        moved = (matrix @ regression.reshape(len(regression), -1)).reshape(regression.shape)
        through_dense = np.tensordot(moved, spread, ([0, 2], [0, 2]))
        return _block_traces(inverse, parts_of(matrix), first, self.count) + through_dense

    def _of_subspaces(self) -> Iterator[Component]:
        basis, first = self.basis, len(self._dense_slices)
        covariance = self.uncertainty.covariance.reshape(2 * (basis.width, self.count))
        for j, at in enumerate(self._dense_slices):
            own, traces = self.coefficients[at], np.einsum("iris->rs", covariance[at, :, at])
            yield Component(j, len(own), self.priors[j], own.T @ own, traces, at, own)
        for j, (block, where) in enumerate(
            zip(basis.sparse_blocks, basis.sparse_slices, strict=True), first
        ):
            at = slice(basis.width + where.start, basis.width + where.stop)
            pulled = block.precision @ (own := self.coefficients[at])
            traces = self._sparse_traces(block.precision, where.start)
            yield Component(j, len(own), self.priors[j], own.T @ pulled, traces, at, pulled)

    def _of_patterns(self) -> Iterator[Component]:
        count, p = self.count, self.basis.width
        covariance = self.uncertainty.covariance.reshape(2 * (p, count))
        by_pair = np.ascontiguousarray(covariance.transpose(0, 2, 1, 3))
        # With −I for the responses' own columns, these give the residuals with their sign changed.
        dense, others = np.vstack([-np.eye(count), self.coefficients[:p]]), self.coefficients[p:]
        for part, noise in zip(self.sums.parts, self.noises, strict=True):
            gram, cross = part.sparse_gram, part.sparse_cross
            pulled = np.vstack(
                [part.gram @ dense + cross.T @ others, cross @ dense + gram @ others]
            )
            products = np.vstack([dense, others]).T @ pulled
            traces = np.tensordot(part.gram[count:, count:], by_pair)
            if len(others):
                mixed = self._loadings[1].reshape(len(others), count, p, count)
                mixed = np.einsum("ij,irjs->rs", cross[:, count:], mixed)
                traces += mixed + mixed.T + self._sparse_traces(gram, 0)
            yield Component(
                len(self.priors), part.n, noise, products, traces, slice(None), pulled[count:]
            )

    @cached_property
    def subspaces(self) -> list[Component]:
        return list(self._of_subspaces())

    @property
    def edf(self) -> np.ndarray:
        """By subspace and response: how far its fitted values follow its own readings."""
        shares = [each.n - np.diag(each.precision @ each.traces) for each in self.subspaces]
        return np.reshape(shares, (-1, self.count))

    def slopes(self, model: Covariances, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """In the covariances' parameters x, and then in the sparse subspaces' dependence.

        The average information y'P·V_j·P·V_k·P·y is a sum over the components, less p_j'M⁻¹p_k.
        Here the pull p_j is the derivative of the normal equations at the solution.
        """
        blocks = self.basis.sparse_blocks
        size = model.size + sum(len(block.free) for block in blocks)
        pulls = np.zeros((*self.coefficients.shape, size))
        slopes = _Slopes(np.zeros(size), np.zeros((size, size)), pulls)
        by_covariance = np.zeros_like(self.covariances)
        directions = [model.slopes(x, j) for j in range(len(self.covariances))]
        for each in itertools.chain(self.subspaces, self._of_patterns()):
            slopes.add(each, model.places(each.subspace), directions[each.subspace])
            by_covariance[each.subspace] += each.gradient
        for j, gradient in enumerate(by_covariance):
            places = model.places(j)
            slopes.information[np.ix_(places, places)] += model.bending(x, j, gradient)
        first = model.size
        for block, each in zip(blocks, self.subspaces[len(self._dense_slices) :], strict=True):
            own, j = slice(first, first := first + len(block.free)), each.subspace
            if block.free:
                self._add_dependence(slopes, block, each, own, model.places(j), directions[j])
        pulls *= self.solver.scale.reshape(-1, self.count, 1)
        whitened = self.solver.whiten(pulls.reshape(-1, size))
        information = slopes.information - whitened.T @ whitened
        return slopes.gradient, (information + information.T) / 2

    def _add_dependence(
        self,
        slopes: _Slopes,
        block: SparseBlock,
        each: Component,
        own: slice,
        places: np.ndarray,
        directions: np.ndarray,
    ) -> None:
        """The block's parameters ψ have the places `own`, and those of its covariance `places`."""
        effects, precision, by_parameter = self.coefficients[each.at], each.precision, []
        for k, (matrix, determinant) in enumerate(block.slopes(), own.start):
            by_parameter.append(matrix @ effects)
            traces = self._sparse_traces(matrix, each.at.start - self.basis.width)
            expected = np.vdot(precision, traces + effects.T @ by_parameter[-1])
            slopes.gradient[k] = expected - self.count * determinant
        pulled, inner = np.array(by_parameter), ([1, 2], [1, 2])
        slopes.pulls[each.at, :, own] = np.moveaxis(pulled @ precision, 0, 2)
        unpulled = np.array([block.prior_solve(values) for values in pulled])
        slopes.information[own, own] = np.tensordot(pulled @ precision, unpulled, inner)
        mixed = np.tensordot(effects.T @ pulled, -precision @ directions @ precision, inner)
        slopes.information[own, places], slopes.information[places, own] = mixed, mixed.T
