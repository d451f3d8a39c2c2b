"""What a level of a field needs of its mesh, whatever that covers."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any, ClassVar, Self

import numpy as np
from scipy import sparse

from scalespline._terms.field.elements import Elements
from scalespline._terms.field.operators import Operators

WINDOW_CELLS = 3  # of a mesh, in each cell of its `windows`


class FieldMesh(ABC):
    """B-splines of one `degree` on some nodes. Points are in the term's own columns.

    A cell's sides are `step` in those columns, and `ground` as distances. A mesh that is not
    `directional` has no axes along which a level could be elongated.
    """

    kind: ClassVar[str]

    degree: int
    step: np.ndarray
    ground: np.ndarray

    @property
    @abstractmethod
    def size(self) -> int: ...

    @property
    @abstractmethod
    def whole(self) -> bool:
        """Whether its edges are free. Otherwise a level is zero at the nodes beyond them."""

    @property
    @abstractmethod
    def side(self) -> float:
        """About how many cells a whole mesh is across."""

    @property
    def directional(self) -> bool:
        return True

    @property
    def cell_size(self) -> float:
        return float(np.sqrt(self.ground.prod()))

    @property
    def quadratic_cells(self) -> tuple[np.ndarray, np.ndarray, np.ndarray] | None:
        """As in `SparseMarginal`."""
        return None

    @abstractmethod
    def columns(self, points: np.ndarray) -> sparse.csr_array: ...

    def values(self, points: np.ndarray, coefficients: np.ndarray) -> np.ndarray:
        """`columns` times the coefficients."""
        return self.columns(points) @ coefficients

    def totals(self, points: np.ndarray, values: np.ndarray) -> np.ndarray:
        """The transpose of `columns` times the values, which have a row for each point."""
        return self.columns(points).T @ values

    @property
    @abstractmethod
    def operators(self) -> Operators: ...

    @abstractmethod
    def centres(self) -> np.ndarray:
        """The point at the centre of each node's B-spline."""

    def positions(self) -> np.ndarray:
        """The same in a space without seams, for the solver's ordering."""
        return self.centres()

    @abstractmethod
    def overlaps(self, other: Any) -> sparse.csr_array:
        """Ones wherever a node's B-spline may meet one of another mesh of the same kind."""

    @property
    @abstractmethod
    def depths(self) -> np.ndarray:
        """Each node's distance, in cells, from the nearest that is not kept."""

    @abstractmethod
    def fade(self, points: np.ndarray) -> np.ndarray:
        """Of a whole mesh: 1 within it, and falling to 0 outside."""

    @abstractmethod
    def squares(self, points: np.ndarray) -> np.ndarray:
        """The sum of the squared B-splines, had the mesh every node."""

    @abstractmethod
    def blocks(self, points: np.ndarray, side: float) -> np.ndarray:
        """The two indices of the block that holds each point, for blocks of so many cells."""

    @abstractmethod
    def footprint(self, points: np.ndarray) -> np.ndarray:
        """The centres of the cells that hold the points."""

    @property
    @abstractmethod
    def windows(self) -> "OpenMesh":
        """A coarser mesh that covers it, on which roughness and noise vary."""

    @abstractmethod
    def stored(self) -> dict[str, Any]: ...

    @classmethod
    @abstractmethod
    def restored(cls, stored: Mapping[str, Any]) -> Self: ...

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "operators"}


class OpenMesh(FieldMesh):
    """One that no coast cuts."""

    @abstractmethod
    def supports(self) -> np.ndarray:
        """The box outside which each B-spline is zero: its two lower limits, then the upper."""

    @abstractmethod
    def elements(self) -> Elements:
        """All that have one of its nodes for a corner."""

    @abstractmethod
    def pooled(self, values: np.ndarray, width: float) -> np.ndarray:
        """Values at the nodes, blurred with a standard deviation of `width` cells."""

    def towards(self, box: np.ndarray, most: int) -> Self:
        """A whole mesh that is to be cut, grown to cover a box by so many cells at `most`.

        Its B-splines end at their supports, since any that went further might cross the coast.
        """
        return self

    def beside(self, points: np.ndarray, nodes: np.ndarray) -> np.ndarray:
        """Each point as its node's support sees it, which differs only across a seam."""
        return points


def as_runs(keys: np.ndarray) -> np.ndarray:
    """Sorted keys as the first of each run, and the first after it."""
    breaks = np.flatnonzero(np.diff(keys) > 1)
    return np.array([keys[np.r_[0, breaks + 1]], keys[np.r_[breaks, -1]] + 1])


def from_runs(first: np.ndarray, after: np.ndarray) -> np.ndarray:
    lengths = after - first
    return np.arange(lengths.sum()) + np.repeat(first - lengths.cumsum() + lengths, lengths)


def places_among(keys: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """Where each lies among sorted keys, or −1."""
    places = np.minimum(np.searchsorted(keys, wanted), len(keys) - 1)
    return np.where(keys[places] == wanted, places, -1)
