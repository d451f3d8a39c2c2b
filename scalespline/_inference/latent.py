"""The latent coefficients in coordinates ξ that are nearly standard normal at any parameters.

One fixed working model gives, for each value of the parameters, a normal approximation with mean
m and precision L·L'. Write the coefficients as m + L'⁻¹·ξ. The joint density of (ξ, parameters) is
still exact, but ξ hardly depends on the parameters, so either can move while the other stays.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import block_diag

from scalespline._basis.basis import Basis
from scalespline._basis.model_matrix import ModelMatrix
from scalespline._errors import ScalesplineError
from scalespline._estimate.iteration.laplace import BasisAtRows, Hyperparameters, Laplace, Mode
from scalespline._estimate.iteration.likelihood import linearise, log_likelihood, offset_of, scores
from scalespline._passes.sums import Sums
from scalespline._solvers.layout import Layout, layout_of
from scalespline._solvers.solver_kinds import solved

_INTERCEPT_PRECISION = 1e-4  # of each standardised unpenalised coefficient: N(0, 100²)


@dataclass(frozen=True)
class Frame:
    """The model matrix at one kernel, with each field turned back to one column a knot.

    Whitening's eigenvectors jump about as the range changes; these columns change smoothly.
    """

    matrix: BasisAtRows
    turned: ModelMatrix
    turn: np.ndarray  # the basis's dense coefficients are turn·(those of `turned`)
    layout: Layout
    sums: Sums


class Latent:
    def __init__(self, laplace: Laplace, mode: Mode) -> None:
        self.laplace = laplace
        self._working = linearise(mode.given.family, laplace.rows, mode.eta)[:2]
        self._widths: tuple[int, ...] | None = None

    def frame(self, matrix: BasisAtRows) -> Frame:
        basis, tuned, turns = matrix.basis, {label for label, _ in matrix.kernel}, []
        for block in basis.blocks:
            if block.penalised and block.term in tuned:
                whitening = basis.spline(block.term).whitening
                turns.append((whitening / np.linalg.norm(whitening, axis=0)).T)
            else:
                turns.append(np.eye(block.width))
        widths = tuple(
            each.shape[1] for each, b in zip(turns, basis.blocks, strict=True) if b.penalised
        )
        if self._widths not in (None, widths):
            raise ScalesplineError(
                "An interaction's rank changes with its kernel's parameters. Fix them, or lower k."
            )
        self._widths, turn = widths, block_diag(*turns)
        turned = ModelMatrix(matrix.columns.dense @ turn, matrix.columns.sparse)
        layout = replace(layout_of(basis), widths=widths)
        return Frame(matrix, turned, turn, layout, Sums.of(turned, *self._working))


class Whitened:
    """At one value of the parameters. `fixed` makes the unpenalised coefficients parameters."""

    def __init__(
        self, latent: Latent, frame: Frame, given: Hyperparameters, fixed: np.ndarray | None = None
    ) -> None:
        self.frame, self.given, self.rows = frame, given, latent.laplace.rows
        self.fixed = np.zeros(0) if fixed is None else fixed
        sums, layout, held = frame.sums, frame.layout.at(given.dependence), len(self.fixed)
        if held:
            moment = sums.moment - self.fixed @ sums.gram[:held]
            sparse_moment = sums.sparse_moment - sums.sparse_cross[:, :held] @ self.fixed
            sums = replace(sums, moment=moment, sparse_moment=sparse_moment)
            sums, layout = sums.of_columns(np.arange(held, len(moment))), replace(layout, null=0)
        self.system = solved(sums, layout, given.penalties, latent.laplace.resources)
        self.size = len(self.system.v)
        relative = self.system.scale[: layout.null, None] / given.family.link_spread
        self._vague = _INTERCEPT_PRECISION * relative**2
        self._log_jacobian = -self.system.log_determinant(True) / 2

    @property
    def basis(self) -> Basis:
        dependence = (each.dependence for each in self.system.layout.sparse)
        return self.frame.matrix.basis.with_dependence(dependence)

    def _scaled(self, xi: np.ndarray) -> np.ndarray:
        return self.system.v[:, None] + self.system.colour(xi)

    def _unscaled(self, v: np.ndarray) -> np.ndarray:
        fixed = self.fixed[:, None].repeat(v.shape[1], axis=1)
        return np.concatenate([fixed, self.system.scale[:, None] * v])

    def coefficients(self, xi: np.ndarray) -> np.ndarray:
        """The basis's, for each column of ξ."""
        turn = self.frame.turn
        dense, others = np.split(self._unscaled(self._scaled(xi)), [turn.shape[1]])
        coefficients = np.vstack([turn @ dense, others])
        coefficients[self.frame.matrix.basis.constant] += self.given.family.level
        return coefficients

    def _evaluate(self, xi: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The log-density, η, and the prior's precision times the scaled coefficients."""
        rows, v, null = self.rows, self._scaled(xi), len(self._vague)
        eta = self.frame.turned.times(self._unscaled(v)).T
        eta = eta + offset_of(self.given.family, rows)
        pull = self.system.layout.penalise(v)
        pull[:null] = self._vague * v[:null]
        fit = log_likelihood(self.given.family, rows, eta)
        return fit - (v * pull).sum(axis=0) / 2 + self._log_jacobian, eta, pull

    def log_density(self, xi: np.ndarray) -> np.ndarray:
        """log p(y, ξ | parameters) up to a constant, for each column of ξ."""
        return np.concatenate(
            [self._evaluate(xi[:, i : i + 64])[0] for i in range(0, xi.shape[1], 64)]
        )

    def with_gradient(self, xi: np.ndarray) -> tuple[float, np.ndarray]:
        value, eta, pull = self._evaluate(xi[:, None])
        score = self.frame.turned.transposed_times(scores(self.given.family, self.rows, eta[0]))
        gradient = self.system.scale * score[len(self.fixed) :] - pull[:, 0]
        return float(value[0]), self.system.whiten(gradient)


class Hamiltonian:
    """HMC on ξ. The standard normal part of the motion is solved exactly, as a rotation."""

    def __init__(self, generator: np.random.Generator) -> None:
        self.generator, self.log_steps = generator, 1.0

    def move(self, target: Whitened, xi: np.ndarray, adapt: bool) -> tuple[np.ndarray, float]:
        count, generator = round(float(np.exp(self.log_steps))), self.generator
        angle = generator.uniform(0.7, 1.2) * np.pi / 2 / count
        start, gradient = target.with_gradient(xi)
        position, momentum = xi, generator.standard_normal(len(xi))
        energy, value = momentum @ momentum / 2 - start, start
        with np.errstate(over="ignore", invalid="ignore"):
            for _ in range(count):
                momentum = momentum + angle / 2 * (gradient + position)
                position, momentum = (
                    np.cos(angle) * position + np.sin(angle) * momentum,
                    np.cos(angle) * momentum - np.sin(angle) * position,
                )
                value, gradient = target.with_gradient(position)
                momentum = momentum + angle / 2 * (gradient + position)
            change = energy - (momentum @ momentum / 2 - value)
        chance = float(np.exp(np.minimum(change, 0))) if np.isfinite(change) else 0.0
        if adapt:
            self.log_steps = float(np.clip(self.log_steps + 0.2 * (0.85 - chance), 0, 4))
        return (position, value) if generator.random() < chance else (xi, start)
