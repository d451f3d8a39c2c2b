"""The latent coefficients in coordinates ξ that are nearly standard normal at any parameters.

One fixed working model gives, for each value of the parameters, a normal approximation with mean
m and precision L·L'. Write the coefficients as m + L'⁻¹·ξ. The joint density of (ξ, parameters) is
still exact, but ξ hardly depends on the parameters, so either can move while the other stays.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import block_diag

from scalespline._errors import ScalesplineError
from scalespline._estimate.laplace import Laplace, Matrix, Mode
from scalespline._estimate.likelihood import linearise, log_likelihood, scores
from scalespline._passes.sums import Sums
from scalespline._solvers.dense import Layout, System
from scalespline._terms.splines.spline import Spline

_INTERCEPT_PRECISION = 1e-4  # of each standardised unpenalised coefficient: N(0, 100²)


@dataclass(frozen=True)
class Frame:
    """The model matrix at one shape, with each field turned back to one column a knot.

    Whitening's eigenvectors jump about as the range changes; these columns change smoothly.
    """

    matrix: Matrix
    turned: Matrix
    turn: np.ndarray  # the basis's coefficients are turn·(those of `turned`)
    layout: Layout
    sums: Sums


class Latent:
    def __init__(self, laplace: Laplace, mode: Mode) -> None:
        self.laplace = laplace
        self._working = linearise(laplace.family, laplace.rows, mode.eta, mode.dispersion)[:2]
        self._widths: tuple[int, ...] | None = None

    def frame(self, matrix: Matrix) -> Frame:
        basis, shaped, turns = matrix.basis, {label for label, _ in matrix.shape}, []
        for block in basis.blocks:
            spline = basis.marginals.get(block.term)
            if block.penalised and block.term in shaped and isinstance(spline, Spline):
                turns.append((spline.whitening / np.linalg.norm(spline.whitening, axis=0)).T)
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
        turned = replace(matrix, columns=matrix.columns @ turn)
        layout = Layout(basis.null_width, widths, basis.levels)
        return Frame(matrix, turned, turn, layout, turned.sums(*self._working))


class Whitened:
    """At one value of the parameters. `fixed` makes the unpenalised coefficients parameters."""

    def __init__(
        self,
        latent: Latent,
        frame: Frame,
        penalties: np.ndarray,
        dispersion: float,
        fixed: np.ndarray | None = None,
    ) -> None:
        self.frame, self.penalties, self.dispersion = frame, penalties, dispersion
        self.rows, self.family = latent.laplace.rows, latent.laplace.family
        self.fixed = np.zeros(0) if fixed is None else fixed
        sums, layout, held = frame.sums, frame.layout, len(self.fixed)
        if held:
            moment = sums.moment - self.fixed @ sums.gram[:held]
            group_moment = sums.group_moment - sums.group_cross[:, :held] @ self.fixed
            sums = replace(sums, moment=moment, group_moment=group_moment).of_columns(
                np.arange(held, len(moment))
            )
            layout = replace(layout, null=0)
        self.system = System(sums, layout, penalties)
        self.size = len(self.system.v) + layout.levels
        scaled = self.system.scaled
        self._precision = (
            scaled.penalised + (1 - scaled.penalised) * _INTERCEPT_PRECISION * scaled.scale**2
        )
        self._log_jacobian = -self.system.log_determinant(True) / 2

    def _scaled(self, xi: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        system, p = self.system, len(self.system.v)
        step = system.solve_root(xi[:p], transposed=True)
        group = system.v_group[:, None] + np.sqrt(system.scaled.delta)[:, None] * xi[p:]
        return system.v[:, None] + step, group - system.scaled.coupling @ step

    def _unscaled(self, dense: np.ndarray, group: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        scaled, held = self.system.scaled, np.tile(self.fixed[:, None], dense.shape[1])
        return np.vstack([held, scaled.scale[:, None] * dense]), scaled.group_scale * group

    def coefficients(self, xi: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The basis's dense and group coefficients, for each column of ξ."""
        dense, group = self._unscaled(*self._scaled(xi))
        return self.frame.turn @ dense, group

    def _evaluate(self, xi: np.ndarray) -> tuple[np.ndarray, ...]:
        rows, (dense, group) = self.rows, self._scaled(xi)
        eta = self.frame.turned.times(*self._unscaled(dense, group)).T + (
            0 if rows.offset is None else rows.offset
        )
        fit = log_likelihood(self.family, rows, eta, self.dispersion)
        prior = self._precision @ dense**2 + (group**2).sum(axis=0)
        return fit - prior / 2 + self._log_jacobian, eta, dense, group

    def log_density(self, xi: np.ndarray) -> np.ndarray:
        """log p(y, ξ | parameters) up to a constant, for each column of ξ."""
        return np.concatenate(
            [self._evaluate(xi[:, i : i + 64])[0] for i in range(0, xi.shape[1], 64)]
        )

    def with_gradient(self, xi: np.ndarray) -> tuple[float, np.ndarray]:
        rows, scaled, (value, eta, dense, group) = (
            self.rows,
            self.system.scaled,
            self._evaluate(xi[:, None]),
        )
        pull, group_pull = self.frame.turned.transposed(
            scores(self.family, rows, eta[0], self.dispersion)
        )
        by_group = scaled.group_scale * group_pull - group[:, 0]
        by_dense = (
            scaled.scale * pull[len(self.fixed) :]
            - self._precision * dense[:, 0]
            - by_group @ scaled.coupling
        )
        return float(value[0]), np.r_[
            self.system.solve_root(by_dense, transposed=False), np.sqrt(scaled.delta) * by_group
        ]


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
