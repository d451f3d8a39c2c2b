"""Choose the meshes of a field whose survey is too wide for a plane. Lengths are in degrees."""

import math

import numpy as np

from scalespline._cluster.memory import Memory
from scalespline._errors import ScalesplineError
from scalespline._terms.chart import UNIT_SPHERE, Chart, earth_centred, mean_position, mean_radius
from scalespline._terms.field.globe_mesh import GlobeMesh
from scalespline._terms.field.plan import (
    MARGIN,
    Plan,
    Wishes,
    cell_ratios,
    settled_step,
    within_bulk,
)
from scalespline._terms.field.rings import FEWEST_RINGS, Rings

_MOST_STRETCH = 1.3  # of the longest degree of longitude in a survey over the shortest
_MOST_LONGITUDES = 90.0
_LEAST_MARGIN, _MARGIN_SHARE = 5, 0.25  # of the coarse level: in its cells, and of the reach
_POINTS_A_SQUARE = 60
_MOST_RINGS = 2**30  # so that keys fit 64 bits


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


def _covered_area(places: np.ndarray, side: float) -> float:
    step = side / 2
    while _occupied_area(places, step / 1.3) * _POINTS_A_SQUARE < len(places) * (step / 1.3) ** 2:
        step /= 1.3
    return min(_occupied_area(places, step), side**2)


def plan_globe(
    label: str,
    points: np.ndarray,
    rows: int | None,
    chart: Chart,
    memory: Memory,
    wishes: Wishes,
) -> Plan:
    """As `plan_meshes`. The coarse level covers a cap about the survey, or the whole sphere."""
    places = points[:, chart.lon_lat]
    angles = _cap(places)[1]
    inside = angles <= 3 * np.quantile(angles, 0.999 if len(angles) >= 20 else 1, method="lower")
    places = places[inside]
    centre, angles = _cap(places)
    if len(places) < 4 or (reach := float(angles.max())) < 1e-9:
        raise ScalesplineError(f"{label} needs at least 4 distinct positions.")
    # That of a square with the cap's area.
    side = math.degrees(2 * math.sqrt(math.pi) * math.sin(math.radians(reach) / 2))
    natural = math.sqrt(_covered_area(places, side) / (rows or len(places)))

    def nodes(step: np.ndarray) -> float:
        ratios = cell_ratios(side / step[0])
        coarse = ((1 + _MARGIN_SHARE) * side / step[0] / math.prod(ratios)) ** 2
        return 3 * coarse + _occupied_area(places, 2 * MARGIN * ratios[-1] * step[0]) / step[0] ** 2

    ground = np.degrees(earth_centred(places[:, 0], places[:, 1], UNIT_SPHERE))
    step, scale = np.full(2, min(natural, side / wishes.fewest_cells)), np.ones(2)
    step, factor = settled_step(
        label, ground, side * scale, step, scale, rows, nodes, memory, wishes
    )

    def mesh(rings: Rings, degree: int, kept: np.ndarray, free: bool = False) -> GlobeMesh:
        return GlobeMesh(rings, mean_radius(chart.ellipsoid), chart.lon_lat, degree, kept, free)

    ratios = cell_ratios(side / step[0])
    rings = _rings(step[0] * math.prod(ratios))
    angle = reach + max(_LEAST_MARGIN * rings.degrees, _MARGIN_SHARE * reach)
    meshes = [mesh(rings, 2, rings.near(centre[None], angle if angle < 100 else 180), True)]
    for ratio in ratios:
        blocks, rings = Rings(2 * rings.count), Rings(rings.count * ratio)
        occupied = blocks.places(np.unique(blocks.holding(places)))
        meshes.append(mesh(rings, 2, rings.near(occupied, (2 * MARGIN + 0.7) * blocks.degrees)))
    refinement = None
    if factor > 1:
        rings = Rings(rings.count * factor)
        keys, values = rings.splines(places, 1)
        refinement = mesh(rings, 1, np.unique(keys[values != 0]))
    return Plan(tuple(meshes), refinement, int((~inside).sum()))
