"""The covariance parameters x of `Laplace`: their priors, their names, and their curvature."""

import math
from collections.abc import Callable

import numpy as np
from scipy import optimize

from scalespline._basis.basis import Basis
from scalespline._estimate.iteration.laplace import BasisAtRows, Hyperparameters, Laplace
from scalespline._inference.settings import Settings
from scalespline._solvers.layout import layout_of

_WIDEST = 2.0  # the most that a flat direction's standard deviation is taken to be


def _has_variance(basis: Basis, label: str) -> bool:
    marginal = basis.marginals.get(label)
    return marginal is not None and marginal.has_variance


def log_prior(laplace: Laplace, settings: Settings, x: np.ndarray, matrix: BasisAtRows) -> float:
    """Each component's standard deviation s is exponential, with P(s > prior_sd) = 5%.

    A spline has no variance of its own, so its s is its rms size among the rows. The kernel's
    parameters and all others are normal on their lines, which is log-normal for a positive one.
    """
    count, basis = int(laplace.moving.sum()), matrix.basis
    own = [_has_variance(basis, label) for label in basis.subspaces]
    unit = np.where(own, matrix.strengths, laplace.total_weight)[laplace.moving]
    log_s = -(x[:count] + np.log(unit)) / 2 - math.log(laplace.family.link_spread)
    density = (log_s - np.exp(log_s) * math.log(20) / settings.prior_sd).sum()
    centres = [each.to_line(each.typical or each.start) for each in laplace.others]
    return float(density - (((x[count:] - centres) / settings.prior_spread) ** 2).sum() / 2)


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
    values |= {f"{label} {name}": value for (label, name), value in matrix.shape.items()}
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


def posterior_mode(laplace: Laplace, settings: Settings) -> tuple[np.ndarray, np.ndarray]:
    """Of x, under the Laplace approximation; and a root of the covariance there."""

    def prior(x: np.ndarray) -> float:
        return log_prior(laplace, settings, x, laplace.unpack(x)[0])

    def objective(x: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = laplace.value_and_gradient(x)
        return value / 2 - prior(x), gradient / 2 - differences(prior, x, 1e-3)

    if not len(laplace.start):
        return laplace.start, np.zeros((0, 0))
    options = {"ftol": 1e-9, "gtol": 2e-2, "maxiter": 60}
    x = optimize.minimize(
        objective,
        laplace.start,
        jac=True,
        method="L-BFGS-B",
        bounds=laplace.bounds,
        options=options,
    ).x
    return x, root_of_inverse(differences(lambda at: objective(at)[1], x, 0.1))


def sigma_points(dimensions: int) -> tuple[np.ndarray, np.ndarray]:
    """A centre and 2d axial points, weighted to a standard normal's mean and covariance."""
    radius = math.sqrt(dimensions + 1)
    points = np.vstack(
        [np.zeros(dimensions), radius * np.eye(dimensions), -radius * np.eye(dimensions)]
    )
    return points, np.r_[1, np.full(2 * dimensions, 0.5)] / (dimensions + 1)


def within_bounds(laplace: Laplace, x: np.ndarray) -> np.ndarray:
    low, high = np.reshape(laplace.bounds, (-1, 2)).T
    return np.clip(x, low, high)
