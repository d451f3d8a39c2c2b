"""From a smooth's columns to the Euclidean space in which its kernel measures distance."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

EARTH = (6_378_137.0, 1 / 298.257223563)
UNIT_SPHERE = (1.0, 0.0)


@dataclass(frozen=True)
class Geography:
    """The columns that hold degrees, and the ellipsoid (semi-major axis, flattening)."""

    longitude: str
    latitude: str
    ellipsoid: tuple[float, ...]


def earth_centred(lon: np.ndarray, lat: np.ndarray, ellipsoid: tuple[float, ...]) -> np.ndarray:
    """Cartesian positions on an ellipsoid (semi-major axis, flattening), from degrees."""
    major, flattening = ellipsoid
    squared_eccentricity = flattening * (2 - flattening)
    lam, phi = np.radians(lon), np.radians(lat)
    normal = major / np.sqrt(1 - squared_eccentricity * np.sin(phi) ** 2)
    ring = normal * np.cos(phi)
    height = normal * (1 - squared_eccentricity) * np.sin(phi)
    return np.stack([ring * np.cos(lam), ring * np.sin(lam), height], axis=-1)


def metres_a_degree(lat: np.ndarray, ellipsoid: tuple[float, ...]) -> tuple[np.ndarray, np.ndarray]:
    """Of longitude, and of latitude."""
    major, flattening = ellipsoid
    squared_eccentricity, phi = flattening * (2 - flattening), np.radians(lat)
    squeeze = 1 - squared_eccentricity * np.sin(phi) ** 2
    normal = np.radians(major) / np.sqrt(squeeze)
    return normal * np.cos(phi), normal * (1 - squared_eccentricity) / squeeze


def mean_radius(ellipsoid: tuple[float, ...]) -> float:
    return ellipsoid[0] * (1 - ellipsoid[1] / 3)


def mean_position(lon: np.ndarray, lat: np.ndarray) -> tuple[float, float]:
    x, y, z = earth_centred(lon, lat, UNIT_SPHERE).mean(axis=0)
    return float(np.degrees(np.arctan2(y, x))), float(np.degrees(np.arctan2(z, np.hypot(x, y))))


def _azimuthal_equidistant(
    offset: np.ndarray, lon: float, lat: float, ellipsoid: tuple[float, ...]
) -> np.ndarray:
    """East and north in metres, for Cartesian offsets from (lon, lat).

    The distance is the chord's arc on the mean sphere. pyproj's "aeqd" follows the geodesic, which
    differs by a part in 10⁴ at 20° and takes up to twice as long. Stored models rely on this form.
    """
    lam, phi = np.radians([lon, lat])
    east = [-np.sin(lam), np.cos(lam), 0]
    north = [-np.sin(phi) * np.cos(lam), -np.sin(phi) * np.sin(lam), np.cos(phi)]
    flat = offset @ np.array([east, north]).T
    diameter = 2 * mean_radius(ellipsoid)
    arc = diameter * np.arcsin(np.minimum(np.linalg.norm(offset, axis=1) / diameter, 1))
    return flat * (arc / np.maximum(np.linalg.norm(flat, axis=1), 1e-300))[:, None]


@dataclass(frozen=True)
class Chart:
    """`plane` only centres and stretches. `circle` closes one axis after `period`.

    `local` and `globe` replace the longitude and latitude in the columns `lon_lat` by metres on
    a plane that touches the centre, or in three dimensions.
    """

    kind: Literal["plane", "circle", "local", "globe"]
    centre: np.ndarray
    stretch: np.ndarray
    lon_lat: tuple[int, ...] = ()
    ellipsoid: tuple[float, ...] = EARTH
    period: float = 0.0

    def stored(self) -> dict[str, Any]:
        return {
            "kind": self.kind,
            "centre": self.centre,
            "stretch": self.stretch,
            "lon_lat": self.lon_lat,
            "ellipsoid": self.ellipsoid,
            "period": self.period,
        }

    @classmethod
    def restored(cls, stored: Mapping[str, Any]) -> "Chart":
        names = ("kind", "centre", "stretch", "lon_lat", "ellipsoid", "period")
        return cls(*(stored[name] for name in names))

    def embed(self, points: np.ndarray) -> np.ndarray:
        plane = (points - self.centre) * self.stretch
        if self.kind == "plane":
            return plane
        if self.kind == "circle":
            angle = plane[:, 0] * (2 * np.pi / self.period)
            return np.column_stack([np.cos(angle), np.sin(angle)]) * (self.period / (2 * np.pi))
        lon, lat = self.lon_lat
        ground = earth_centred(points[:, lon], points[:, lat], self.ellipsoid)
        ground -= earth_centred(self.centre[lon], self.centre[lat], self.ellipsoid)
        if self.kind == "local":
            ground = _azimuthal_equidistant(
                ground, self.centre[lon], self.centre[lat], self.ellipsoid
            )
            ground *= self.stretch[[lon, lat]]
        return np.column_stack([ground, np.delete(plane, self.lon_lat, axis=1)])

    def scale_by_axis(self, points: np.ndarray, nudges: np.ndarray) -> np.ndarray:
        """The most distance that one unit of each column covers at any of the points."""
        here = self.embed(points)
        moved = [
            np.linalg.norm(self.embed(points + step) - here, axis=1) for step in np.diag(nudges)
        ]
        return np.max(moved, axis=1) / nudges
