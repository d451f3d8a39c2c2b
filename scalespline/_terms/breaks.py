"""The lines across which a field may jump: `breaks="name"`.

To the field's mesh, a break is a strip of land that is too thin to matter in any other way.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import shapely

from scalespline._data.places.crs import as_crs
from scalespline._errors import Notice, ScalesplineError
from scalespline._formula.formula import Atom
from scalespline._terms.domain import (
    Domain,
    converted_points,
    foreign_crs,
    named_shapes,
    repeated_in_longitude,
)
from scalespline._terms.scan_summary import ScanSummary
from scalespline._terms.term import named_object

_SEGMENTS = 1000  # across the lines, which bend in another CRS
_SLIT, _MARGIN = 1e-8, 0.25  # as shares of the survey's width
_LINES = (shapely.GeometryType.LINESTRING, shapely.GeometryType.LINEARRING)
_LISTED = 5


def _checked_lines(given: Any, what: str) -> np.ndarray:
    shapes = []
    for shape, which in named_shapes(given, what, "line"):
        shapes.append(shape)
        if not np.isin(shapely.get_type_id(shapely.get_parts(shape)), _LINES).all():
            hint = " To break along a polygon's edge, give its boundary." * (shape.area > 0)
            raise ScalesplineError(f"{which} is a {shape.geom_type}, and must be a line.{hint}")
        if not shape.is_valid:
            raise ScalesplineError(f"{which} is invalid: {shapely.is_valid_reason(shape)}.")
    return shapely.force_2d(shapes)


def _converted(lines: np.ndarray, source: Any, target: str, what: str) -> np.ndarray:
    def moved(line: Any) -> Any:
        x, y = converted_points(source, target, what, shapely.get_coordinates(line)).T
        return shapely.linestrings(np.unwrap(x, period=360) if degrees else x, y)

    degrees = as_crs(target).is_geographic
    width = np.ptp(shapely.total_bounds(lines).reshape(2, 2), axis=0).max()
    dense = shapely.segmentize(lines, width / _SEGMENTS)
    return np.array([shapely.multilinestrings([*map(moved, shapely.get_parts(k))]) for k in dense])


def _at_every_turn(line: Any) -> Any:
    turns = (shapely.transform(line, np.array([turn, 0]).__add__) for turn in (-360, 0, 360))
    return shapely.union_all([*turns])


def _swapped(shape: Any) -> Any:
    return shapely.transform(shape, lambda points: points[:, ::-1])


@dataclass(frozen=True)
class Breaks:
    """The `lines` are in the survey's units with x first, which is the `swapped` term's second."""

    atom: Atom
    what: str
    lines: np.ndarray
    degrees: bool
    swapped: bool

    @classmethod
    def of(
        cls, atom: Atom, objects: Mapping[str, Any], crs: str | None, coords: tuple[str, str] | None
    ) -> Self:
        given = named_object(objects, atom, "breaks")
        what = f"The break {atom.options['breaks']!r} of {atom.label}"
        lines, positioned = _checked_lines(given, what), set(atom.axes) == set(coords or ())
        if (own := foreign_crs(given, what, crs, atom.axes, coords)) and crs:
            lines = _converted(lines, own, crs, what)
        degrees = bool(crs and positioned and as_crs(crs).is_geographic)
        return cls(atom, what, lines, degrees, positioned and atom.axes != coords)

    def cut(self, summary: ScanSummary) -> tuple[Domain, list[Notice]]:
        """The region that its field covers, with a slit along each line; and any that miss."""
        atom, order = self.atom, slice(None, None, -1 if self.swapped else 1)
        points = summary.candidates[atom.axes][:, order]
        lines = np.array([*map(_at_every_turn, self.lines)]) if self.degrees else self.lines
        missing = np.flatnonzero(
            ~shapely.intersects(shapely.multipoints(points).convex_hull, lines)
        )
        low, high = points.min(axis=0), points.max(axis=0)
        if len(missing) == len(lines):
            bounds = [
                tuple(k.tolist()) for k in (shapely.total_bounds(self.lines), np.r_[low, high])
            ]
            raise ScalesplineError(
                f"{self.what} misses the survey: its bounds are {bounds[0]}, and the survey's are "
                f"{bounds[1]}. Is it in the survey's units, with x first? If it has another CRS, "
                "give the survey's crs=."
            )
        width = (high - low).max()
        region = shapely.box(*(low - _MARGIN * width), *(high + _MARGIN * width))
        if self.degrees:
            region = repeated_in_longitude(region & shapely.box(-1080, -90, 1080, 90))
        slits = shapely.union_all(shapely.buffer(lines, _SLIT * width, cap_style="square"))
        region, slits = (_swapped(k) if self.swapped else k for k in (region, slits))
        within = summary.domains.get(atom.label)
        shape = (within.shape if within else region) - slits
        return Domain(atom.label, atom.options["breaks"], atom.axes, shape), self._notices(missing)

    def _notices(self, missing: np.ndarray) -> list[Notice]:
        rows = ", ".join(map(str, missing[:_LISTED])) + ", …" * (len(missing) > _LISTED)
        cause = f"{self.what} has {len(missing):,} line(s) that miss the survey, at row(s) {rows}."
        remedy = "Check their coordinates, or leave them out."
        return [Notice("break_misses_survey", cause, remedy, self.atom.label)] * bool(len(missing))


def with_breaks(summary: ScanSummary, breaks: Sequence[Breaks]) -> tuple[ScanSummary, list[Notice]]:
    cuts = [each.cut(summary) for each in breaks]
    domains = summary.domains | {domain.term: domain for domain, _ in cuts}
    return replace(summary, domains=domains), [k for _, notices in cuts for k in notices]
