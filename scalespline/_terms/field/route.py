"""The one choice of a field's cells and of its solver, with the reasons."""

import math
from dataclasses import replace

import numpy as np

from scalespline._cluster.memory import Memory
from scalespline._errors import ScalesplineError
from scalespline._terms.field.globe_plan import Cap
from scalespline._terms.field.plan import (
    BYTES_A_NODE,
    MOST_NODES,
    MeshOptions,
    MeshPlan,
    Route,
    Scatter,
    refinement_factor,
    round_up,
    settled_step,
)
from scalespline._terms.field.tile_plan import plan_tiles, spread_out

_FINEST = 0.9  # of the cell that holds one position. Finer cells gain little for their cost.
_SLACK = 1.05  # by which cells may be wider than the rows support, without a word
# One factor chooses its parameters on every row, and can follow the grain. Where the scan could
# list all the positions, that is worth more than cells that are a little finer.
_SLACK_IF_LISTED = 1.35
_GAUGED_PLACES, _FEWEST_TILED_NODES = 400, 300_000
_BYTES_FOR_TILES, _BYTES_A_TILED_NODE, _DISK_A_TILED_NODE = 600e6, 40, 450


def _direct(
    label: str, scatter: Scatter | Cap, memory: Memory, wishes: MeshOptions, why: str
) -> MeshPlan:
    """Its refusals give the reason that there are no tiles."""
    try:
        step, factor = settled_step(label, scatter, memory, wishes)
    except ScalesplineError as error:
        raise ScalesplineError(f"{error} {why}".strip()) from None
    return scatter.planned(step, factor, wishes)


def _with_shortfall(plan: MeshPlan, label: str, ratio: float, cause: str, remedy: str) -> MeshPlan:
    cause = f"{label} has cells {ratio:.1f} times as wide as {cause}"
    cost = "So the map is blurred, and its intervals are too narrow where the surface is rough."
    return replace(plan, route=replace(plan.route, shortfall=f"{cause} {cost}", remedy=remedy))


def _tiled(
    label: str,
    scatter: Scatter | Cap,
    memory: Memory,
    wishes: MeshOptions,
    step: np.ndarray,
    why: str,
) -> MeshPlan:
    by_memory = max(memory.process.size - _BYTES_FOR_TILES, 0) / _BYTES_A_TILED_NODE
    by_disk, ratio = wishes.disk / _DISK_A_TILED_NODE, 1.0
    most = max(min(by_memory, by_disk) / wishes.burden, _FEWEST_TILED_NODES)
    while (excess := (size := scatter.in_tiles(step * ratio))[0] / most) > 1:
        ratio *= max(math.sqrt(excess), 1.05)
    if ratio == 1 or not wishes.resolution:
        plan = plan_tiles(scatter, step * ratio, size[1])
        plan = replace(
            plan, route=Route(f"{why}, which makes {plan.meshes[-1].size:,} coefficients")
        )
    if ratio == 1:
        return plan
    needed = wishes.burden * scatter.in_tiles(step)[0]
    cause = f"{(_BYTES_FOR_TILES + _BYTES_A_TILED_NODE * needed) / 1e9:,.1f} GB of memory"
    remedy = "Use a machine with more memory, or fit the survey in parts."
    if by_memory > by_disk:
        cause = f"{_DISK_A_TILED_NODE * needed / 1e9:,.1f} GB in the scratch folder"
        remedy = "Name a folder that has room with scratch=."
    if wishes.resolution:
        raise ScalesplineError(
            f"At resolution={wishes.resolution:g}, {label} would need about {cause}, and there is "
            f"less. {remedy} A resolution of {round_up(wishes.resolution * ratio):g} fits."
        )
    return _with_shortfall(
        plan, label, ratio, f"its rows support. Those would need {cause}.", remedy
    )


def plan_field(label: str, scatter: Scatter | Cap, memory: Memory, wishes: MeshOptions) -> MeshPlan:
    """One factor is exact, so it serves while it can have the cells that are wanted."""
    barred = wishes.obstacle and f"It cannot be solved in tiles, because of {wishes.obstacle}."
    remedy = f"Fit without {wishes.obstacle}, or fit the survey in parts."
    if wishes.resolution:
        step = np.full(2, wishes.resolution)
        # A refinement lies where the points do, so it needs all of them.
        factor = refinement_factor(scatter.step.min() / step[0])
        affordable = memory.process.size / (wishes.burden * BYTES_A_NODE)
        small = scatter.nodes(step * (1 if scatter.rows else factor)) <= min(affordable, MOST_NODES)
        if not (small or barred):
            return _tiled(label, scatter, memory, wishes, step, "resolution= sets its cells")
        plan = _direct(label, scatter, memory, wishes, barred or "")
        if barred and factor > 1 and (scatter.rows or 0) > len(scatter.points):
            cause = f"resolution= asks, except at some of its rows. {barred}"
            return _with_shortfall(plan, label, factor, cause, remedy)
        return plan
    plan = _direct(label, scatter, memory, wishes, "")
    widest = float(((plan.refinement or plan.meshes[-1]).step / scatter.step).min())
    if widest <= _SLACK * scatter.rounding:
        return plan
    if widest <= _SLACK_IF_LISTED and not scatter.rows:
        why = f"For that its cells are {widest:.1f} times the mean gap between its positions"
        return replace(plan, route=Route(why))
    cell, why = _FINEST, "Its cells hold about one position each"
    if wishes.gauge:
        points = spread_out(scatter.points, _GAUGED_PLACES)
        if (gauged := wishes.gauge(points, scatter.step, widest)) > cell:
            cell, why = gauged, "Its cells are as fine as the detail that the rows show"
    if widest <= _SLACK * cell:
        return replace(plan, route=Route(why))
    if barred:
        return _with_shortfall(
            plan, label, widest / max(cell, 1), f"its rows support. {barred}", remedy
        )
    return _tiled(label, scatter, memory, wishes, scatter.supported_step(cell), why)
