"""Move an estimate to the optimum under its bounds and shapes, at the smoothing that it chose."""

from dataclasses import replace

import numpy as np
import pandas as pd

from scalespline._errors import Notice
from scalespline._estimate.constraints.constraint import (
    UNBOUNDED,
    Bounds,
    Constraint,
    on_link_scale,
    shapes_of,
)
from scalespline._estimate.constraints.exchange import Exchange
from scalespline._estimate.constraints.regions import (
    Extent,
    anchors_among,
    bound_conditions,
    shape_conditions,
)
from scalespline._estimate.estimate import Estimate
from scalespline._estimate.iteration.irls import Proposal, WorkingModel, iterate
from scalespline._passes.accumulator import Accumulator
from scalespline._passes.sums import Sums
from scalespline._solvers.solver_kinds import solved
from scalespline._survey.encoder import Encoder
from scalespline._survey.rows import Rows

_ITERATIONS = 40
_SETTLED = 1e-4  # the last step's squared length in standard errors, for every edf


def _reweighted(
    estimate: Estimate, exchange: Exchange, level: np.ndarray, accumulator: Accumulator
) -> Estimate:
    """IRLS in which each step is the constrained optimum of the working model."""
    family, basis, old = estimate.family, estimate.basis, estimate.system

    def propose(model: WorkingModel, sums: Sums, _: int) -> Proposal:
        system = solved(sums, old.layout, old.penalties, old.resources)
        new = exchange.solve(system, level, 1.0, fine=False)
        step = new - model.coefficients
        return Proposal(
            replace(model, coefficients=new),
            system,
            bool(step @ sums.times(step) < _SETTLED * max(old.edf, 1)),
            lambda b: old.layout.penalty(old.penalties, b) + exchange.excess(b + level),
            1e-2 + 1e-10 * abs(sums.totals[0]),
        )

    def sums_at(model: WorkingModel) -> Sums:
        return accumulator.sums(basis, model)

    start = old.coefficients + exchange.shift()
    first = WorkingModel(family, basis, start, "observed" if family.concave else "expected")
    last = iterate(first, sums_at(first), sums_at, propose, _ITERATIONS)[2]
    exchange.solve(last.system, level, 1.0, fine=True)
    return replace(estimate, system=last.system, converged=estimate.converged and last.settled)


def _notices(estimate: Estimate, exchange: Exchange, bounds: Bounds) -> list[Notice]:
    asked = [f"between {bounds[0]:g} and {bounds[1]:g}"] * (bounds != UNBOUNDED)
    asked += ["to its shapes"] * any(each.is_shape for each in exchange.conditions)
    cause = f"The fit is held {' and '.join(asked)}"
    if not exchange.binding:
        return [Notice("constrained", f"{cause}, which it would meet anyway.")]
    system, shift = estimate.system, exchange.shift()
    rise = shift @ system.sums.times(shift) + system.layout.penalty(system.penalties, shift)
    cause += (
        f". That binds at {exchange.binding:,} point(s), and adds about "
        f"{rise / max(estimate.family.scale, 1e-300):,.1f} to the penalised deviance in units of "
        "the noise; a sum far above the edf means that the data disagree. The smoothing, edf, "
        "sigma and score are those of the fit without constraints."
    )
    return [Notice("constrained", cause)]


def _remainder(exchange: Exchange) -> list[Notice]:
    if exchange.remainder is None:
        return []
    size, of_shape = exchange.remainder
    left = "A curve still departs from its shape in places."
    if not of_shape:
        left = (
            f"The fit still breaks a bound by up to {size:.2g} on the link scale, and predictions "
            "are cut off at the bound there."
        )
    return [
        Notice(
            "constraint_unmet",
            f"The search stopped with {exchange.binding:,} binding constraints. {left}",
            "Lower k or coarsen the resolution, or use a family whose link keeps the bound.",
        )
    ]


def constrain(
    estimate: Estimate,
    encoder: Encoder,
    bounds: Bounds,
    sample: Rows | None,
    extent: Extent,
    level: float,
    accumulator: Accumulator | None = None,
    anchors: pd.DataFrame | None = None,
) -> tuple[Estimate, Constraint | None]:
    """Bounds are enforced at a `sample` of the rows, and at the `anchors` of an earlier fit.

    A Gaussian fit reads no rows for this, and needs no `accumulator`.
    """
    formula = encoder.formula
    if bounds == UNBOUNDED and not shapes_of(formula):
        return estimate, None
    basis, family = estimate.basis, estimate.family
    conditions = shape_conditions(formula, basis, extent)
    if bounds == UNBOUNDED:
        anchors = pd.DataFrame()
    else:
        anchors, limits = anchors_among(formula, sample, anchors), on_link_scale(bounds, family)
        conditions += bound_conditions(encoder, basis, limits, anchors, extent)
    constant = np.zeros(basis.width + basis.sparse_width)
    constant[basis.constant] = level + family.level
    exchange = Exchange(basis, conditions)
    exchange.solve(estimate.system, constant, family.scale**0.5, fine=True)
    if exchange.binding and not family.quadratic:
        assert accumulator is not None
        estimate = _reweighted(estimate, exchange, constant, accumulator)
    constraint = Constraint(bounds, anchors, exchange.shift(), exchange.shift(of_shapes=True))
    notes = (*estimate.notes, *_notices(estimate, exchange, bounds))
    warnings = tuple(_remainder(exchange))
    return replace(estimate, shift=constraint.shift, notes=notes, warnings=warnings), constraint
