"""What every method of estimation returns."""

from dataclasses import dataclass, field

import numpy as np

from scalespline._basis.basis import Basis
from scalespline._basis.design import KernelParameters
from scalespline._errors import Notice
from scalespline._estimate.measuring.noise_model import NoiseModel
from scalespline._estimate.smoothing.problem import Minimum
from scalespline._estimate.smoothing.search import Grid
from scalespline._families.family import Family
from scalespline._solvers.solver import Solver


@dataclass(frozen=True)
class Estimate:
    """The final penalised system, and the family at its estimated parameters.

    `value` is the criterion on the scale of −2·log-likelihood. It and `log_likelihood` take the
    unpenalised columns as the basis has them. Constraints move the system's solution by `shift`.
    The rows were weighted by `noise`. `skew` is the posterior mean less that solution, the mode.
    """

    method: str
    basis: Basis
    kernel: KernelParameters
    system: Solver
    family: Family
    value: float
    log_likelihood: float
    converged: bool
    steps: list[tuple[np.ndarray, float]]
    minima: list[Minimum] = field(default_factory=list)
    grid: Grid | None = None
    separated: bool = False
    notes: tuple[Notice, ...] = ()
    warnings: tuple[Notice, ...] = ()
    shift: np.ndarray | None = None
    noise: NoiseModel | None = None
    skew: np.ndarray | None = None

    @property
    def coefficients(self) -> np.ndarray:
        return self.system.coefficients + (0.0 if self.shift is None else self.shift)
