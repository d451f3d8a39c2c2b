"""What every method of estimation returns."""

from dataclasses import dataclass, field

import numpy as np

from scalespline._basis.basis import Basis
from scalespline._basis.design import Shape
from scalespline._estimate.newton import Minimum
from scalespline._estimate.search import Grid
from scalespline._solvers.dense import System


@dataclass(frozen=True)
class Estimate:
    """The final penalised system, whose covariances are to be multiplied by `scale`.

    `value` is the criterion on the scale of −2·log-likelihood. It and `log_likelihood` take the
    unpenalised columns as the basis has them. `dispersion` is as `Family` takes it.
    """

    method: str
    basis: Basis
    shape: Shape
    system: System
    scale: float
    dispersion: float
    value: float
    log_likelihood: float
    converged: bool
    steps: list[tuple[np.ndarray, float]]
    minima: list[Minimum] = field(default_factory=list)
    grid: Grid | None = None
    separated: bool = False
