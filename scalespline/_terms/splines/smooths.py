"""From a smooth as written, and the scan's summary, to its chart, knots and kernel."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Literal

import numpy as np

from scalespline._errors import Notice, ScalesplineError, suggest, warn
from scalespline._formula.formula import Atom
from scalespline._kernels.bernoulli import Cubic, Cyclic
from scalespline._kernels.kernel import Kernel
from scalespline._kernels.lines import TruncatedLines
from scalespline._kernels.radial import Radial, RadialFunction
from scalespline._kernels.sphere import Sphere
from scalespline._kernels.stationary import Convolution, Matern, PoweredExponential
from scalespline._kernels.thin_plate import ThinPlate
from scalespline._parameter import Parameter
from scalespline._terms.chart import (
    UNIT_SPHERE,
    Chart,
    Geography,
    earth_centred,
    mean_position,
    mean_radius,
)
from scalespline._terms.scan_summary import ScanSummary
from scalespline._terms.splines import knots as designs
from scalespline._terms.splines.ranks import auto_ranks, default_rank
from scalespline._terms.splines.spline import Spline, build_spline
from scalespline._terms.strays import remoteness
from scalespline._terms.term import Context, check_memory

_PROBES, _TYPICAL = 64, 128
_LEAST_NOISE_CELLS = 400
_WIDE_DEGREES, _TOO_WIDE_DEGREES = 20, 45
_FIELDS = ("matern", "powexp")


@dataclass(frozen=True)
class Smooth:
    """Everything fixed about a smooth; `build` adds values for its `free` parameters."""

    atom: Atom
    chart: Chart
    kernel: Kernel
    knots: np.ndarray
    mesh: tuple[np.ndarray, np.ndarray]
    probes: np.ndarray
    typical: np.ndarray
    full_rank: bool
    diameter: float
    placed_by_user: bool
    free: dict[str, Parameter] = field(default_factory=dict)

    def build(self, values: Mapping[str, float]) -> Spline:
        shape: dict[str, Any] = dict(values)
        chart = self.chart
        if "stretch" in shape:
            chart = replace(chart, stretch=np.r_[chart.stretch[:-1], shape.pop("stretch")])
        kernel: Any = self.kernel
        return build_spline(
            self.atom.label,
            self.atom.axes,
            chart,
            replace(kernel, **shape),
            self.knots,
            self.mesh,
            self.probes,
            self.typical,
        )


def candidate_points(atom: Atom, summary: ScanSummary) -> np.ndarray:
    axes = atom.axes
    points = summary.candidates[axes]
    if not summary.complete[axes]:
        points = np.vstack([points, summary.mesh(axes)[0]])
    if atom.function == "cyclic":
        period = atom.options["period"]
        points = np.round(points / period % 1, 12) % 1 * period
    return designs.distinct_rows(points)


def wanted_rank(atom: Atom, summary: ScanSummary, distinct: int) -> int:
    k = atom.options.get("k")
    complete = summary.complete[atom.axes]
    if k == "all":
        return distinct if complete else summary.n
    if k == "auto":
        return auto_ranks(atom)[0]
    if isinstance(k, float):
        return min(int(k), distinct if complete else summary.n)
    return min(default_rank(atom, distinct), distinct)


def design_smooth(atom: Atom, context: Context) -> Smooth:
    summary, axes, mesh = context.summary, atom.axes, context.mesh.get(atom.label)
    points, knots = candidate_points(atom, summary), context.knots.get(atom.label, "farthest")
    rank = context.ranks.get(atom.label) or wanted_rank(atom, summary, len(points))
    check_memory(rank if isinstance(knots, str) else len(knots), context.memory, atom.label)
    chart = _chart(atom, points, context.geography)
    embedded = chart.embed(points)
    limits, bulk = np.array([summary.extremes[key] for key in axes]).T, embedded
    if atom.function in _FIELDS and (strays := remoteness(embedded) > 0).any():
        # A search for the range at a stray's scale would see the survey as one point.
        bulk, kept = embedded[~strays], points[~strays]
        limits = np.array([kept.min(axis=0), kept.max(axis=0)])
    diameter = 2 * float(np.linalg.norm(bulk - bulk.mean(axis=0), axis=1).max())
    kernel: Any = _kernel(atom, chart, diameter, limits if mesh is None else mesh, context.kernels)
    needed = max(kernel.null_width(embedded.shape[1]), 2)
    if len(points) < needed:
        raise ScalesplineError(
            f"{atom.label} needs at least {needed} distinct points for its null space, and the "
            f"data have {len(points)}."
        )
    following = None
    convolved = atom.options.get("basis") == "convolution"
    if not isinstance(knots, str):
        chosen = designs.distinct_rows(knots)
    elif convolved:
        given = atom.options.get("k")
        count = int(given) if isinstance(given, float) else max(rank, _LEAST_NOISE_CELLS)
        chosen, area = _noise_grid(limits, chart, count)
        kernel = replace(kernel, cell_area=area)
    elif atom.function == "lines":
        chosen = _interior_quantiles(points, rank)
    else:
        chosen, following = _designed(knots, points, embedded, rank)
    if kernel.conditional and len(chosen) < min(needed + 1, len(points)):
        raise ScalesplineError(f"{atom.label} needs more than {needed} knots; raise k.")
    if convolved and not isinstance(knots, str):
        kernel = replace(kernel, cell_area=designs.spacing(chart.embed(chosen)) ** 2)
    if atom.function == "cubic":
        _check_domain(atom, kernel, np.vstack([limits, chosen]) - chart.centre)
    if following is None:
        following = points[designs.worst_covered(embedded, chart.embed(chosen), _PROBES)]
    full_rank = (
        len(chosen) >= len(points) == len(designs.distinct_rows(np.vstack([chosen, points])))
    )
    full_rank = (full_rank and summary.complete[axes]) or atom.function == "lines"
    if mesh is not None and full_rank and kernel.conditional:
        # The projected kernel R_s(·, x) also has terms at the mesh's points.
        chosen = designs.distinct_rows(np.vstack([chosen, mesh]))
    check_memory(len(chosen), context.memory, atom.label)
    spacing = designs.spacing(chart.embed(chosen)) if len(chosen) > 1 else diameter
    return Smooth(
        atom=atom,
        chart=chart,
        kernel=kernel,
        knots=chosen,
        mesh=summary.mesh(axes) if mesh is None else (mesh, np.full(len(mesh), 1 / len(mesh))),
        probes=following if kernel.explicit else np.vstack([following, chosen[:8]]),
        typical=points[designs.typical_points(embedded, min(_TYPICAL, len(points)))],
        full_rank=full_rank,
        diameter=diameter,
        placed_by_user=not isinstance(knots, str),
        free=_free_parameters(atom, chart, kernel, diameter, spacing),
    )


def _designed(
    design: str, points: np.ndarray, embedded: np.ndarray, rank: int
) -> tuple[np.ndarray, np.ndarray | None]:
    """The knots, and the points that they cover worst if the design yields those too."""
    if rank >= len(points):
        return points, points[:: max(1, len(points) // _PROBES)]
    if design == "farthest":
        order = designs.farthest_points(embedded, rank + _PROBES)
        return points[order[:rank]], points[order[rank:]]
    return points[designs.DESIGNS[design](embedded, rank)], None


def _chart(atom: Atom, points: np.ndarray, geography: Geography | None) -> Chart:
    axes = atom.axes
    chart = Chart("plane", points.mean(axis=0), np.ones(len(axes)))
    great_circle = atom.options.get("distance") == "great_circle"
    if atom.function == "cyclic":
        return replace(chart, kind="circle", period=atom.options["period"])
    if atom.function == "sphere":
        if (worst := np.abs(points[:, 1]).max()) > 90:
            raise ScalesplineError(
                f"{atom.label} has a latitude of {worst:g}. Are the columns swapped? "
                "Longitude comes first."
            )
        return replace(chart, kind="globe", lon_lat=(0, 1), ellipsoid=UNIT_SPHERE)
    if geography and {geography.longitude, geography.latitude} <= set(axes):
        lon, lat = axes.index(geography.longitude), axes.index(geography.latitude)
        chart.centre[[lon, lat]] = mean_position(points[:, lon], points[:, lat])
        flat = atom.options.get("basis") == "convolution" or (
            "stretch" in atom.options and len(axes) == 2
        )
        kind: Literal["globe", "local"] = (
            "globe" if atom.function in _FIELDS and not flat else "local"
        )
        if kind == "local":
            _check_width(atom, points[:, [lon, lat]], chart.centre[[lon, lat]])
        ellipsoid = (mean_radius(geography.ellipsoid), 0.0) if great_circle else geography.ellipsoid
        chart = replace(chart, kind=kind, lon_lat=(lon, lat), ellipsoid=ellipsoid)
    if "distance" in atom.options and (chart.kind != "globe" or (great_circle and len(axes) > 2)):
        raise ScalesplineError(
            f"In {atom.label}, distance= needs a geographic crs and its two columns as the axes."
        )
    return replace(chart, stretch=_stretch(atom, chart, points))


def _stretch(atom: Atom, chart: Chart, points: np.ndarray) -> np.ndarray:
    given, d = atom.options.get("stretch", 1.0), points.shape[1]
    if "stretch" in atom.options and (d < 2 or (isinstance(given, tuple) and len(given) != d)):
        raise ScalesplineError(
            f"In {atom.label}, stretch needs two or more axes, and one number or one per axis."
        )
    if given == "estimate":  # start where the last axis is as long as the others
        spread = chart.embed(points).std(axis=0)
        given = spread[:-1].max() / spread[-1] if spread.min() > 0 else 1.0
    return np.array(given) if isinstance(given, tuple) else np.r_[np.ones(d - 1), given]


def _reach(lon_lat: np.ndarray, centre: Any) -> tuple[float, np.ndarray]:
    """The widest angle from the centre; and the directions of it and of the points."""
    lon, lat = np.vstack([centre, lon_lat]).T
    directions = earth_centred(lon, lat, UNIT_SPHERE)
    return math.acos(float(np.clip((directions @ directions[0]).min(), -1, 1))), directions


def _check_width(atom: Atom, lon_lat: np.ndarray, centre: np.ndarray) -> None:
    angle, directions = _reach(lon_lat, centre)
    reach = f"The survey reaches {math.degrees(angle):.0f}° from its centre"
    advice = "Use sphere(longitude, latitude) or field(longitude, latitude)."
    if math.degrees(angle) > _WIDE_DEGREES and (far := remoteness(directions[1:])).any():
        lon, lat = lon_lat[far.argmax()]
        reach += f", because of a stray position at ({lon:g}, {lat:g})"
        advice = "If that is a mistake or a code for no data, correct or drop its rows."
    if math.degrees(angle) > _TOO_WIDE_DEGREES:
        raise ScalesplineError(f"{reach}, too wide for the local plane of {atom.label}. {advice}")
    if math.degrees(angle) > _WIDE_DEGREES:
        error = angle / math.sin(angle) - 1
        cause = f"{reach}, where {atom.label} overstates distances by {error:.0%}."
        warn(Notice("survey_too_wide", cause, advice, atom.label))


def _kernel(
    atom: Atom,
    chart: Chart,
    diameter: float,
    span: np.ndarray,
    kernels: Mapping[str, RadialFunction],
) -> Kernel:
    options, d, unit = atom.options, len(atom.arguments), diameter or 1.0
    match atom.function:
        case "tps":
            m = options.get("m", float(max(2, d // 2 + 1)))
            if 2 * m <= d:
                raise ScalesplineError(f"{atom.label} needs 2m > {d}, so m={m:g} is too low.")
            return ThinPlate(m, unit)
        case "cubic":
            margin = 0.05 * (np.ptp(span) or 1.0)
            low, high = options.get("domain", (span.min() - margin, span.max() + margin))
            return Cubic(int(options.get("m", 2)), low - chart.centre[0], high - chart.centre[0])
        case "cyclic":
            return Cyclic(int(options.get("m", 2)), options["period"])
        case "sphere":
            return Sphere()
        case "lines":
            return TruncatedLines(unit)
        case "radial":
            name = options["kernel"]
            if name not in kernels:
                raise ScalesplineError(
                    f"{atom.label} needs kernels={{{name!r}: function}}. {suggest(name, kernels)}"
                )
            return Radial(name, unit, kernels[name])
    return _field_kernel(atom, chart, options.get("range", unit / 10))


def _field_kernel(atom: Atom, chart: Chart, length: float) -> Kernel:
    options = atom.options
    radius = chart.ellipsoid[0] if options.get("distance") == "great_circle" else None
    name, default, valid = ("nu", 1.5, 0.5) if atom.function == "matern" else ("power", 1.0, 1.0)
    value = options.get(name, default)
    if value == "estimate":
        value = 0.8 * (valid if radius else 1.0)
    if radius and value > valid:
        raise ScalesplineError(
            f"With great-circle distance, {atom.label} is a valid covariance only for "
            f'{name} ≤ {valid:g}. Set that, or use distance="chordal".'
        )
    if atom.function == "powexp":
        return PoweredExponential(range=length, radius=radius, power=value)
    if options.get("basis") != "convolution":
        return Matern(range=length, radius=radius, nu=value)
    if len(atom.arguments) != 2 or options.get("stretch") == "estimate":
        raise ScalesplineError(
            f'In {atom.label}, basis="convolution" needs exactly two axes and a fixed stretch.'
        )
    return Convolution(range=length, nu=value, cell_area=0.0)


def _free_parameters(
    atom: Atom, chart: Chart, kernel: Any, diameter: float, spacing: float
) -> dict[str, Parameter]:
    free = {}
    if atom.function in _FIELDS and "range" not in atom.options:
        free["range"] = Parameter(kernel.range, min(spacing / 10, kernel.range / 2), 30 * diameter)
    if atom.options.get("nu") == "estimate":
        free["nu"] = Parameter(kernel.nu, 0.05, 0.5 if kernel.radius else 5.0)
    if atom.options.get("power") == "estimate":
        free["power"] = Parameter(kernel.power, 0.1, 1.0 if kernel.radius else 2.0)
    if atom.options.get("stretch") == "estimate":
        start = float(chart.stretch[-1])
        free["stretch"] = Parameter(start, start / 100, start * 100)
    return free


def _interior_quantiles(points: np.ndarray, count: int) -> np.ndarray:
    if count >= len(points) - 2 > 0:
        return points[1:-1]
    return np.quantile(points, np.arange(1, count + 1) / (count + 1), axis=0)


def _noise_grid(limits: np.ndarray, chart: Chart, count: int) -> tuple[np.ndarray, float]:
    """About `count` square cells over the survey's box, widened by a fifth on every side."""
    middle = limits.mean(axis=0)
    scale = chart.scale_by_axis(middle[None], np.full(2, 1e-5 * np.ptp(limits, axis=0).max()))
    sides = np.ptp(limits, axis=0) * scale
    sides += 0.4 * sides.max()
    step = math.sqrt(sides.prod() / count)
    counts = np.maximum(np.round(sides / step), 2)
    lines = [(np.arange(each) - (each - 1) / 2) * step for each in counts]
    return middle + np.stack(np.meshgrid(*lines), axis=-1).reshape(-1, 2) / scale, step**2


def _check_domain(atom: Atom, kernel: Cubic, centred: np.ndarray) -> None:
    slack = 1e-9 * (kernel.high - kernel.low)
    if centred.min() < kernel.low - slack or centred.max() > kernel.high + slack:
        raise ScalesplineError(f"The domain of {atom.label} must contain its data and knots.")
