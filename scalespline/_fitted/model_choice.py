"""The figures by which models are compared."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from scalespline._estimate.measuring.noise_model import NoiseModel
from scalespline._estimate.scores.deviances import Deviances
from scalespline._estimate.smoothing.criteria import Criterion
from scalespline._estimate.smoothing.objective import AMPLE_EDF
from scalespline._estimate.smoothing.rule import SmoothingSpec
from scalespline._fitted.term_tests import SumsAbout, anova_table
from scalespline._formula.formula import Formula
from scalespline._posterior.posterior import Posterior
from scalespline._solvers.solver import Solver

_PRIOR_CURVATURE = 0.2  # where the criterion is flat, a log λ is taken to have the variance 10


@dataclass(frozen=True)
class ModelChoice:
    deviance: float
    null_deviance: float
    aic: float
    anova: pd.DataFrame

    @property
    def deviance_explained(self) -> float:
        """Zero where there is nothing to explain."""
        return 1 - self.deviance / self.null_deviance if self.null_deviance > 0 else 0.0


def _edf_of_smoothing(rule: SmoothingSpec, posterior: Posterior, system: Solver) -> float:
    """What the uncertainty of the λ adds to the edf: tr(X'WX·J·V·J'), with J = ∂β/∂log λ.

    This is the leading term of Wood, Pya and Säfken (2016). V is REML's or ML's; GCV gives none.
    It is at most 1 for each parameter, which does not matter beside the edf of a large field.
    """
    layout, scale = system.layout, posterior.family.scale
    chosen = np.isnan(rule.pinned(posterior.basis, 1, 1.0)) & np.isfinite(system.penalties)
    moving = np.r_[chosen, np.isfinite(system.penalties)[layout.free_owners]]
    if rule.criterion == "gcv" or not moving.any() or not scale > 0:
        return 0.0
    if not system.direct or system.edf > 5 * AMPLE_EDF:
        return 0.0
    hessian = Criterion(rule.criterion, scale=scale).slopes(system).hessian[np.ix_(moving, moving)]
    values, vectors = np.linalg.eigh(hessian)
    shifts = system.scale[:, None] * system.solve(system.pulls(True)[:, moving] @ vectors)
    sizes = np.array([each @ system.sums.times(each) for each in shifts.T]) / scale
    return float(np.minimum(2 * sizes / (np.maximum(values, 0) + _PRIOR_CURVATURE), 1).sum())


def model_choice(
    formula: Formula,
    rule: SmoothingSpec,
    posterior: Posterior,
    system: Solver,
    deviances: Deviances,
    sums_about: SumsAbout | None = None,
    noise: NoiseModel | None = None,
) -> ModelChoice:
    edf = system.edf + _edf_of_smoothing(rule, posterior, system)
    edf += len(posterior.family.parameters) + (noise.edf if noise else 0)
    aic = 2 * (edf - deviances.log_likelihood)
    by_subspace = np.maximum(system.edf_by_subspace, 0)
    anova = anova_table(formula, posterior, by_subspace, system.sums.n, system, sums_about)
    return ModelChoice(deviances.fit, deviances.null, aic, anova)
