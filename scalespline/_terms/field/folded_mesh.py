"""A regular lattice that covers the sphere without a seam or a pole, for fields in tiles.

It lies on the quincuncial projection, and shares that map's symmetries. The map is conformal, so
the Laplacian is the plane's over each cell's area, and coarser lattices nest as they do on a plane.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np
from scipy import ndimage, sparse

from scalespline._terms.chart import UNIT_SPHERE, earth_centred
from scalespline._terms.field.elements import Elements
from scalespline._terms.field.mesh import DEEPEST, MOST_WINDOWS, Mesh
from scalespline._terms.field.quincunx import (
    RADIANS_A_SIDE,
    relative_areas,
    to_squares,
    to_vectors,
)
from scalespline._terms.splines.knots import distinct_rows


@dataclass(frozen=True, eq=False)
class FoldedMesh(Mesh):
    """A square has `fold` cells each way. The nodes from 1 to 2·fold by 1 to fold are distinct.

    `frame` turns the globe, and `lon_lat` gives the places of the longitude and the latitude among
    the columns. `step` and `ground` are of the widest cells, and the origin is zero.
    """

    kind: ClassVar[str] = "folded"

    frame: np.ndarray = field(kw_only=True)
    lon_lat: tuple[int, ...] = field(kw_only=True)

    @classmethod
    def of(cls, fold: int, centre: np.ndarray, radius: float, lon_lat: tuple[int, ...]) -> Self:
        """With the first square about a `centre`, which is a longitude and a latitude."""
        lon, lat = centre
        places = np.array([[lon + 90, 0], centre, [lon, lat + 90]])
        frame = earth_centred(places[:, 0], places[:, 1], UNIT_SPHERE)
        angle = np.full(2, RADIANS_A_SIDE / fold)
        sizes = np.zeros(2), np.degrees(angle), radius * angle, (2 * fold + 2, fold + 2)
        return cls(*sizes, 2, frame=frame, lon_lat=lon_lat).lattice(1)

    @property
    def fold(self) -> int:
        return self.shape[1] - 2

    def lattice(self, ratio: float) -> Self:
        fold = round(self.fold / ratio)
        runs = np.arange(1, 2 * fold + 1) * (fold + 2) + np.array([[1], [fold + 1]])
        sizes: Any = {"step": self.step * ratio, "ground": self.ground * ratio}
        return replace(self, **sizes, shape=(2 * fold + 2, fold + 2), runs=runs, loose=False)

    @property
    def whole(self) -> bool:
        return self.loose

    @property
    def side(self) -> float:
        return math.sqrt(self.size)

    @property
    def directional(self) -> bool:
        return False

    @property
    def quadratic_cells(self) -> Any:
        return None

    def folded(self, i: np.ndarray, j: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        period = 2 * self.fold
        turned = (j := (j - 1) % period + 1) > self.fold
        return (np.where(turned, 1 - i, i) - 1) % period + 1, np.where(turned, period + 1 - j, j)

    def side_by_side(self, places: np.ndarray, starts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        period, counts, nodes = 2 * self.fold, np.diff(starts), np.array(self.nodes(places))
        first = np.repeat(nodes[:, starts[:-1]], counts, axis=1)
        same, turned = ((k - first + self.fold) % period - self.fold for k in (nodes, 1 - nodes))
        nodes = first + np.where(
            np.abs(same).max(axis=0) <= np.abs(turned).max(axis=0), same, turned
        )
        # Each row is then moved whole, so that its first cell lies on the map.
        low = np.repeat(np.minimum.reduceat(nodes[1], starts[:-1]), counts)
        i, j = np.where((low < 0) | (low >= self.fold), 1 - nodes, nodes)
        i, j = (
            k - np.repeat(np.minimum.reduceat(k, starts[:-1]), counts) // period * period
            for k in (i, j)
        )
        return i, j

    def areas(self, i: np.ndarray, j: np.ndarray) -> np.ndarray:
        return relative_areas((i - 0.5) / self.fold, (j - 0.5) / self.fold)

    def in_cells(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        lon, lat = (points[:, axis] for axis in self.lon_lat)
        u, v = to_squares(earth_centred(lon, lat, UNIT_SPHERE) @ self.frame.T)
        return self.fold * u, self.fold * v

    def _vectors(self, cells: np.ndarray) -> np.ndarray:
        return to_vectors(*(cells / self.fold).T) @ self.frame

    def _points(self, cells: np.ndarray) -> np.ndarray:
        x, y, z = self._vectors(cells).T
        places = np.degrees([np.arctan2(y, x), np.arctan2(z, np.hypot(x, y))])
        return places[list(self.lon_lat)].T

    def centres(self) -> np.ndarray:
        return self._points(self.indices - 0.5)

    def positions(self) -> np.ndarray:
        return self._vectors(self.indices - 0.5) * (self.cell_size * self.fold / RADIANS_A_SIDE)

    def _on_fold(self, u: np.ndarray, v: np.ndarray) -> np.ndarray:
        """The positions that touch a node under other indices than its own."""
        return np.flatnonzero((u < 1) | (u >= 2 * self.fold - 1) | (v < 1) | (v >= self.fold - 1))

    def _folded_splines(self, u: np.ndarray, v: np.ndarray, sharpening: float = 0.0) -> Any:
        own = Mesh.of_nodes((3, 3)).splines(u % 1, v % 1, sharpening).tocoo()
        i, j = (np.floor(k).astype(int)[own.row] for k in (u, v))
        places = self.places(i + own.col // 3, j + own.col % 3)
        entries = own.data[places >= 0], (own.row[places >= 0], places[places >= 0])
        return sparse.csr_array(entries, shape=(len(u), self.size))

    def splines(self, u: np.ndarray, v: np.ndarray, sharpening: float = 0.0) -> sparse.csr_array:
        if not len(rows := self._on_fold(u, v)):
            return super().splines(u, v, sharpening)
        inner, folded = u.copy(), self._folded_splines(u[rows], v[rows], sharpening).tocoo()
        inner[rows] = np.nan
        folded = sparse.csr_array(
            (folded.data, (rows[folded.row], folded.col)), (len(u), self.size)
        )
        return super().splines(inner, v, sharpening) + folded

    def values_in_cells(self, u: np.ndarray, v: np.ndarray, coefficients: np.ndarray) -> np.ndarray:
        values, rows = super().values_in_cells(u, v, coefficients), self._on_fold(u, v)
        if len(rows):
            values[rows] = self._folded_splines(u[rows], v[rows]) @ coefficients
        return values

    def fade(self, points: np.ndarray) -> np.ndarray:
        return self.columns(points).sum(axis=1)

    def near(self, low: np.ndarray, high: np.ndarray) -> sparse.csr_array:
        moves = np.indices((high - low).max(axis=0) + 1).reshape(2, -1).T
        nodes = low[:, None] + moves
        places = self.places(nodes[..., 0], nodes[..., 1])
        rows, own = np.nonzero((places >= 0) & (nodes <= high[:, None]).all(axis=2))
        return sparse.csr_array(
            (np.ones(len(rows)), (rows, places[rows, own])), (len(low), self.size)
        )

    def _around(self, margin: int) -> tuple[np.ndarray, tuple[np.ndarray, ...]]:
        """The places on the nodes' box with a margin, and where the nodes lie among them."""
        low = (indices := self.indices).min(axis=0) - margin
        i, j = (np.arange(a, b + margin + 1) for a, b in zip(low, indices.max(axis=0), strict=True))
        return self.places(i[:, None], j), tuple((indices - low).T)

    @cached_property
    def depths(self) -> np.ndarray:
        places, own = self._around(DEEPEST)
        return ndimage.distance_transform_edt(np.pad(places >= 0, 1))[1:-1, 1:-1][own].clip(
            max=DEEPEST
        )

    def pooled(self, values: np.ndarray, width: float) -> np.ndarray:
        places, own = self._around(math.ceil(4 * width))
        return ndimage.gaussian_filter(np.append(values, 0)[places], width)[own]

    def elements(self) -> Elements:
        """A square on a fold is listed twice, once from each side, so each has half the energy."""
        moves, (i, j) = np.indices((2, 2)).reshape(2, -1), self.indices.T
        keys = (i[:, None] - moves[0]) % (2 * self.fold) * self.shape[1] + j[:, None] - moves[1]
        lines, columns = np.divmod(np.unique(keys), self.shape[1])
        corners = self.places(lines[:, None] + moves[0], columns[:, None] + moves[1])
        shares = np.where(columns % self.fold, 1.0, 0.5)
        energies = self.square_energies[:, None] * shares[:, None, None]
        return Elements(corners, energies, np.zeros((0, 4)), self.areas(i, j))

    def blocks(self, points: np.ndarray, side: float) -> np.ndarray:
        return np.floor(np.column_stack(self.in_cells(points)) / side)

    def footprint(self, points: np.ndarray) -> np.ndarray:
        return self._points(distinct_rows(self.blocks(points, 1)) + 0.5)

    @cached_property
    def windows(self) -> "FoldedMesh":
        wanted = max(4, 2 ** math.ceil(math.log2(self.fold / MOST_WINDOWS)))
        return self.lattice(math.gcd(self.fold, wanted))

    def stored(self) -> dict[str, Any]:
        return super().stored() | {name: getattr(self, name) for name in _OWN}

    @classmethod
    def restored(cls, stored: Mapping[str, Any]) -> Self:
        names = ("origin", "step", "ground", "shape", "degree", "runs", *_OWN)
        return cls(**{name: stored[name] for name in names})


_OWN = ("loose", "frame", "lon_lat")
