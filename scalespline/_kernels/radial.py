"""A user's own radial function."""

from dataclasses import dataclass
from numbers import Integral
from typing import Protocol

import numpy as np
from scipy.spatial.distance import cdist

from scalespline._errors import ScalesplineError
from scalespline._kernels.kernel import Kernel, monomials


class RadialFunction(Protocol):
    """A conditionally positive definite function of distance, for ``radial(x, y, kernel="name")``.

    Pass it to `fit` and to `load` as ``kernels={"name": function}``.

    Attributes
    ----------
    order : int
        Its order of conditional definiteness, at least 1. Polynomials of a lower total degree
        go unpenalised.
    """

    order: int

    def __call__(self, distance: np.ndarray) -> np.ndarray:
        """The function at each distance, in the data's units. It must be finite at 0."""


@dataclass(frozen=True)
class Radial(Kernel):
    name: str
    unit: float
    function: RadialFunction

    conditional = True
    on_mesh = True

    def __post_init__(self) -> None:
        order = getattr(self.function, "order", None)
        if not callable(self.function) or not isinstance(order, Integral) or order < 1:
            raise ScalesplineError(
                f"The kernel {self.name!r} must be callable and have a whole `order` of 1 or more."
            )

    def _at(self, distance: np.ndarray) -> np.ndarray:
        values = np.array(self.function(distance), dtype=float)
        if values.shape != distance.shape or not np.isfinite(values).all():
            raise ScalesplineError(
                f"The kernel {self.name!r} must give one finite value for each distance, 0 too."
            )
        return values

    def cross(self, points: np.ndarray, knots: np.ndarray) -> np.ndarray:
        return self._at(cdist(points, knots))

    def diagonal(self, points: np.ndarray) -> np.ndarray:
        return self._at(np.zeros(len(points)))

    def null(self, points: np.ndarray) -> np.ndarray:
        return monomials(points / self.unit, self.function.order)
