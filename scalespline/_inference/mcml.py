"""Monte Carlo maximum likelihood: Huang (2018), (3.1) and (3.2).

With ξ drawn given the data at ψ₀, L(ψ)/L(ψ₀) is the mean of p(y, ξ | ψ)/p(y, ξ | ψ₀). Taking the
ratio in the whitened ξ, and not in the field itself, keeps its variance small.
"""

import functools
from dataclasses import replace

import numpy as np
import pandas as pd
from scipy.special import logsumexp, softmax

from scalespline._basis.coding import parametric_coding
from scalespline._estimate.iteration.laplace import Laplace
from scalespline._estimate.iteration.laplace_search import optimise
from scalespline._inference.latent import Frame, Hamiltonian, Latent, Whitened
from scalespline._inference.parameters import (
    differences,
    named,
    root_of_inverse,
    sigma_points,
)
from scalespline._inference.result import Result
from scalespline._inference.settings import Settings
from scalespline._posterior.posterior import Posterior, posterior_of
from scalespline._solvers.layout import layout_of
from scalespline._solvers.solver_kinds import solved

_ROUNDS, _BATCHES, _STEP = 4, 20, 0.05


class _Likelihood:
    """In z, where (x, β) = the Laplace estimate + `root`·z, so that z is in standard errors."""

    def __init__(self, laplace: Laplace) -> None:
        self.laplace, x = laplace, optimise(laplace)[0]
        mode = laplace.mode(*laplace.unpack(x))
        self._lowest = mode.value
        self.latent, self.count, null = Latent(laplace, mode), len(x), mode.system.layout.null
        self.centre = np.r_[x, mode.system.coefficients[:null]]
        self.root = np.zeros((len(self.centre),) * 2)
        self.root[len(x) :, len(x) :] = np.linalg.cholesky(
            mode.system.uncertainty(1.0).covariance[:null, :null]
        )
        if len(x):
            hessian = differences(lambda at: laplace.value_and_gradient(at)[1] / 2, x, 0.1)
            self.root[: len(x), : len(x)] = root_of_inverse(hessian)
        self._frame = functools.lru_cache(maxsize=4)(self._new_frame)

    def _new_frame(self, kernel: tuple[tuple[tuple[str, str], float], ...]) -> Frame:
        return self.latent.frame(self.laplace.matrix(dict(kernel)))

    def target(self, z: np.ndarray) -> Whitened:
        laplace, values = self.laplace, self.centre + self.root @ z
        x = laplace.within_bounds(values[: self.count])
        frame = self._frame(tuple(laplace.kernel_at(x).items()))
        given = laplace.hyperparameters(x, frame.matrix)
        return Whitened(self.latent, frame, given, values[self.count :])

    def parameters(self, z: np.ndarray) -> pd.Series:
        target = self.target(z)
        coding = parametric_coding(target.frame.matrix.basis)
        fixed = target.coefficients(np.zeros((target.size, 1)))[coding.columns, 0]
        coefficients = dict(zip(coding.names, coding.matrix @ fixed, strict=True))
        return pd.Series(coefficients | named(self.laplace, target.frame.matrix, target.given))

    def plausible(self, step: np.ndarray, radius: float) -> np.ndarray:
        """The step, shortened until the Laplace likelihood falls no more than a normal's would.

        In the logarithm of a small variance it is flat downwards, but steep upwards.
        """
        for _ in range(12 * bool(radius)):
            x = self.laplace.within_bounds((self.centre + self.root @ step)[: self.count])
            if self.laplace.mode(*self.laplace.unpack(x)).value <= self._lowest + 1.5 * radius**2:
                break
            step = 0.8 * step
        return step

    def member(self, z: np.ndarray, xi: np.ndarray, weight: float) -> Posterior:
        """The sampled mean, with the working model's covariance, which includes β's."""
        target = self.target(z)
        frame, given, basis = target.frame, target.given, target.basis
        system = solved(frame.sums.mapped(frame.turn.T), layout_of(basis), given.penalties)
        posterior = posterior_of(basis, system, given.family)
        return replace(posterior, weight=weight, mean=target.coefficients(xi[:, None])[:, 0])


def _sample(target: Whitened, count: int, generator: np.random.Generator) -> np.ndarray:
    xi, mover, draws = np.zeros(target.size), Hamiltonian(generator), []
    for iteration in range(100 + count):
        xi = mover.move(target, xi, adapt=iteration < 100)[0]
        draws.append(xi)
    return np.array(draws[100:]).T


def _information(
    likelihood: _Likelihood, z: np.ndarray, xi: np.ndarray, base: np.ndarray
) -> np.ndarray:
    """−∂²log L, from second differences half a standard error wide."""

    def height(step: np.ndarray) -> float:
        return float(logsumexp(likelihood.target(z + step).log_density(xi) - base))

    steps, middle = 0.5 * np.eye(len(z)), height(0 * z)
    own = np.array([2 * middle - height(h) - height(-h) for h in steps])
    matrix = np.diag(own)
    for i, j in zip(*np.triu_indices(len(z), 1), strict=True):
        both = 2 * middle - height(steps[i] + steps[j]) - height(-steps[i] - steps[j])
        matrix[i, j] = matrix[j, i] = (both - own[i] - own[j]) / 2
    values, vectors = np.linalg.eigh(matrix / 0.25)
    return (
        vectors * np.maximum(values, 0.2) @ vectors.T
    )  # a flat direction keeps about its Laplace width


def maximise(laplace: Laplace, settings: Settings, seed: int) -> Result:
    likelihood, generator = _Likelihood(laplace), np.random.default_rng(seed)
    z, settled = np.zeros(len(likelihood.centre)), False
    for _ in range(_ROUNDS):
        xi = _sample(likelihood.target(z), settings.draws, generator)
        base = likelihood.target(z).log_density(xi)
        inverse = np.linalg.inv(_information(likelihood, z, xi[:, :300], base[:300]))
        for _ in range(8):
            weights = softmax(likelihood.target(z).log_density(xi) - base)
            scores = differences(lambda at, xi=xi: likelihood.target(at).log_density(xi), z, _STEP)  # type: ignore[misc]
            step = inverse @ (scores @ weights)
            if 1 / (weights @ weights) < settings.draws / 4:  # too far from ψ₀: draw again here
                break
            z = z + step / max(1, np.abs(step).max())
            if settled := bool(np.abs(step).max() < 0.02):
                break
        if settled:
            break
    # Batch means of the weighted scores allow for the chain's autocorrelation.
    centred = (scores - (scores @ weights)[:, None]) * weights
    batches = inverse @ np.column_stack(
        [each.sum(axis=1) for each in np.array_split(centred, _BATCHES, axis=1)]
    )
    slopes, estimate = differences(likelihood.parameters, z, _STEP).T, likelihood.parameters(z)
    table = pd.DataFrame(
        {
            "estimate": estimate,
            "sd": np.sqrt((slopes @ inverse * slopes).sum(axis=1)),
            "mc_error": np.linalg.norm(slopes @ batches, axis=1),
        }
    )
    count = likelihood.count
    spread = np.vstack(
        [np.linalg.cholesky(inverse[:count, :count]), np.zeros((len(z) - count, count))]
    )
    points, shares = sigma_points(count)
    steps = [likelihood.plausible(spread @ at, float(np.linalg.norm(at))) for at in points]
    members = (
        likelihood.member(z + step, xi @ weights, float(share))
        for step, share in zip(steps, shares, strict=True)
    )
    return Result(
        tuple(members),
        table,
        None if settled else "the maximum kept moving",
    )
