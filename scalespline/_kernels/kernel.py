"""What a spline needs of its kernel."""

import itertools
from abc import ABC, abstractmethod
from typing import ClassVar

import numpy as np


class Kernel(ABC):
    conditional: ClassVar[bool] = False
    """Definite only on coefficients that annihilate `null`."""

    on_mesh: ClassVar[bool] = False
    """The side conditions come from the normalising mesh, not from the kernel."""

    explicit: ClassVar[bool] = False
    """`cross` gives features whose coefficients are independent, so there is nothing to whiten."""

    stationary: ClassVar[bool] = False
    """A correlation function: the prior variance is 1 everywhere."""

    @abstractmethod
    def cross(self, points: np.ndarray, knots: np.ndarray) -> np.ndarray:
        """The (n, k) kernel matrix."""

    @abstractmethod
    def diagonal(self, points: np.ndarray) -> np.ndarray:
        """The kernel between each point and itself."""

    def between(self, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        """The prior's kernel between any points, whose diagonal is `diagonal`."""
        return np.zeros((len(a), len(b))) if self.explicit else self.cross(a, b)

    def differentiable(self, d: int) -> bool:
        """Whether the prior's slope at a point in d dimensions has a finite variance."""
        return False

    def null(self, points: np.ndarray) -> np.ndarray:
        """The unpenalised functions, the constant first."""
        return np.ones((len(points), 1))

    def null_width(self, d: int) -> int:
        """How many of those it has in d dimensions."""
        return self.null(np.zeros((1, d))).shape[1]


def monomials(points: np.ndarray, order: int) -> np.ndarray:
    """All monomials of total degree below `order`, by rising degree."""
    return np.column_stack(
        [
            points[:, list(axes)].prod(axis=1)
            for degree in range(order)
            for axes in itertools.combinations_with_replacement(range(points.shape[1]), degree)
        ]
    )
