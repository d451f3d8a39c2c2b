"""A model with copies for each time step, whose columns are found once for each site."""

from collections.abc import Mapping

import numpy as np

from scalespline._basis.blocks import Inputs
from scalespline._basis.step_matrix import StepMatrix
from scalespline._cluster.blas import single_threaded_blas
from scalespline._covariance.uncertainty import Uncertainty
from scalespline._posterior.evaluator import Evaluator, MeanAndVariance
from scalespline._posterior.missed_prior import MissedPrior


class StepEvaluator(Evaluator):
    def values(self, inputs: Inputs, n: int, coefficients: np.ndarray) -> np.ndarray:
        out = np.empty((n, coefficients.shape[1]))
        for rows, part, count in self.basis.site_batches(inputs, n):
            out[rows] = self.basis.step_matrix(part, count).times(coefficients)
        return out

    def mean_and_variance(
        self, inputs: Inputs, n: int, mean: np.ndarray, uncertainty: Uncertainty
    ) -> MeanAndVariance:
        if not uncertainty.chain:
            return super().mean_and_variance(inputs, n, mean, uncertainty)
        estimate, variance = np.empty(n), np.empty(n)
        for rows, part, count in self.basis.site_batches(inputs, n):
            steps = self.basis.step_matrix(part, count)
            missed = self._missed(uncertainty.prior, steps)
            with single_threaded_blas():  # Its products are too small to share among threads.
                variance[rows] = uncertainty.variances(steps) + missed
                estimate[rows] = steps.times(mean)
        return estimate, variance

    def _missed(self, prior: Mapping[str, float], steps: StepMatrix) -> np.ndarray:
        """What a block misses is linear in its time's two shares, so each is a factor on a site."""
        at_sites = MissedPrior(self.basis, steps.site_inputs)
        one, zero = np.ones(len(steps.local)), np.zeros(len(steps.local))
        total = (zero + at_sites.variances(prior, self.basis.blocks))[steps.sites]
        for block in self.basis.sparse_blocks:
            (marginal,) = block.fitted
            by_time = marginal.prior_variances(steps.time_inputs[marginal.label])
            for share, effect in zip(by_time, [(one, zero), (zero, one)], strict=True):
                by_site = prior[block.label] * at_sites.of_block(block, [effect])
                if share.any() and by_site.any():
                    total += share[steps.times_at] * by_site[steps.sites]
        return total
