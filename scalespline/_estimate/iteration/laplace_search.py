"""Minimise the Laplace approximation over its parameters."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy import optimize
from scipy.linalg import block_diag

from scalespline._basis.basis import Basis
from scalespline._basis.design import KernelParameters
from scalespline._errors import Notice
from scalespline._estimate.estimate import Estimate
from scalespline._estimate.iteration.family_steps import family_slopes
from scalespline._estimate.iteration.irls import is_separated
from scalespline._estimate.iteration.laplace import Laplace, Mode
from scalespline._estimate.smoothing.criteria import Criterion
from scalespline._estimate.smoothing.newton import tolerance_for
from scalespline._estimate.smoothing.rule import SmoothingSpec
from scalespline._estimate.smoothing.trust_region import Point, descend
from scalespline._parameter import Parameter, restraint
from scalespline._survey.rows import Rows

Steps = list[tuple[np.ndarray, float]]

_WIDE = 0.05  # a difference that gives the curvature in a kernel's parameter
_SHAPE_CURVATURE = 10.0  # what is assumed of it until secants tell
_STRONGEST = 0.9  # the coupling among parameters that is believed
_FAINT = 9.0  # a ρ at which a subspace's edf and gradient are within the tolerance
_MOST_LEVERAGE = 0.25  # edf / n, beyond which single rows decide between modes
_KEPT_PQL = Notice(
    "expected_curvature",
    "Some coefficients rest on too few rows for the Laplace approximation with this family's "
    "observed curvature, so the fit uses the expected curvature (PQL).",
)


def _shape_curvature(laplace: Laplace, mode: Mode) -> np.ndarray:
    """It is found only where steps are dear enough to repay two more modes for each."""
    steps = _WIDE * np.eye(len(laplace.start))[laplace.at_shape]
    if tolerance_for(mode.system) < 1e-3:
        return np.ones(len(steps))
    ends = [
        [laplace.mode(*laplace.unpack(laplace.start + s * h)).value for s in (1, -1)] for h in steps
    ]
    return (np.reshape(ends, (-1, 2)) - mode.value).sum(axis=1) / _WIDE**2


def _curvature(laplace: Laplace, mode: Mode) -> np.ndarray:
    """An estimate of the Hessian in x. Only the ρ and the family's parameters are coupled.

    A parameter that scales all the weights acts on the fit as a common shift of the ρ does.
    """
    system, count = mode.system, mode.system.layout.count
    working = Criterion("reml" if laplace.restricted else "ml", scale=1.0).slopes(system).hessian
    _, of_family, scaling = family_slopes(mode.given.family, laplace.rows, mode.eta)
    energies = system.layout.totals(system.v * system.layout.penalise(system.v))
    shift = energies - working[:count, :count].sum(axis=1)
    rho, family = laplace.at_rho, laplace.at_family
    hessian = np.zeros((len(laplace.start),) * 2)
    hessian[rho, rho] = working[:count, :count][np.ix_(laplace.moving, laplace.moving)]
    hessian[rho, family] = np.outer(shift[laplace.moving], scaling)
    hessian[family, rho] = hessian[rho, family].T
    hessian[family, family] = 2 * of_family - shift.sum() * np.outer(scaling, scaling)
    others = slice(rho.stop, family.start)
    hessian[others, others] = np.diag([*np.diag(working)[count:], *_shape_curvature(laplace, mode)])
    return hessian


def _axes(hessian: np.ndarray, spans: np.ndarray) -> np.ndarray:
    """A, such that the curvature along x = A·z is about 1, as L-BFGS first assumes, or else less.

    Each x follows only its own z and those of parameters whose bounds have narrower `spans`. So
    bounds on z hold the narrowest exactly, and the wide ones, which only stop a runaway, roughly.
    """
    units = np.maximum(np.diag(hessian), 1) ** -0.5
    coupling = hessian * units * units[:, None]
    np.fill_diagonal(coupling, 0)
    coupling *= _STRONGEST / max(-np.linalg.eigvalsh(coupling)[0], _STRONGEST)
    order = np.ix_(*[np.argsort(-spans, kind="stable")] * 2)
    axes = np.eye(len(units))
    axes[order] = np.linalg.inv(np.linalg.cholesky(axes + coupling[order])).T
    return units[:, None] * axes


def _by_information(laplace: Laplace) -> tuple[np.ndarray, bool, Steps]:
    """As `optimise`, by the working model's average information."""
    steps: Steps = []
    criterion = Criterion("reml" if laplace.restricted else "ml", scale=1.0)
    count = laplace.at_rho.stop
    # These steps are judged by whole units of the criterion, unless differences need more.
    laplace.rough = not laplace.free

    def evaluate(x: np.ndarray) -> Point:
        try:
            mode = laplace.mode(*laplace.unpack(x))
        except np.linalg.LinAlgError:
            return Point(x, math.inf, None)
        return Point(x, mode.value + restraint(laplace.others, x[count:])[0], mode)

    def slopes(point: Point) -> tuple[np.ndarray, np.ndarray]:
        system, (_, pull, held) = point.state.system, restraint(laplace.others, point.x[count:])
        own = criterion.information(system)[np.ix_(laplace.analytic, laplace.analytic)]
        of_family = np.diag(family_slopes(laplace.family, laplace.rows, laplace.eta).curvature)
        others = np.diag([*[_SHAPE_CURVATURE] * len(laplace.free), *2 * of_family])
        hessian = block_diag(own, others) if others.size else own
        gradient = laplace.gradient(point.state, point.x) + np.pad(pull, (count, 0))
        return gradient, hessian + np.diag(np.pad(held, (count, 0)))

    best, converged = descend(
        evaluate(laplace.start),
        evaluate,
        slopes,
        np.transpose(laplace.bounds),
        lambda at: tolerance_for(at.state.system),
        lambda at: steps.append((at.state.system.penalties, at.value)),
        lambda at: at.state.system.release(),
    )
    laplace.rough = False
    return best.x, converged, steps


def optimise(laplace: Laplace) -> tuple[np.ndarray, bool, Steps]:
    """The best x, whether it is a minimum, and the nλ and score of each improvement."""
    if not len(laplace.start):
        return laplace.start, True, []
    if laplace.has_parameter_priors:
        return _by_information(laplace)
    dropped = np.flatnonzero(laplace.start_rho > _FAINT)
    # The way to λ = ∞ takes a dozen steps. So what the start dropped is first left there, and
    # stays if the gradient does not call it back.
    if len(dropped) and len(laplace.others) == len(laplace.family.free):
        faint = laplace.start.copy()
        faint[dropped] = _FAINT
        x, converged, steps, gradient = _by_gradients(laplace, faint)
        if converged and (gradient[dropped] <= 0).all():
            return x, converged, steps
    return _by_gradients(laplace, laplace.start)[:3]


def _by_gradients(
    laplace: Laplace, start: np.ndarray
) -> tuple[np.ndarray, bool, Steps, np.ndarray]:
    """As `optimise`, with the last gradient."""
    first = laplace.mode(*laplace.unpack(start))
    axes = _axes(_curvature(laplace, first), np.ptp(laplace.bounds, axis=1))
    tolerance = tolerance_for(first.system)
    del first
    steps: Steps = []

    def objective(z: np.ndarray) -> tuple[float, np.ndarray]:
        x = start + axes @ z
        saved, penalties = (laplace.eta, laplace.tilt), laplace.unpack(x)[1].penalties
        try:
            value, gradient = laplace.value_and_gradient(x)
        except np.linalg.LinAlgError:
            if not steps:
                raise
            value, gradient = math.inf, np.zeros(len(z))
        if not steps or value < steps[-1][1]:
            steps.append((penalties, value))
        elif not value < steps[-1][1] + 100:  # a wild trial is no place to start the next from
            laplace.eta, laplace.tilt = saved
        return min(value - steps[0][1], 1e6), gradient @ axes

    slope = max(math.sqrt(tolerance), 2e-4)
    options = {"ftol": 1e-8, "gtol": slope, "maxiter": 200, "maxls": 12}
    bounds = (laplace.bounds - start[:, None]) / np.diag(axes)[:, None]
    result = optimize.minimize(
        objective,
        np.zeros(len(start)),
        jac=True,
        method="L-BFGS-B",
        bounds=bounds,
        options=options,
    )
    downhill = np.clip(result.x - result.jac, *bounds.T) - result.x
    converged = bool(np.abs(downhill).max() < max(0.1, 2 * slope))
    return start + axes @ result.x, converged, steps, np.linalg.solve(axes.T, result.jac)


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
        shape=mode.matrix.shape,
        system=system,
        family=mode.given.family,
        value=mode.value,
        log_likelihood=-mode.value / 2,
        converged=converged and not separated,
        steps=steps or [(system.penalties, mode.value)],
        separated=separated,
        skew=None if separated else laplace.skew_under_link(mode),
    )
