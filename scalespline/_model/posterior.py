"""A normal posterior for the coefficients of one basis."""

from collections.abc import Collection
from dataclasses import dataclass, replace

import numpy as np

from scalespline._basis.basis import Basis, Block, Inputs
from scalespline._basis.evaluate import Uncertainty, combine, mean_and_variance
from scalespline._solve.system import System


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

    def at(self, inputs: Inputs, n: int, spread: bool) -> tuple[np.ndarray, np.ndarray]:
        """The linear predictor's mean and, with `spread`, its variance (else zeros)."""
        basis, uncertainty = self.basis, self.uncertainty
        codes = inputs[basis.group.label] if basis.group else None
        new_levels = 0.0
        if basis.group and codes is not None and (codes < 0).all():
            # No row needs the levels' covariances, so a map keeps its fast path.
            new_levels = uncertainty.prior[basis.group.label]
            basis, codes = replace(basis, group=None), None
        if spread:
            mean, variance = mean_and_variance(basis, inputs, n, self.mean, uncertainty)
            variance += new_levels
            np.maximum(variance, 0, out=variance)
        else:
            mean, variance = combine(basis, inputs, n, self.mean[:, None])[:, 0], np.zeros(n)
        if codes is not None:
            mean += np.where(codes >= 0, self.group_mean[codes], 0)
        return mean, variance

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
