"""Choose the covariance by Fisher scoring, with extras only where they clearly pay."""

import itertools
import math
from dataclasses import dataclass

import numpy as np

from scalespline._detail.block_likelihood import BlockLikelihood, Terms
from scalespline._detail.covariance import Covariance, Fixed, Scale
from scalespline._detail.tiles import Tiles
from scalespline._detail.tree import VALUE, WEIGHT

# The search's vector is the log nugget, then five numbers for each scale: three logarithms, and
# the log anisotropy times the cosine and sine of twice its angle.
_VARIANCE, _RANGE, _NU, _COS, _SIN = range(1, 6)
_PER_SCALE = 5

_NU_LIMITS = (0.2, 4.0)
_LONGEST_RANGE = 10  # extents
_MOST_LOG_ANISOTROPY = 2.0
_CLEAR_GAIN = 10.0  # in log-likelihood; by chance, two or three parameters gain about 1
_SETTLED = 0.02
_MOST_STEPS = 40
_NUDGE = 1e-3


@dataclass(frozen=True)
class Estimate:
    """The chosen covariance, its scales in order of falling variance."""

    scales: tuple[Scale, ...]
    nugget: float
    log_likelihood: float
    converged: bool


@dataclass(frozen=True)
class _Trial:
    vector: np.ndarray
    free: np.ndarray
    terms: Terms
    converged: bool = False


def estimate_covariance(tiles: Tiles, fixed: Fixed, linear_trend: bool, seed: int) -> Estimate:
    """Maximise the likelihood over whatever is not fixed."""
    likelihood = BlockLikelihood(tiles, seed)
    search = _Search(likelihood, fixed, tiles.extent, linear_trend)
    best = search.climb(search.start())
    if fixed.range is None and fixed.variance is None:
        for extend in (search.with_anisotropy, search.with_second_scale):
            richer = search.climb(extend(best), rival=best.terms.loss - _CLEAR_GAIN)
            if richer.terms.loss < best.terms.loss - _CLEAR_GAIN:
                best = richer
    scales, nugget = search.unpack(best.vector)
    scales = tuple(sorted(scales, key=lambda scale: -scale.variance))
    total = likelihood.log_likelihood(Covariance(scales, nugget, tiles.extent), linear_trend)
    return Estimate(scales, nugget, total, best.converged)


class _Search:
    def __init__(
        self, likelihood: BlockLikelihood, fixed: Fixed, extent: float, linear_trend: bool
    ) -> None:
        self.linear_trend = linear_trend
        self.likelihood, self.fixed, self.extent = likelihood, fixed, extent
        values = likelihood.nodes[:, VALUE]
        # A constant response still needs a positive variance.
        self.spread = max(values.var(), (1e-14 * np.abs(values).max()) ** 2, 1e-200)
        self.weight = float(np.median(np.concatenate(likelihood.finest)[:, WEIGHT]))
        sides = [
            np.ptp(block[:, :2], axis=0).max() / len(block) ** 0.5 for block in likelihood.finest
        ]
        self.spacing = float(np.median(sides))
        # Unlike the extent, this is not stretched by a few far outliers.
        quantiles = np.quantile(likelihood.nodes[:, :2], [0.05, 0.95], axis=0)
        self.width = max(float(np.ptp(quantiles, axis=0).max()), extent * 1e-9)
        self.spacing = min(self.spacing, self.width / len(values) ** 0.5)

    def unpack(self, vector: np.ndarray) -> tuple[tuple[Scale, ...], float]:
        fixed, scales = self.fixed, []
        for log_variance, log_range, log_nu, cos, sin in vector[1:].reshape(-1, _PER_SCALE):
            scales.append(
                Scale(
                    variance=float(fixed.variance or math.exp(log_variance)),
                    range=float(fixed.range or math.exp(log_range)),
                    nu=float(fixed.nu or math.exp(log_nu)),
                    anisotropy=math.exp(math.hypot(cos, sin)),
                    angle=math.degrees(math.atan2(sin, cos)) / 2 % 180,
                )
            )
        return tuple(scales), math.exp(vector[0]) if fixed.nugget is None else float(fixed.nugget)

    def trial(self, vector: np.ndarray, free: np.ndarray) -> _Trial:
        terms = self.likelihood.terms(
            Covariance(*self.unpack(vector), self.extent), self.linear_trend
        )
        return _Trial(vector, free, terms)

    def limits(self, size: int) -> np.ndarray:
        """The lowest and the highest vector."""
        nugget = np.log(self.spread * self.weight * np.array([[1e-12, 1e12]]))
        scale = np.log(
            [
                [self.spread * 1e-10, self.spread * 1e10],
                [self.spacing / 10, self.width * _LONGEST_RANGE],
                _NU_LIMITS,
            ]
        )
        stretch = np.tile([-_MOST_LOG_ANISOTROPY, _MOST_LOG_ANISOTROPY], (2, 1))
        return np.vstack([nugget, *[scale, stretch] * (size // _PER_SCALE)]).T

    def start(self) -> _Trial:
        """The best of a few isotropic models, from short ranges to long and quiet to noisy."""
        fixed = self.fixed
        given = [fixed.nugget, fixed.variance, fixed.range, fixed.nu]
        free = np.array([each is None for each in given] + [False, False])
        ranges = [fixed.range] if fixed.range else np.geomspace(2 * self.spacing, self.width / 3, 4)
        trials = []
        for range_, noise in itertools.product(ranges, [0.003, 0.3]):
            logs = np.log([noise * self.spread * self.weight, self.spread, range_, 1.0])
            trials.append(self.rescaled(self.trial(np.append(logs, [0, 0]), free)))
        return min(trials, key=lambda trial: trial.terms.loss)

    def rescaled(self, trial: _Trial) -> _Trial:
        """With all variances multiplied by the factor that suits the residuals."""
        factor = max(float(np.mean(trial.terms.residuals**2)), 1e-30)
        vector = trial.vector.copy()
        vector[0] += math.log(factor)
        vector[_VARIANCE::_PER_SCALE] += math.log(factor)
        return self.trial(np.clip(vector, *self.limits(len(vector))), trial.free)

    def with_anisotropy(self, trial: _Trial) -> _Trial:
        free = trial.free.copy()
        free[[_COS, _SIN]] = True
        return _Trial(trial.vector, free, trial.terms)

    def with_second_scale(self, trial: _Trial) -> _Trial:
        """The best of a few ways to add a longer or a shorter scale."""
        free = np.append(trial.free, trial.free[1:])
        trials = []
        for range_, share in itertools.product(
            np.geomspace(2 * self.spacing, self.width / 5, 3), [0.003, 0.05, 0.5]
        ):
            second = [math.log(share * self.spread), math.log(range_), 0, 0, 0]
            trials.append(self.trial(np.append(trial.vector, second), free))
        return min(trials, key=lambda trial: trial.terms.loss)

    def climb(self, trial: _Trial, rival: float = math.inf) -> _Trial:
        """Damped Fisher scoring within the limits. It gives up once `rival` is out of reach."""
        low, high = self.limits(len(trial.vector))
        damping = 1.0
        for step in range(_MOST_STEPS):
            gradient, information = self.slope(trial)
            blocked = np.where(gradient > 0, trial.vector <= low, trial.vector >= high)
            moving = np.flatnonzero(trial.free & ~blocked)
            curvature = information[np.ix_(moving, moving)]
            for _ in range(8):
                move = np.zeros(len(gradient))
                damped = curvature + damping * np.eye(len(moving))
                move[moving] = -np.linalg.solve(damped, gradient[moving])
                longest = np.abs(move).max()
                vector = np.clip(trial.vector + move / max(1, longest / 2), low, high)
                candidate = self.trial(vector, trial.free)
                if candidate.terms.loss <= trial.terms.loss:
                    break
                damping = 10 * max(damping, 0.1)
            gain = trial.terms.loss - candidate.terms.loss
            trial, damping = candidate if gain > 0 else trial, max(damping / 5, 1e-3)
            hopeless = step >= 2 and trial.terms.loss - 10 * gain > rival
            if gain < _SETTLED * max(1, len(trial.terms.residuals) / 2000) or hopeless:
                return _Trial(trial.vector, trial.free, trial.terms, converged=True)
        return trial

    def slope(self, trial: _Trial) -> tuple[np.ndarray, np.ndarray]:
        """The loss's gradient and Fisher information, from differences of its terms.

        A Gaussian N(μ, s²) carries the information ∇μ∇μᵀ / s² + 2 ∇log s ∇log sᵀ.
        """
        here, size = trial.terms, len(trial.vector)
        gradient = np.zeros(size)
        means, log_sds = np.zeros((2, size, len(here.residuals)))
        for i in np.flatnonzero(trial.free):
            there = self.trial(trial.vector + _NUDGE * np.eye(size)[i], trial.free).terms
            log_sds[i] = (there.log_sds - here.log_sds) / _NUDGE
            shift = there.residuals * np.exp(there.log_sds - here.log_sds) - here.residuals
            means[i] = -shift / _NUDGE
            gradient[i] = (there.remainder - here.remainder) / _NUDGE
        gradient += log_sds @ (1 - here.residuals**2) - means @ here.residuals
        information = means @ means.T + 2 * log_sds @ log_sds.T
        information[0, 0] += self.likelihood.repeats / 2
        return gradient, information
