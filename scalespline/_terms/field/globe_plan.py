"""Choose the meshes of a field whose survey is too wide for a plane. Lengths are in degrees."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from scalespline._errors import ScalesplineError
from scalespline._terms.chart import UNIT_SPHERE, Chart, earth_centred, mean_position, mean_radius
from scalespline._terms.field.folded_mesh import FoldedMesh
from scalespline._terms.field.globe_mesh import GlobeMesh
from scalespline._terms.field.plan import (
    MARGIN,
    MeshOptions,
    MeshPlan,
    cell_ratios,
    covered_area,
    ratios_above,
    tiled_size,
)
from scalespline._terms.field.quincunx import RADIANS_A_SIDE
from scalespline._terms.field.rings import FEWEST_RINGS, Rings
from scalespline._terms.strays import within_bulk, within_reach

_MOST_STRETCH = 1.3  # of the longest degree of longitude in a survey over the shortest
_MOST_LONGITUDES = 90.0
_LEAST_MARGIN, _MARGIN_SHARE = 5, 0.25  # of the coarse level: in its cells, and of the reach
_MOST_RINGS = 2**30  # so that keys fit 64 bits
# In tiles the cells differ: their mean area over the widest's, and the widest over the one wanted.
_MEAN_AREA, _WIDEST = 2 * math.pi / RADIANS_A_SIDE**2, 1.3
_LEAST_FOLD = 6


def too_wide_for_a_plane(lon_lat: np.ndarray) -> bool:
    """Whether cells of one size in degrees would distort a survey, or put a seam near it.

    Longitudes are to be centred on the survey, as the scan leaves them.
    """
    lon, lat = lon_lat[within_bulk(lon_lat)].T
    widths = np.cos(np.radians(lat))
    return bool(np.ptp(lon) > _MOST_LONGITUDES or widths.max() > _MOST_STRETCH * widths.min())


def _cap(places: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The places' centre, and their angles from it."""
    centre = np.array(mean_position(places[:, 0], places[:, 1]))
    vectors = earth_centred(places[:, 0], places[:, 1], UNIT_SPHERE)
    chords = np.linalg.norm(vectors - earth_centred(centre[0], centre[1], UNIT_SPHERE), axis=1)
    return centre, 2 * np.degrees(np.arcsin(np.minimum(chords / 2, 1)))


def _rings(step: float) -> Rings:
    return Rings(int(np.clip(round(180 / step), FEWEST_RINGS, _MOST_RINGS)))


def _occupied_area(places: np.ndarray, step: float) -> float:
    rings = _rings(step)
    return len(np.unique(rings.holding(places))) * rings.degrees**2


class Cap(NamedTuple):
    """As `Scatter`.

    The points lie within `reach` of a `centre`, in the columns of their `chart`.
    """

    points: np.ndarray
    rows: int | None
    chart: Chart
    centre: np.ndarray
    reach: float
    step: np.ndarray
    strays: int

    @classmethod
    def of(
        cls, label: str, points: np.ndarray, rows: int | None, chart: Chart, fewest_cells: int
    ) -> "Cap":
        inside = within_reach(_cap(points[:, chart.lon_lat])[1])
        centre, angles = _cap(places := points[inside][:, chart.lon_lat])
        if len(places) < 4 or (reach := float(angles.max())) < 1e-9:
            raise ScalesplineError(f"{label} needs at least 4 distinct positions.")
        cap = cls(points[inside], rows, chart, centre, reach, np.ones(2), int((~inside).sum()))
        area = covered_area(
            lambda step: _occupied_area(places, step) / step**2, len(places), cap.side, cap.side**2
        )
        natural = math.sqrt(area / (rows or len(places)))
        return cap._replace(step=np.full(2, min(natural, cap.side / fewest_cells)))

    @property
    def places(self) -> np.ndarray:
        return self.points[:, self.chart.lon_lat]

    @property
    def side(self) -> float:
        """That of a square with its area."""
        return math.degrees(2 * math.sqrt(math.pi) * math.sin(math.radians(self.reach) / 2))

    @property
    def rounding(self) -> float:
        return 1 + 1 / FEWEST_RINGS

    @property
    def scale(self) -> np.ndarray:
        return np.ones(2)

    @property
    def sides(self) -> np.ndarray:
        return np.full(2, self.side)

    @property
    def ground(self) -> np.ndarray:
        return np.degrees(earth_centred(self.places[:, 0], self.places[:, 1], UNIT_SPHERE))

    def nodes(self, step: np.ndarray) -> float:
        ratios = cell_ratios(self.side / step[0])
        coarse = ((1 + _MARGIN_SHARE) * self.side / step[0] / math.prod(ratios)) ** 2
        occupied = _occupied_area(self.places, 2 * MARGIN * ratios[-1] * step[0])
        return 3 * coarse + occupied / step[0] ** 2

    def in_tiles(self, step: np.ndarray) -> tuple[float, int]:
        area = _MEAN_AREA * step[0] ** 2
        return tiled_size(
            lambda side: _occupied_area(self.places, side * area**0.5) / area, 360 / step[0]
        )

    def supported_step(self, cell: float) -> np.ndarray:
        return self.step * cell * _WIDEST

    def outline(self, step: np.ndarray, last: int) -> tuple[FoldedMesh, list[int]]:
        """It covers the whole sphere, in two squares."""
        cells = math.degrees(RADIANS_A_SIDE) / step[0]
        ratios, chart = ratios_above(math.sqrt(2) * cells, last), self.chart
        fold = max(math.ceil(cells / math.prod(ratios)), _LEAST_FOLD)
        mesh = FoldedMesh.of(fold, self.centre, mean_radius(chart.ellipsoid), chart.lon_lat)
        return replace(mesh, loose=True), ratios

    def planned(self, step: np.ndarray, factor: int, _: MeshOptions) -> MeshPlan:
        """The coarse level covers a cap about the survey, or the whole sphere."""
        chart, places, reach = self.chart, self.places, self.reach

        def mesh(rings: Rings, degree: int, kept: np.ndarray, free: bool = False) -> GlobeMesh:
            return GlobeMesh(rings, mean_radius(chart.ellipsoid), chart.lon_lat, degree, kept, free)

        ratios = cell_ratios(self.side / step[0])
        rings = _rings(step[0] * math.prod(ratios))
        angle = reach + max(_LEAST_MARGIN * rings.degrees, _MARGIN_SHARE * reach)
        meshes = [
            mesh(rings, 2, rings.near(self.centre[None], angle if angle < 100 else 180), True)
        ]
        for ratio in ratios:
            blocks, rings = Rings(2 * rings.count), Rings(rings.count * ratio)
            occupied = blocks.places(np.unique(blocks.holding(places)))
            meshes.append(mesh(rings, 2, rings.near(occupied, (2 * MARGIN + 0.7) * blocks.degrees)))
        refinement = None
        if factor > 1:
            rings = Rings(rings.count * factor)
            keys, values = rings.splines(places, 1)
            refinement = mesh(rings, 1, np.unique(keys[values != 0]))
        return MeshPlan(tuple(meshes), refinement, self.strays)
