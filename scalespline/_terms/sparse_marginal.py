"""A marginal with sparse columns, and a sparse prior precision in place of whitening."""

from abc import abstractmethod
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np
from scipy import sparse

from scalespline._cholesky import analyse, factorise
from scalespline._formula.formula import Atom
from scalespline._parameter import Parameter
from scalespline._terms.term import Marginal

_DIFFERENCE = 1e-4


@dataclass(frozen=True)
class SparseMarginal(Marginal):
    """Its coefficients have the prior covariance b·Q⁻¹, where b is the term's variance.

    A kind gives `size`, `columns` and `precision`. The other methods have defaults that are right
    for any kind; it overrides them where it knows a quicker way. If it is `white`, Q is I.
    """

    sparse: ClassVar[bool] = True
    white: ClassVar[bool] = False
    draws_departures: ClassVar[bool] = False

    @property
    @abstractmethod
    def size(self) -> int:
        """The number of coefficients."""

    @abstractmethod
    def columns(self, where: np.ndarray) -> Any:
        """The (n, size) CSR array. At the fitted rows it must not depend on `free`."""

    def values(self, where: np.ndarray, coefficients: np.ndarray) -> np.ndarray:
        """`columns` times a (size, r) matrix."""
        return self.columns(where) @ coefficients

    @abstractmethod
    def precision(self) -> Any:
        """Q, as a sparse array that is symmetric and positive definite."""

    @property
    def free(self) -> dict[str, Parameter]:
        """The fields that Q depends on and the fit is to estimate: its dependence parameters."""
        return {}

    @property
    def has_variance(self) -> bool:
        return True

    @property
    def is_chain(self) -> bool:
        """Whether each fitted row is a single 1, and Q is tridiagonal."""
        return False

    @property
    def tiled(self) -> bool:
        """Whether it is solved in tiles. Then Q is only an operator."""
        return False

    @property
    def held_variance(self) -> float | None:
        """Its b, if that is fixed."""
        return None

    def thinned(self, places: np.ndarray) -> Self | None:
        """A chain with only some of its coefficients, the first among them, if it can be."""
        return None

    def at(self, values: Mapping[str, float]) -> Self:
        changes: Any = values
        return replace(self, **changes) if values else self

    def width(self, part: str) -> int:
        return self.size if part == "s" else 0

    def features(self, where: np.ndarray, part: str) -> np.ndarray:
        return self.columns(where).toarray()

    def prior_variances(self, where: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """In units of b: about how much the columns span at each row, and how much they miss."""
        return np.ones(len(where)), np.zeros(len(where))

    def unspanned(self, where: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return self.features(where, "s"), self.prior_variances(where)[1]

    def departures(
        self, where: np.ndarray, noise: Callable[[int], np.ndarray]
    ) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Groups of rows, each with a draw of what the columns miss there, if `draws_departures`.

        `noise` gives standard normal values that depend only on its argument.
        """
        yield from ()

    @property
    def quadratic_cells(self) -> tuple[np.ndarray, np.ndarray, np.ndarray] | None:
        """The origin, step and shape of a lattice in whose cells its columns are biquadratic."""
        return None

    def positions(self) -> np.ndarray | None:
        """Each coefficient's coordinates, if it has any. They speed the solver's ordering."""
        return None

    def pairs_with(self, other: "SparseMarginal") -> Any:
        """Which of its coefficients a new row may hold with which of `other`, or None.

        `other` is itself or another part of the same marginal, and the answer is a sparse array.
        The solver keeps those covariances. Any others cost a solve when a prediction needs them.
        """
        return None

    @property
    def unit_variance(self) -> float:
        """Its prior variance at a typical row, in units of b."""
        return 1.0

    @cached_property
    def _factor(self) -> Any:
        lower = sparse.csc_array(sparse.tril(self.precision()), dtype=float)
        lower.sum_duplicates()
        return factorise(analyse(lower, self.positions()), lower.data)

    def log_determinant(self) -> float:
        return float(self._factor.log_determinant)

    def prior_solve(self, right: np.ndarray) -> np.ndarray:
        """Q⁻¹ times a (size, r) matrix. It only shapes the search's steps, so it may be rough."""
        return self._factor.solve(right)

    def prior_colour(self, noise: np.ndarray) -> np.ndarray:
        """From white (size, r) noise to draws with the covariance Q⁻¹."""
        return self._factor.colour(noise)

    def slopes(self, name: str) -> tuple[Any, float]:
        """The derivatives of Q and of log|Q|, along the line of one free parameter."""
        parameter = self.free[name]
        x = parameter.to_line(getattr(self, name))
        up, down = (
            self.at({name: parameter.from_line(x + h)}) for h in (_DIFFERENCE, -_DIFFERENCE)
        )
        return (
            (up.precision() - down.precision()) / (2 * _DIFFERENCE),
            (up.log_determinant() - down.log_determinant()) / (2 * _DIFFERENCE),
        )

    def described(self, atom: Atom) -> dict[str, float]:
        return {name: getattr(self, name) for name in self.free}

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_factor"}
