"""The covariance parameters x of `Laplace`: their priors, their names, and their curvature."""

import math
from collections.abc import Callable

import numpy as np

from scalespline._basis.basis import Basis
from scalespline._estimate.iteration.laplace import BasisAtRows, Hyperparameters, Laplace, Mode
from scalespline._estimate.iteration.laplace_search import LaplaceObjective
from scalespline._estimate.smoothing.trust_region import descend
from scalespline._inference.settings import Settings
from scalespline._solvers.layout import layout_of

_WIDEST = 2.0  # the most that a flat direction's standard deviation is taken to be


def _has_variance(basis: Basis, label: str) -> bool:
    marginal = basis.marginals.get(label)
    return marginal is not None and marginal.has_variance


def _prior(
    laplace: Laplace, settings: Settings, x: np.ndarray, matrix: BasisAtRows
) -> tuple[float, np.ndarray, np.ndarray]:
    """−2 × the log-density of x, with its gradient and its curvatures at these columns.

    Each component's standard deviation s is exponential, with P(s > prior_sd) = 5%. A spline has no
    variance of its own, so its s is its rms size among the rows. The kernel's parameters and all
    others are normal on their lines, which is log-normal for a positive one.
    """
    count, basis = laplace.at_rho.stop, matrix.basis
    own = [_has_variance(basis, label) for label in basis.subspaces]
    unit = np.where(own, matrix.strengths, laplace.total_weight)[laplace.moving]
    log_s = -(x[:count] + np.log(unit)) / 2 - math.log(laplace.family.link_spread)
    rated = np.exp(log_s) * math.log(20) / settings.prior_sd
    offsets = x[count:] - [each.to_line(each.typical or each.start) for each in laplace.others]
    held = np.full(len(offsets), 2 / settings.prior_spread**2)
    value = 2 * (rated - log_s).sum() + held @ offsets**2 / 2
    return float(value), np.r_[1 - rated, held * offsets], np.r_[rated / 2, held]


def log_prior(laplace: Laplace, settings: Settings, x: np.ndarray, matrix: BasisAtRows) -> float:
    return -_prior(laplace, settings, x, matrix)[0] / 2


def named(laplace: Laplace, matrix: BasisAtRows, given: Hyperparameters) -> dict[str, float]:
    values, basis = {}, matrix.basis
    for label, penalty, moving in zip(
        basis.subspaces, given.penalties, laplace.moving, strict=True
    ):
        if moving and _has_variance(basis, label):
            values[f"{label} variance"] = 1 / penalty
        elif moving:
            values[f"{label} smoothing"] = penalty / len(laplace.rows)
    for block in layout_of(basis).at(given.dependence).sparse:
        pairs = zip(block.free, block.dependence, strict=True)
        values |= {f"{block.label} {name}": value for (name, _), value in pairs}
    values |= {f"{label} {name}": value for (label, name), value in matrix.kernel.items()}
    return values | given.family.parameters


def differences(function: Callable[[np.ndarray], object], x: np.ndarray, step: float) -> np.ndarray:
    """Central differences, with the variable on the first axis."""
    steps = step * np.eye(len(x))
    return np.array(
        [(np.array(function(x + h)) - np.array(function(x - h))) / (2 * step) for h in steps]
    )


def root_of_inverse(hessian: np.ndarray) -> np.ndarray:
    """R with R·R' the inverse of a negative log-density's Hessian, no wider than `_WIDEST`."""
    values, vectors = np.linalg.eigh((hessian + hessian.T) / 2)
    return vectors / np.sqrt(np.maximum(values, _WIDEST**-2))


class _UnderPriors(LaplaceObjective):
    def __init__(self, laplace: Laplace, settings: Settings) -> None:
        super().__init__(laplace)
        self.settings = settings

    def prior(self, x: np.ndarray, mode: Mode) -> tuple[float, np.ndarray, np.ndarray]:
        return _prior(self.laplace, self.settings, x, mode.matrix)


def posterior_mode(laplace: Laplace, settings: Settings) -> tuple[np.ndarray, np.ndarray]:
    """Of x, under the Laplace approximation; and a root of the covariance there."""
    if not len(laplace.start):
        return laplace.start, np.zeros((0, 0))
    objective = _UnderPriors(laplace, settings)
    x = descend(objective, objective.evaluate(laplace.start))[0].x

    def gradient(at: np.ndarray) -> np.ndarray:
        prior = differences(
            lambda k: log_prior(laplace, settings, k, laplace.unpack(k)[0]), at, 1e-3
        )
        return laplace.value_and_gradient(at)[1] / 2 - prior

    return x, root_of_inverse(differences(gradient, x, 0.1))


def sigma_points(dimensions: int) -> tuple[np.ndarray, np.ndarray]:
    """A centre and 2d axial points, weighted to a standard normal's mean and covariance."""
    radius = math.sqrt(dimensions + 1)
    points = np.vstack(
        [np.zeros(dimensions), radius * np.eye(dimensions), -radius * np.eye(dimensions)]
    )
    return points, np.r_[1, np.full(2 * dimensions, 0.5)] / (dimensions + 1)
