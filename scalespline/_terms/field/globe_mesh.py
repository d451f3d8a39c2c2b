"""A field's mesh on the sphere: some of the nodes on its rings of latitude."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

from scalespline._terms.field.elements import Elements, assembled
from scalespline._terms.field.field_mesh import (
    WINDOW_CELLS,
    OpenMesh,
    as_runs,
    from_runs,
    places_among,
)
from scalespline._terms.field.operators import Operators
from scalespline._terms.field.rings import FEWEST_RINGS, Rings

_DEEPEST = 1e6  # the depth of every node, where all are kept
_DIFFUSIONS = 8


@dataclass(frozen=True, eq=False)
class GlobeMesh(OpenMesh):
    """The nodes `kept` of some `rings`, on a sphere of this `radius`.

    `lon_lat` gives the places of the longitude and the latitude among the columns.
    """

    kind: ClassVar[str] = "globe"

    rings: Rings
    radius: float
    lon_lat: tuple[int, ...]
    degree: int
    kept: np.ndarray
    free: bool

    def __post_init__(self) -> None:
        step = np.full(2, self.rings.degrees)
        vars(self).update(step=step, ground=np.radians(step) * self.radius)

    @property
    def size(self) -> int:
        return len(self.kept)

    @property
    def whole(self) -> bool:
        return self.free

    @property
    def side(self) -> float:
        return math.sqrt(self.size)

    @property
    def directional(self) -> bool:
        """No direction can be the same all over a sphere, and east would tie a map to the poles."""
        return False

    def _swapped(self, values: np.ndarray) -> np.ndarray:
        """Points or boxes, from the columns' order to longitude first, or back."""
        return values[:, [2 * (k // 2) + self.lon_lat[k % 2] for k in range(values.shape[1])]]

    def _matrix(self, keys: np.ndarray, values: np.ndarray) -> sparse.csr_array:
        places = places_among(self.kept, keys)
        used = (places >= 0) & (values != 0)
        starts = np.r_[0, used.sum(axis=1).cumsum()].astype(np.int32)
        entries = values[used], places[used].astype(np.int32), starts
        matrix = sparse.csr_array(entries, shape=(len(keys), self.size))
        matrix.sum_duplicates()
        return matrix

    def columns(self, points: np.ndarray) -> sparse.csr_array:
        return self._matrix(*self.rings.splines(self._swapped(points), self.degree))

    def fade(self, points: np.ndarray) -> np.ndarray:
        return self.columns(points).sum(axis=1)

    def squares(self, points: np.ndarray) -> np.ndarray:
        keys, values = self.rings.splines(self._swapped(points), self.degree)
        rows = np.flatnonzero((self.rings.lengths(self.rings.split(keys[:, ::3])[0]) == 3).any(1))
        total, same = (values**2).sum(axis=1), keys[rows, :, None] == keys[rows, None, :]
        total[rows] = np.einsum("ij,ijk,ik->i", values[rows], same, values[rows])
        return total

    def centres(self) -> np.ndarray:
        return self._swapped(self.rings.places(self.kept))

    def positions(self) -> np.ndarray:
        return self.rings.vectors(self.kept) * self.cell_size

    def supports(self) -> np.ndarray:
        return self._swapped(self.rings.supports(self.kept, self.degree))

    def beside(self, points: np.ndarray, nodes: np.ndarray) -> np.ndarray:
        moved, axis = points.copy(), self.lon_lat[0]
        apart = points[:, axis] - self.rings.places(self.kept[nodes])[:, 0]
        moved[:, axis] -= 360 * np.rint(apart / 360)
        return moved

    def overlaps(self, other: Any) -> sparse.csr_array:
        if other.cell_size < self.cell_size:
            return sparse.csr_array(other.overlaps(self).T)
        rows, keys = other.rings.meeting(self.rings.supports(self.kept, self.degree), other.degree)
        places = places_among(other.kept, keys)
        pairs = rows[places >= 0], places[places >= 0]
        return sparse.csr_array((np.ones(len(pairs[0])), pairs), shape=(self.size, other.size))

    def _with_rim(self) -> np.ndarray:
        return np.unique(self.rings.meeting(self.rings.supports(self.kept, 2), 1)[1])

    @cached_property
    def depths(self) -> np.ndarray:
        rim = self.rings.vectors(np.setdiff1d(self._with_rim(), self.kept, assume_unique=True))
        return np.minimum(KDTree(rim).query(self.rings.vectors(self.kept))[0], _DEEPEST)

    def elements(self) -> Elements:
        """A flat triangle's energy is that of the linear function through its corners."""
        rings = self.rings
        keys = rings.triangles(self._with_rim())
        corners = places_among(self.kept, keys)
        keys, corners = keys[touching := corners.max(axis=1) >= 0], corners[touching]
        vectors = rings.vectors(keys)
        sides = np.roll(vectors, 1, axis=1) - np.roll(vectors, -1, axis=1)
        doubled = np.linalg.norm(np.cross(sides[:, 0], sides[:, 1]), axis=1)
        energy = sides @ sides.transpose(0, 2, 1) / (2 * doubled[:, None, None])
        boxes = rings.supports(keys, self.degree)
        # A pole's support goes all the way round, so it has no say in the longitudes.
        middles, polar = boxes[:, :, ::2].mean(axis=2), rings.lengths(rings.split(keys)[0]) == 3
        own = np.take_along_axis(middles, polar.argmin(axis=1)[:, None], axis=1)
        turns = np.where(polar, middles - own, 360 * np.rint((middles - own) / 360))
        boxes[:, :, ::2] -= turns[:, :, None]
        shared = np.hstack([boxes[:, :, :2].max(axis=1), boxes[:, :, 2:].min(axis=1)])
        ring = rings.split(self.kept)[0]
        areas = 2 * rings.count * np.sin((ring + 0.5) * np.pi / rings.count) / rings.lengths(ring)
        energies = np.multiply.outer([0.5, 0.5, 0.0], energy)
        return Elements(corners, energies, self._swapped(shared), areas)

    @cached_property
    def operators(self) -> Operators:
        parts = self.elements()
        return assembled(parts.corners, parts.energies, parts.areas, self.positions(), self.free)

    def pooled(self, values: np.ndarray, width: float) -> np.ndarray:
        pattern, terms = self.operators.pattern, self.operators.terms
        laplacian = sparse.csr_array((terms[0] + terms[1], pattern.indices, pattern.indptr))
        for _ in range(_DIFFUSIONS):
            values = values - width**2 / (2 * _DIFFUSIONS) * (laplacian @ values)
        return values

    def blocks(self, points: np.ndarray, side: float) -> np.ndarray:
        rings = Rings(max(round(self.rings.count / side), FEWEST_RINGS))
        return np.column_stack(rings.split(rings.holding(self._swapped(points)))[::-1])

    def footprint(self, points: np.ndarray) -> np.ndarray:
        cells = np.unique(self.rings.holding(self._swapped(points)))
        return self._swapped(self.rings.places(cells))

    @cached_property
    def windows(self) -> "GlobeMesh":
        rings = Rings(max(self.rings.count // WINDOW_CELLS, FEWEST_RINGS))
        cells = np.unique(rings.holding(self.rings.places(self.kept)))
        kept = rings.near(rings.places(cells), 4 * rings.degrees)
        return replace(self, rings=rings, degree=2, kept=kept, free=False)

    def stored(self) -> dict[str, Any]:
        sphere = {"rings": self.rings.count, "radius": self.radius, "lon_lat": self.lon_lat}
        nodes = {"degree": self.degree, "runs": as_runs(self.kept), "free": self.free}
        return {"kind": self.kind, **sphere, **nodes}

    @classmethod
    def restored(cls, stored: Mapping[str, Any]) -> Self:
        plain = {name: stored[name] for name in ("radius", "lon_lat", "degree", "free")}
        return cls(Rings(stored["rings"]), kept=from_runs(*stored["runs"]), **plain)
