"""Let a field follow the grain of its own fit, for as many rounds as held-out rows say it pays.

The likelihood cannot judge this, since a prior that is taken from the fit always flatters it. For
the same reason the other parameters are not estimated again.
"""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from scalespline._basis.basis import Basis
from scalespline._estimate.estimate import Estimate
from scalespline._estimate.fields.trial import (
    UNSOLVABLE,
    Attempt,
    Choice,
    attempt_without,
    fitted_basis,
    solved_as,
)
from scalespline._estimate.least_squares import Centred
from scalespline._estimate.smoothing.criteria import Criterion
from scalespline._solvers.solver import Solver
from scalespline._survey.row_source import RowSource
from scalespline._terms.field.grain import Grain, lattice_of
from scalespline._terms.field.level import Level

_MOST_ROUNDS = 6
_LEAST_GAIN, _WORTH_A_ROUND = 0.005, 0.03  # as shares of the mean absolute error
_PLATE_TENSION = 0.05
_ORDINARY_ROWS = 2000


def _levels(basis: Basis, label: str) -> dict[int, Any]:
    """The field's smooth levels by their sparse blocks, unless something multiplies it."""
    own = {
        place: block
        for place, block in enumerate(basis.sparse_blocks)
        if any(each.label == label for each in block.marginals)
    }
    if any(len(block.marginals) > 1 or block.carrier.all_pieces for block in own.values()):
        return {}
    levels: dict[int, Any] = {place: block.fitted[0] for place, block in own.items()}
    return {place: level for place, level in levels.items() if level.order}


def _finest(basis: Basis, label: str) -> Level | None:
    """The level that could take a grain."""
    levels = [*_levels(basis, label).values()]
    able = len(levels) > 1 and levels[-1].order == 2 and not levels[-1].tiled
    return levels[-1] if able and lattice_of(levels[-1].mesh) else None


def _with_finest(basis: Basis, label: str, **changes: Any) -> Basis:
    place, level = [*_levels(basis, label).items()][-1]
    level, blocks = replace(level, fixed=True, **changes), list(basis.sparse_blocks)
    blocks[place] = replace(blocks[place], marginals=(level,), dependence=())
    field: Any = basis.marginals[label]
    field = replace(field, parts=tuple(level if k.part == level.part else k for k in field.parts))
    return replace(basis, marginals={**basis.marginals, label: field}, sparse_blocks=tuple(blocks))


def _grained(basis: Basis, system: Solver, label: str, points: np.ndarray) -> Basis:
    """With the grain of the field that the system has fitted."""
    levels, coefficients = _levels(basis, label), system.coefficients[basis.width :]
    coarse, *_, finest = levels.values()
    system.release()

    def surface(where: np.ndarray) -> np.ndarray:
        values = sum(
            level.columns(where) @ coefficients[basis.sparse_slices[place]]
            for place, level in levels.items()
        )
        return np.where(coarse.columns(where).sum(axis=1) > 1 - 1e-6, values, np.nan)

    lattice = lattice_of(finest.mesh)
    assert lattice is not None
    grain = Grain.of(surface, lattice, points[:: 1 + len(points) // _ORDINARY_ROWS])
    return _with_finest(basis, label, grain=grain, elongation=0.0, shear=0.0)


def _misses(attempt: Attempt) -> np.ndarray:
    weights = attempt.trial.rows.weights
    return np.abs(attempt.errors) * (1 if weights is None else np.sqrt(weights))


def _gain(new: Attempt, old: Attempt) -> float:
    return 1 - float(_misses(new).mean() / (_misses(old).mean() + 1e-300))


def _pays(new: Attempt, old: Attempt) -> bool:
    """Whether absolute errors clearly fall, and squared ones do not clearly rise."""

    def t_statistic(power: int) -> float:
        gains = _misses(old) ** power - _misses(new) ** power
        return float(gains.mean() / (gains.std() + 1e-300) * math.sqrt(len(gains)))

    return _gain(new, old) > _LEAST_GAIN and t_statistic(1) > 2 and t_statistic(2) > -1


def _start(plain: Attempt, label: str, level: Level) -> Attempt:
    """The attempt itself, or one whose finest level is nearly a thin plate.

    The likelihood may prefer a range that is too short to carry a grain from one survey line to the
    next. Between lines the plate is taken even if it does worse at first, since it sags there.
    """
    if level.reach > level.longest / 2 and level.tension < 4 * _PLATE_TENSION:
        return plain
    stiff = {"reach": level.longest, "tension": min(level.tension, _PLATE_TENSION)}
    plate = plain.trial.under(_with_finest(plain.basis, label, **stiff))
    field: Any = plain.basis.marginals[label]
    return plate if field.gap or _gain(plate, plain) > 0 else plain


def following_the_grain(plain: Attempt, label: str) -> tuple[Estimate, Attempt]:
    """The estimate from all the rows, and the attempt that stands for it."""
    try:
        return _followed(plain, label)
    except UNSOLVABLE:  # Rows without noise can take a trial beyond rounding.
        return plain.trial.estimate, plain


def with_own_grain(
    estimate: Estimate, label: str, source: RowSource, weigh: Centred, choice: Choice
) -> Attempt | None:
    """An attempt like the estimate, but whose grain, if any, owes nothing to its held-out rows."""
    basis = fitted_basis(estimate)
    if (level := _finest(basis, label)) is None or not level.grain:
        return attempt_without(choice, estimate, source, weigh)
    basis = _with_finest(basis, label, grain=None)
    if (plain := attempt_without(choice, estimate, source, weigh, basis)) is None:
        return None
    points = level.locate(plain.trial.rows.variables)
    return plain.trial.under(_grained(basis, plain.system, label, points))


def _followed(plain: Attempt, label: str) -> tuple[Estimate, Attempt]:
    trial, estimate = plain.trial, plain.trial.estimate
    if (level := _finest(plain.basis, label)) is None:
        return estimate, plain
    points = level.locate(trial.rows.variables)
    best, before = _start(plain, label, level), None
    for _ in range(_MOST_ROUNDS):
        attempt = trial.under(_grained(best.basis, best.system, label, points))
        if (gain := _gain(attempt, best)) > 0:
            best, before = attempt, best.basis
        if gain < _WORTH_A_ROUND:
            break
    del attempt
    if before is None or not _pays(best, plain):
        return estimate, plain
    # The last round is made again, with every row.
    whole = estimate.system
    system = whole if before is plain.basis else solved_as(estimate, before, whole.sums)
    basis = _grained(before, system, label, points)
    del system
    system = solved_as(estimate, basis, whole.sums)
    reml = Criterion("reml", scale=None if estimate.family.parameters else estimate.family.scale)
    change = reml.value(system) - reml.value(whole)
    likelihood = estimate.log_likelihood - change / 2
    return replace(estimate, basis=basis, system=system, log_likelihood=likelihood), best
