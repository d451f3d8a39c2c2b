"""Where a survey lies, without its rows."""

from dataclasses import dataclass

import numpy as np

from scalespline._basis.basis import Basis
from scalespline._basis.design import Design
from scalespline._basis.lattice.lattice import MAX_DIMENSION
from scalespline._basis.lattice.resolution import base_lattice
from scalespline._survey.survey import Survey
from scalespline._terms.chart import Chart
from scalespline._terms.splines.knots import distinct_rows
from scalespline._terms.splines.smooths import Smooth


@dataclass(frozen=True)
class Place:
    """`extent` holds each numeric variable's range. `footprints` holds, by smooth, points that
    cover the data: the knots at full rank, else the centres of small occupied cells."""

    crs: str | None
    coords: tuple[str, str] | None
    extent: dict[str, tuple[float, float]]
    footprints: dict[str, np.ndarray]
    full_rank: tuple[str, ...]


def place_of(survey: Survey, design: Design) -> Place:
    smooths, summary = design.smooths, survey.scan.summary
    footprints = {k: _footprint(v, summary.candidates[v.atom.axes]) for k, v in smooths.items()}
    for label, field in design.basis().fields.items():
        footprints[label] = field.footprint(summary.candidates[field.axes])
    full_rank = tuple(label for label, each in smooths.items() if each.full_rank)
    return Place(survey.crs, survey.coords, summary.extremes, footprints, full_rank)


def _footprint(smooth: Smooth, candidates: np.ndarray) -> np.ndarray:
    if smooth.full_rank and not smooth.kernel.explicit:
        return smooth.knots
    return footprint_cells(smooth.chart, smooth.knots, candidates)


def grown_footprint(basis: Basis, label: str, points: np.ndarray) -> np.ndarray:
    """What some more points add to a smooth's."""
    if spline := basis.splines.get(label):
        return footprint_cells(spline.chart, spline.knots, points)
    return basis.fields[label].footprint(points)


def footprint_cells(chart: Chart, knots: np.ndarray, points: np.ndarray) -> np.ndarray:
    """The occupied cells of the knots' lattice."""
    if len(knots) < 2 or knots.shape[1] > MAX_DIMENSION:
        return knots
    lattice = base_lattice("", chart, knots)
    cells = distinct_rows(np.floor((points - lattice.origin) / lattice.step))
    return lattice.origin + (cells + 0.5) * lattice.step
