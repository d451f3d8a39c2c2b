"""Minimise the Laplace approximation over its parameters."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from scalespline._basis.basis import Basis
from scalespline._basis.design import KernelParameters
from scalespline._errors import Notice
from scalespline._estimate.estimate import Estimate
from scalespline._estimate.iteration.family_steps import family_slopes
from scalespline._estimate.iteration.irls import is_separated
from scalespline._estimate.iteration.laplace import Laplace, Mode
from scalespline._estimate.smoothing.criteria import Criterion, Slopes
from scalespline._estimate.smoothing.objective import Objective, Point
from scalespline._estimate.smoothing.rule import SmoothingSpec
from scalespline._estimate.smoothing.trust_region import Steps, descend
from scalespline._parameter import Parameter, restraint
from scalespline._survey.rows import Rows

_ROUGH_FROM = 0.05  # a tolerance at which modes need be found only roughly
_MOST_LEVERAGE = 0.25  # edf / n, beyond which single rows decide between modes
_KEPT_PQL = Notice(
    "expected_curvature",
    "Some coefficients rest on too few rows for the Laplace approximation with this family's "
    "observed curvature, so the fit uses the expected curvature (PQL).",
)


class LaplaceObjective(Objective):
    """The Laplace approximation, with the working model's information for its curvature."""

    def __init__(self, laplace: Laplace) -> None:
        self.laplace, self.bounds, self.at_kernel = laplace, laplace.bounds, laplace.at_kernel

    def prior(self, x: np.ndarray, mode: Mode) -> tuple[float, np.ndarray, np.ndarray]:
        """What the parameters' priors add at x, with its gradient and its curvatures."""
        count = self.laplace.at_rho.stop
        value, pull, curvature = restraint(self.laplace.others, x[count:])
        return value, np.pad(pull, (count, 0)), np.pad(curvature, (count, 0))

    def evaluate(self, x: np.ndarray) -> Point:
        try:
            mode = self.laplace.mode(*self.laplace.unpack(x))
        except np.linalg.LinAlgError:
            return Point(x)
        return Point(x, mode.value + self.prior(x, mode)[0], mode.system, mode)

    def trial(self, x: np.ndarray, best: Point) -> Point:
        self.laplace.eta = best.state.eta  # A trial that failed is no place to start the next from.
        return self.evaluate(x)

    def slopes(self, point: Point) -> Slopes:
        _, pull, curvature = self.prior(point.x, point.state)
        pull[self.at_kernel] = curvature[self.at_kernel] = 0  # The differences take those in.
        gradient, information = self.laplace.gradient(point.state), self._information(point.state)
        return Slopes(gradient + pull, information + np.diag(curvature))

    def _information(self, mode: Mode) -> np.ndarray:
        """A family's parameter that scales all the weights acts as a common shift of the ρ does."""
        laplace, system, count = self.laplace, mode.system, mode.system.layout.count
        criterion = Criterion("reml" if laplace.restricted else "ml", scale=1.0)
        working = criterion.slopes(system).with_information(count).hessian
        own, family = slice(laplace.at_dependence.stop), laplace.at_family
        hessian = np.zeros((len(laplace.start),) * 2)
        hessian[own, own] = working[np.ix_(laplace.analytic, laplace.analytic)]
        if laplace.family.free:
            _, of_family, scaling = family_slopes(mode.given.family, laplace.rows, mode.eta)
            shift = system.v @ system.pulls(laplace.restricted) - working[:, :count].sum(axis=1)
            hessian[own, family] = np.outer(shift[laplace.analytic], scaling)
            hessian[family, own] = hessian[own, family].T
            hessian[family, family] = 2 * of_family - shift[:count].sum() * np.outer(
                scaling, scaling
            )
        return hessian


def optimise(laplace: Laplace) -> tuple[np.ndarray, bool, Steps]:
    """The best x, whether it is a minimum, and the nλ and score of each improvement."""
    if not len(laplace.start):
        return laplace.start, True, []
    objective = LaplaceObjective(laplace)
    # Differences in a kernel's parameters need exact modes.
    laplace.rough = laplace.tolerance >= _ROUGH_FROM and not laplace.free
    best, converged, steps = descend(objective, objective.evaluate(laplace.start))
    laplace.rough = False
    return best.x, converged, steps


def estimate_laplace(
    rows: Rows,
    basis_at: Callable[[KernelParameters], Basis],
    free: dict[tuple[str, str], Parameter],
    rule: SmoothingSpec,
    start: Estimate,
) -> Estimate:
    return optimum_of(Laplace(rows, basis_at, free, rule, start), start)


def optimum_of(laplace: Laplace, start: Estimate) -> Estimate:
    """Where weights can be negative, log|M| can fall without end. Then the `start` stands."""
    concave, crowded = start.family.concave, start.system.edf > _MOST_LEVERAGE * len(laplace.rows)
    if start.family.multimodal and crowded:
        return replace(start, notes=(_KEPT_PQL,))
    x, converged, steps = optimise(laplace)
    mode = laplace.without_faint(laplace.mode(*laplace.unpack(x)))
    mode = laplace.at_pearson(mode) if start.family.quasi else mode
    converged &= mode.converged
    if not concave and not converged and start.converged:
        return replace(start, notes=(_KEPT_PQL,))
    system = mode.system if concave else laplace.expected_system(mode)
    separated = is_separated(mode.given.family, system.sums, system.layout.null)
    return replace(
        start,
        method="Laplace",
        basis=mode.matrix.basis,
        kernel=mode.matrix.kernel,
        system=system,
        family=mode.given.family,
        value=mode.value,
        log_likelihood=-mode.value / 2,
        converged=converged and not separated,
        steps=steps or [(system.penalties, mode.value)],
        separated=separated,
        skew=None if separated else laplace.skew_under_link(mode),
    )
