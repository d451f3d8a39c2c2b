"""What a solver provides: the penalised least-squares system at given smoothing parameters.

Coefficients are rescaled as β = `scale`·v, by θ^½ = (nλ)^(−½) where they are penalised. Then the
penalty is v'Ev, λ = ∞ is θ = 0, and M = θ^½·X'WX·θ^½ + E is well conditioned. E_j is subspace j's
block of E. Derivatives are in ρ = log λ, followed by the dependence parameters ψ of E.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np

from scalespline._cholesky import Spread
from scalespline._cluster.memory import Memory
from scalespline._cluster.spread import spread_here
from scalespline._covariance.uncertainty import Uncertainty
from scalespline._passes.sums import Sums
from scalespline._solvers.layout import Layout


@dataclass(frozen=True)
class Resources:
    """The memory that one system may take, and a way to run its parts side by side.

    An iterative solver may stop early if the system is only a `draft`.
    """

    memory: Memory = field(default_factory=Memory)
    spread: Spread | None = None
    draft: bool = False

    @property
    def here(self) -> "Resources":
        """For a small system, which is quicker on this process's threads than on a cluster."""
        return Resources(self.memory, self.spread and spread_here)


class Path(NamedTuple):
    """What a criterion is made of, at each of several multiples of some penalties."""

    penalised_rss: np.ndarray
    penalty: np.ndarray
    edf: np.ndarray
    log_determinant: np.ndarray
    trusted: np.ndarray


class Solver(ABC):
    """It raises LinAlgError where rounding has left M without a Cholesky factor.

    Where a method takes `restricted`, False holds the unpenalised coefficients fixed, as ML does.
    """

    takes: ClassVar[type[Sums]] = Sums
    """The form of the sums that it solves, and that `work` and `path` are given."""
    scale: np.ndarray
    v: np.ndarray
    penalised_rss: float
    exact_curvature: bool
    """Whether the whole inverse is affordable, which gives the criteria exact Hessians."""
    direct: ClassVar[bool] = True
    """Whether it holds a factor of M. Without one it has no solves, roots or slopes."""

    def __init__(
        self, sums: Sums, layout: Layout, penalties: np.ndarray, resources: Resources
    ) -> None:
        self.sums, self.layout, self.penalties, self.resources = sums, layout, penalties, resources

    @classmethod
    def serves(cls, sums: Sums, layout: Layout, resources: Resources) -> bool:
        return isinstance(sums, cls.takes)

    @classmethod
    @abstractmethod
    def work(cls, sums: Any, layout: Layout, resources: Resources) -> float:
        """About how many operations one system takes, with its traces."""

    @classmethod
    @abstractmethod
    def path(
        cls,
        sums: Any,
        layout: Layout,
        penalties: np.ndarray,
        resources: Resources,
        moving: np.ndarray,
        multipliers: np.ndarray,
        restricted: bool,
    ) -> Path:
        """Where the penalties of the `moving` dense subspaces take each of the multipliers."""

    @abstractmethod
    def solve(self, right: np.ndarray, restricted: bool = True) -> np.ndarray:
        """M⁻¹·right."""

    @abstractmethod
    def log_determinant(self, restricted: bool) -> float:
        """log|M| − log|E|, with the unpenalised columns at their own scale."""

    @abstractmethod
    def traces(self, restricted: bool) -> np.ndarray:
        """tr(M⁻¹·E_j)."""

    @abstractmethod
    def whitened_inverse(self, restricted: bool) -> np.ndarray:
        """M⁻¹ in coordinates where each E_j is an identity. It needs `exact_curvature`."""

    @abstractmethod
    def colour(self, noise: np.ndarray) -> np.ndarray:
        """R·noise, where R·R' = M⁻¹."""

    @abstractmethod
    def whiten(self, right: np.ndarray) -> np.ndarray:
        """R'·right."""

    @abstractmethod
    def uncertainty(self, variance: float, restricted: bool = True) -> Uncertainty:
        """Of β at this noise variance, without the priors' labels."""

    def dependence_slopes(self, restricted: bool) -> tuple[np.ndarray, np.ndarray]:
        """The derivative of the log-determinant in each ψ, and ∂E/∂ψ·v as columns."""
        return np.zeros(0), np.zeros((len(self.v), 0))

    def edf_by_coefficient(self) -> np.ndarray:
        """1 − diag(M⁻¹·E)."""
        return 1 - np.diag(self.whitened_inverse(True)) * (self.layout.owners >= 0)

    def release(self) -> None:  # noqa: B027
        """Free whatever is large and can be worked out again, before another system is made."""

    def with_penalties(self, penalties: np.ndarray) -> Self:
        return type(self)(self.sums, self.layout, penalties, self.resources)

    @property
    def coefficients(self) -> np.ndarray:
        return self.scale * self.v

    @cached_property
    def _pull(self) -> np.ndarray:
        return self.layout.penalise(self.v)

    @property
    def penalty(self) -> float:
        return float(self.v @ self._pull)

    def pulls(self, restricted: bool) -> np.ndarray:
        """The derivative of the penalty's matrix in each parameter, times v, as columns."""
        own = self.layout.members(len(self.v)) * self._pull[:, None]
        return np.hstack([own, self.dependence_slopes(restricted)[1]])

    def determinant_gradient(self, restricted: bool) -> np.ndarray:
        by_rho = self.traces(restricted) - self.layout.sizes
        return np.r_[by_rho, self.dependence_slopes(restricted)[0]]

    @cached_property
    def edf_by_subspace(self) -> np.ndarray:
        return self.layout.sizes - self.traces(True)

    @property
    def edf(self) -> float:
        return float(self.layout.null + self.edf_by_subspace.sum())
