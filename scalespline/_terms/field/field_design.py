"""From `field(x, y)` in a formula, and the scan, to its levels."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
from scipy.spatial import KDTree

from scalespline._errors import ScalesplineError
from scalespline._formula.formula import Atom, Formula, Traits
from scalespline._formula.syntax import NAME, POSITIVE, Option, Syntax
from scalespline._terms.chart import Chart, Geography, mean_position
from scalespline._terms.field.coast_plan import FEWEST_COAST_CELLS, within_coast
from scalespline._terms.field.copy_plan import CopyCells
from scalespline._terms.field.field_mesh import FieldMesh
from scalespline._terms.field.field_term import TRUTHS, Field, adaptive_option
from scalespline._terms.field.globe_plan import Cap, too_wide_for_a_plane
from scalespline._terms.field.level import Level
from scalespline._terms.field.matern_match import MATERN
from scalespline._terms.field.plan import FEWEST_CELLS, MeshOptions, MeshPlan, Scatter, scatter_of
from scalespline._terms.field.route import plan_field
from scalespline._terms.field.tiled_level import TiledLevel
from scalespline._terms.scan_summary import ScanSummary
from scalespline._terms.term import Context, TermKind

_CANDIDATES = 2**18
_CELLS_A_SUPPORT = 9
_REFINED_POWER = 2.0  # Where tracks disagree, the excess is narrow, and must not spread from them.
_LONGEST_RANGE = 16.0  # of a finer level, in its cells


def _chart(atom: Atom, points: np.ndarray, geography: Geography | None) -> Chart:
    chart = Chart("plane", np.median(points, axis=0), np.ones(2))
    if geography is None or set(atom.axes) != {geography.longitude, geography.latitude}:
        return chart
    lon, lat = atom.axes.index(geography.longitude), atom.axes.index(geography.latitude)
    chart.centre[[lon, lat]] = mean_position(points[:, lon], points[:, lat])
    return replace(chart, kind="globe", lon_lat=(lon, lat), ellipsoid=geography.ellipsoid)


def _typical_gap(chart: Chart, points: np.ndarray, fine: FieldMesh) -> float:
    nodes = fine.centres()[:: 1 + fine.size // 2000]
    distances = KDTree(chart.embed(points)).query(chart.embed(nodes))[0]
    return float(np.median(distances)) / fine.cell_size


def _telling_rows(axes: tuple[str, ...], summary: ScanSummary) -> int | None:
    """How many positions the cells should suit. None if they are just the scan's candidates."""
    rows = None if summary.complete[axes] else summary.n
    if (sizes := summary.support_sizes) is None:
        return rows
    # An average says little of finer scales.
    telling = summary.n - int(np.maximum(sizes - _CELLS_A_SUPPORT, 0).sum())
    return min(rows or len(summary.candidates[axes]), telling)


def _plan(atom: Atom, context: Context, chart: Chart, copy: CopyCells) -> MeshPlan:
    label, summary, held = atom.label, context.summary, atom.options.get("held")
    points, domain = summary.candidates[atom.axes], summary.domains.get(label)
    resolution = atom.options.get("resolution")
    # Copies have settled their cells, and so few rows cannot ask for finer ones.
    rows = 1 if copy.fine_cells else _telling_rows(atom.axes, summary)
    fewest = copy.fine_cells or (FEWEST_COAST_CELLS if domain else FEWEST_CELLS)
    own = {"within= or breaks=": domain, "its fixed Matérn parameters": held}
    wishes = MeshOptions(
        resolution,
        fewest,
        bool(held),
        context.validated,
        context.responses,
        next((name for name, given in own.items() if given), context.obstacle),
        context.gauge and partial(context.gauge, atom.axes),
        context.disk,
    )
    scatter: Scatter | Cap
    if chart.lon_lat and too_wide_for_a_plane(points[:, chart.lon_lat]):
        scatter = Cap.of(label, points, rows, chart, fewest)
    else:
        nudges = np.full(2, 1e-6 * (np.ptp(points) or 1.0))
        scale = chart.scale_by_axis(chart.centre[None], nudges) if chart.lon_lat else np.ones(2)
        scatter = scatter_of(label, points, rows, scale, fewest)
    plan = plan_field(label, scatter, context.memory, wishes)
    if copy.lone:
        plan = replace(plan, meshes=plan.meshes[:1])
    if domain:
        plan = within_coast(plan, domain.shape, None if rows or resolution else points)
    return plan


def _levels(atom: Atom, plan: MeshPlan, copy: CopyCells) -> tuple[Level, ...]:
    label, axes, held = atom.label, atom.axes, atom.options.get("held")
    coarse, *finer = plan.meshes
    order = 2 if copy.lone else 3  # The narrower stencil halves the copies' cost.
    levels = [Level(label, "coarse", axes, coarse, order, False, 3.0 * coarse.side)]
    names = [*(f"middle {k}" if k > 1 else "middle" for k in range(1, len(finer))), "fine"]
    for above, mesh, name in zip(plan.meshes, finer, names, strict=False):
        longest = min(2.0 * round(above.cell_size / mesh.cell_size), _LONGEST_RANGE)
        order = 3 if held and held.get("nu", 2) > 1 else 2
        levels.append(Level(label, name, axes, mesh, order, name != "fine" and not held, longest))
    if plan.refinement:
        levels.append(
            Level(label, "refined", axes, plan.refinement, 0, True, 0.0, power=_REFINED_POWER)
        )
    if plan.tiling:
        levels[-1] = TiledLevel.of(
            replace(levels[-1], longest=2.0 * plan.tiling.ratio), plan.tiling
        )
    return tuple(levels)


def _design(atom: Atom, context: Context) -> Field:
    label, axes, summary = atom.label, atom.axes, context.summary
    held, resolution = atom.options.get("held"), atom.options.get("resolution")
    placed = not isinstance(context.knots.get(label, ""), str) or label in context.mesh
    if placed and held is None:
        raise ScalesplineError(f"{label} takes no knots= or mesh=. Set its resolution= instead.")
    points = summary.candidates[axes]
    chart = _chart(atom, points, context.geography)
    copies, copy = context.copies.get(label, 1), CopyCells()
    if copies > 1 and not resolution:
        copy = CopyCells.of(min(len(points), summary.n / copies), copies, label in summary.domains)
    plan = _plan(atom, context, chart, copy)
    adaptive = False if held else adaptive_option(atom)
    if copies > 1 and adaptive is None:  # Trying it would fit every copy again.
        adaptive = False
    return Field(
        label,
        axes,
        chart,
        _levels(atom, plan, copy),
        adaptive,
        plan.strays,
        screen_coarse_first=not (resolution or plan.tiling or summary.complete[axes]),
        route=plan.route,
        cramped=copy.cramped,
        gap=_typical_gap(chart, points, plan.meshes[-1]) if plan.refinement else 0.0,
        held=held,
    )


_OPTIONS = {
    "resolution": POSITIVE,
    "adaptive": Option(lambda v: v in TRUTHS, "True or False"),
    "within": NAME,
    "breaks": NAME,
}
FIELD = TermKind(
    "field",
    Syntax(Traits("points", random=True, candidates=_CANDIDATES), 2, _OPTIONS),
    _design,
    Field,
)


def with_field(formula: Formula, parse: Callable[[str], Formula]) -> Formula:
    """For detail=True: a field in place of the first spatial smooth, under that smooth's label.

    A smooth that is also in an interaction needs its knots there, so a field is added beside it.
    """
    lone = (term[0] for term in formula.terms if len(term) == 1 and len(term[0].arguments) == 2)
    if (atom := next((a for a in lone if a.function in ("tps", "matern", "sphere")), None)) is None:
        raise ScalesplineError("detail=True needs a term tps(x, y) or matern(x, y) of two columns.")
    if any(atom in term for term in formula.terms if len(term) > 1):
        return parse(f"{formula.text} + field({', '.join(each.text for each in atom.arguments)})")
    held = {name: v for name in MATERN if isinstance(v := atom.options.get(name), float)}
    other = replace(atom, options={"held": held}, traits=FIELD.syntax.traits, kind=FIELD.name)
    terms = tuple(tuple(other if each == atom else each for each in term) for term in formula.terms)
    return replace(formula, terms=terms)
