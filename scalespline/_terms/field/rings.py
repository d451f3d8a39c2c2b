"""B-splines on the sphere, in cells of nearly one size.

The nodes lie on evenly spaced rings of latitude, and each ring has as many as fit round it. A
node's function is a B-spline across the rings times a periodic one along its own. The ring at a
pole has three nodes, with sinusoids in place of the periodic splines. It continues over the pole
as the same ring half a turn on, so the pole has one value and one slope.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from scalespline._terms.chart import UNIT_SPHERE, earth_centred
from scalespline._terms.field.field_mesh import from_runs

FEWEST_RINGS = 6


def _splines(u: np.ndarray, degree: int) -> tuple[np.ndarray, np.ndarray]:
    """The first node and the values of the B-splines at u, where node i is centred at i + ½."""
    if degree == 1:
        t = u - 0.5 - (first := np.floor(u - 0.5))
        return first.astype(np.int64), np.stack([1 - t, t, np.zeros_like(t)], axis=-1)
    t = u - (own := np.floor(u))
    values = np.stack([(1 - t) ** 2 / 2, 0.5 + t * (1 - t), t * t / 2], axis=-1)
    return own.astype(np.int64) - 1, values


def _haversine(degrees: Any) -> Any:
    return np.sin(np.radians(degrees) / 2) ** 2


@dataclass(frozen=True)
class Rings:
    """Every node of a sphere with `count` rings. Node j of ring i has the key 2·count·i + j.

    Rings are counted from the south, and nodes from 180° W. Places are (longitude, latitude).
    """

    count: int

    @property
    def degrees(self) -> float:
        return 180 / self.count

    def lengths(self, rings: np.ndarray) -> np.ndarray:
        """How many nodes each has. That is 3 at a pole."""
        around = 2 * self.count * np.sin((rings + 0.5) * (np.pi / self.count))
        return np.rint(around).astype(np.int64)

    def keys(self, rings: np.ndarray, nodes: np.ndarray) -> np.ndarray:
        return 2 * self.count * rings + nodes % self.lengths(rings)

    def split(self, keys: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return np.divmod(keys, 2 * self.count)

    def places(self, keys: np.ndarray) -> np.ndarray:
        rings, nodes = self.split(keys)
        lon = (nodes + 0.5) * 360 / self.lengths(rings) - 180
        return np.stack([lon, (rings + 0.5) * self.degrees - 90], axis=-1)

    def vectors(self, keys: np.ndarray) -> np.ndarray:
        """From the sphere's centre, in cells."""
        lon, lat = np.moveaxis(self.places(keys), -1, 0)
        return earth_centred(lon, lat, UNIT_SPHERE) * (self.count / np.pi)

    def _ring_at(self, latitudes: np.ndarray) -> np.ndarray:
        return np.floor((latitudes + 90) / self.degrees).astype(np.int64).clip(0, self.count - 1)

    def holding(self, places: np.ndarray) -> np.ndarray:
        """The node whose cell holds each place."""
        rings = self._ring_at(places[:, 1])
        nodes = np.floor((places[:, 0] / 360 + 0.5) * self.lengths(rings))
        return self.keys(rings, nodes.astype(np.int64))

    def splines(self, places: np.ndarray, degree: int) -> tuple[np.ndarray, np.ndarray]:
        """Nine keys and values for each place. Near a pole, a key comes twice."""
        first, across = _splines((places[:, 1] + 90) / self.degrees, degree)
        rings = first[:, None] + np.arange(3)
        beyond = (rings < 0) | (rings >= self.count)
        rings = rings.clip(0, self.count - 1)
        lengths = self.lengths(rings)
        u = (places[:, :1] / 360 + 0.5 + 0.5 * beyond) * lengths
        first, along = _splines(u, degree)
        nodes = first[:, :, None] + np.arange(3)
        polar = lengths == 3
        along[polar] = (1 + 2 * np.cos((u[polar, None] - nodes[polar] - 0.5) * 2 * np.pi / 3)) / 3
        keys = 2 * self.count * rings[:, :, None] + nodes % lengths[:, :, None]
        return keys.reshape(-1, 9), (across[:, :, None] * along).reshape(-1, 9)

    def supports(self, keys: np.ndarray, degree: int) -> np.ndarray:
        lengths, reach = self.lengths(self.split(keys)[0]), (degree + 1) / 2
        wide = np.where(lengths == 3, 180, reach * 360 / lengths)
        half = np.stack([wide, np.full_like(wide, reach * self.degrees)], -1)
        places = self.places(keys)
        return np.concatenate([places - half, places + half], axis=-1)

    def _rings_between(self, south: np.ndarray, north: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The rings within each pair of latitudes, and the pair that each is for."""
        first = self._ring_at(south + self.degrees / 2)
        after = np.maximum(self._ring_at(north - self.degrees / 2) + 1, first)
        return from_runs(first, after), np.repeat(np.arange(len(first)), after - first)

    def _arcs(
        self, rings: np.ndarray, middle: np.ndarray, half: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The keys within `half` degrees of a longitude on each ring, and how many those are."""
        lengths = self.lengths(rings)
        first, after = (
            np.ceil(((middle + side) / 360 + 0.5) * lengths - 0.5).astype(np.int64)
            for side in (-half, half)
        )
        counts = np.where(half >= 180, lengths, np.minimum(after - first, lengths))
        return self.keys(np.repeat(rings, counts), from_runs(first, first + counts)), counts

    def near(self, places: np.ndarray, angle: float) -> np.ndarray:
        """The sorted keys within so many degrees of any of the places."""
        rings, owners = self._rings_between(places[:, 1] - angle, places[:, 1] + angle)
        (lon, lat), own = places[owners].T, (rings + 0.5) * self.degrees - 90
        left = _haversine(min(angle, 180)) - _haversine(own - lat)
        left /= np.cos(np.radians(own)) * np.cos(np.radians(lat))
        half = np.where(left < 1, 2 * np.degrees(np.arcsin(np.sqrt(left.clip(0, 1)))), 180)
        return np.unique(self._arcs(rings, lon, half)[0])

    def meeting(self, boxes: np.ndarray, degree: int) -> tuple[np.ndarray, np.ndarray]:
        """Pairs of a box and a key whose support meets it."""
        reach = (degree + 1) / 2 - 1e-6
        wider = reach * self.degrees
        rings, owners = self._rings_between(boxes[:, 1] - wider, boxes[:, 3] + wider)
        west, east, lengths = boxes[owners, 0], boxes[owners, 2], self.lengths(rings)
        half = np.where(lengths == 3, 180, (east - west) / 2 + reach * 360 / lengths)
        keys, counts = self._arcs(rings, (west + east) / 2, half)
        return np.repeat(owners, counts), keys

    def triangles(self, keys: np.ndarray) -> np.ndarray:
        """Delaunay's, on the side from each node to the next of its ring, and at the poles.

        The apex is the node of the next ring that is nearest in longitude to the side's middle.
        Ties go east in the ring above and west in the ring below, so that no two overlap.
        """
        rings, nodes = self.split(keys)
        found = []
        for move in (1, -1):
            inner = (rings + move >= 0) & (rings + move < self.count)
            ring, node = rings[inner], nodes[inner]
            apex = ((node + 1) * self.lengths(ring + move) - (move < 0)) // self.lengths(ring)
            corners = keys[inner], self.keys(ring, node + 1), self.keys(ring + move, apex)
            found += [np.column_stack(corners), keys[~inner & (nodes == 0), None] + np.arange(3)]
        return np.vstack(found)
