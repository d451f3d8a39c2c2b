"""A normal posterior for the coefficients of one basis."""

from collections.abc import Collection
from dataclasses import dataclass, replace

import numpy as np

from scalespline._basis.basis import Basis, Block, Inputs
from scalespline._basis.crossed import Crossed
from scalespline._basis.evaluate import Uncertainty, combine, mean_and_variance
from scalespline._solvers.dense import System


@dataclass(frozen=True)
class Posterior:
    """A model has one, or a mixture by `weight` that carries its parameters' uncertainty."""

    weight: float
    basis: Basis
    mean: np.ndarray
    group_mean: np.ndarray
    uncertainty: Uncertainty
    dispersion: float

    def only(self, labels: Collection[str], group: bool) -> "Posterior":
        """The marginal posterior of the blocks whose term or subspace is among the labels."""

        def chosen(block: Block) -> bool:
            return block.term in labels or block.label in labels

        columns, old = self.basis.indices(chosen), self.uncertainty
        levels = slice(None if group else 0)
        uncertainty = Uncertainty(
            old.covariance[np.ix_(columns, columns)],
            old.prior,
            old.group_variance[levels],
            old.group_covariance[levels][:, columns],
        )
        return replace(
            self,
            basis=self.basis.only([*filter(chosen, self.basis.blocks)], group),
            mean=self.mean[columns],
            group_mean=self.group_mean[levels],
            uncertainty=uncertainty,
        )

    @property
    def roughness(self) -> float:
        """The variance of the fields between their knots, which the noise estimate holds too."""
        basis, prior = self.basis, self.uncertainty.prior
        return sum(prior[b.label] * basis.roughness(b) for b in basis.blocks if b.penalised)

    def beyond_roughness(self, noise: np.ndarray | float) -> np.ndarray:
        """What a new response adds to the variance from `at`."""
        return np.maximum(noise - self.roughness, 0)

    def at(self, inputs: Inputs, n: int, spread: bool) -> tuple[np.ndarray, np.ndarray]:
        """The linear predictor's mean and, with `spread`, its variance (else zeros)."""
        basis = self.basis
        codes = inputs[basis.group.label] if basis.group else None
        if codes is not None and (codes < 0).all():
            # No row needs the levels' covariances, so a map keeps its fast path.
            basis, codes = replace(basis, group=None), None
        if spread:
            mean, variance = mean_and_variance(basis, inputs, n, self.mean, self.uncertainty)
            self._complete(variance, new_level=codes is None)
        else:
            mean, variance = combine(basis, inputs, n, self.mean[:, None])[:, 0], np.zeros(n)
        if codes is not None:
            mean += np.where(codes >= 0, self.group_mean[codes], 0)
        return mean, variance

    def on_grid(
        self, down: np.ndarray, across: np.ndarray, swapped: bool, spread: bool
    ) -> tuple[np.ndarray, np.ndarray] | None:
        """`at` for a new level of any group, or None where `Crossed` does not apply."""
        grid = Crossed.of(replace(self.basis, group=None), down, across, swapped)
        if grid is None:
            return None
        mean, variance = grid.mean_and_variance(self.mean, self.uncertainty if spread else None)
        if spread:
            self._complete(variance, new_level=True)
        return mean, variance

    def _complete(self, variance: np.ndarray, new_level: bool) -> None:
        group = self.basis.group if new_level else None
        variance += self.roughness + (self.uncertainty.prior[group.label] if group else 0.0)
        np.maximum(variance, 0, out=variance)

    def sample(self, count: int, generator: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """Joint draws of the dense coefficients (p, count) and the group's (levels, count)."""
        uncertainty = self.uncertainty
        spread = np.sqrt(np.diag(uncertainty.covariance))
        unit = np.where(spread > 0, spread, 1.0)
        values, vectors = np.linalg.eigh(uncertainty.covariance / unit / unit[:, None])
        keep = values > 1e-14 * values.max(initial=0)
        vectors, root = vectors[:, keep], np.sqrt(values[keep])
        # The symmetric root does not depend on the signs or order of the eigenvectors.
        normal = vectors.T @ generator.standard_normal((len(unit), count))
        dense = self.mean[:, None] + (unit[:, None] * vectors * root) @ normal
        loading = (uncertainty.group_covariance / unit) @ (vectors / root)
        own = np.sqrt(np.maximum(uncertainty.group_variance - (loading**2).sum(axis=1), 0))
        noise = own[:, None] * generator.standard_normal((len(own), count))
        return dense, self.group_mean[:, None] + loading @ normal + noise


def posterior_of(
    basis: Basis, system: System, scale: float, dispersion: float, level: float = 0.0
) -> Posterior:
    """`level` was subtracted from the response, and returns to the intercept."""
    mean = system.coefficients
    mean[0] += level
    covariance, group_variance, group_covariance = (scale * each for each in system.covariances())
    prior = dict(zip(basis.subspaces, (scale / system.penalties).tolist(), strict=True))
    uncertainty = Uncertainty(covariance, prior, group_variance, group_covariance)
    return Posterior(1.0, basis, mean, system.group_effects, uncertainty, dispersion)
