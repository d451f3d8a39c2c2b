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
from scalespline._estimate.fields.trial import Attempt, Trial, solved_as
from scalespline._estimate.smoothing.criteria import Criterion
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


def _grained(basis: Basis, coefficients: np.ndarray, label: str, points: np.ndarray) -> Basis:
    """With the grain of the field that has these coefficients."""
    levels, own = _levels(basis, label), coefficients[basis.width :]
    coarse, *_, finest = levels.values()

    def surface(where: np.ndarray) -> np.ndarray:
        values = sum(
            level.values(where, own[basis.sparse_slices[place]]) for place, level in levels.items()
        )
        return np.where(coarse.values(where, np.ones(coarse.size)) > 1 - 1e-6, values, np.nan)

    lattice = lattice_of(finest.mesh)
    assert lattice is not None
    grain = Grain.of(surface, lattice, points[:: 1 + len(points) // _ORDINARY_ROWS])
    return _with_finest(basis, label, grain=grain, elongation=0.0, shear=0.0)


def _gain(new: np.ndarray, old: np.ndarray) -> float:
    return 1 - float(new.mean() / (old.mean() + 1e-300))


def _pays(new: np.ndarray, old: np.ndarray) -> bool:
    """Whether absolute errors clearly fall, and squared ones do not clearly rise."""

    def t_statistic(power: int) -> float:
        gains = old**power - new**power
        return float(gains.mean() / (gains.std() + 1e-300) * math.sqrt(len(gains)))

    return _gain(new, old) > _LEAST_GAIN and t_statistic(1) > 2 and t_statistic(2) > -1


def following_the_grain(trial: Trial, plain: Attempt, label: str) -> tuple[Estimate, Attempt]:
    """The estimate from all the rows, and the attempt that stands for it.

    It is judged on the trial's small blocks, since a grain does not reach far from the rows.
    """
    estimate, rows, judged = trial.estimate, trial.rows, ~trial.choice.in_wide_blocks(trial.rows)
    if (level := _finest(plain.basis, label)) is None or not judged.any():
        return estimate, plain
    points = level.locate(rows.variables)[judged]

    def misses(attempt: Attempt) -> np.ndarray:
        return np.abs(attempt.errors * (1 if rows.weights is None else rows.weights**0.5))[judged]

    best, before = plain, None
    # The likelihood may prefer a range that is too short to carry a grain from one survey line to
    # the next. Between lines a plate is taken even if it does worse at first, since it sags there.
    if level.reach <= level.longest / 2 or level.tension >= 4 * _PLATE_TENSION:
        stiff = {"reach": level.longest, "tension": min(level.tension, _PLATE_TENSION)}
        plate = trial.under(_with_finest(plain.basis, label, **stiff))
        field: Any = plain.basis.marginals[label]
        best = plate if field.gap or _gain(misses(plate), misses(plain)) > 0 else plain
    for _ in range(_MOST_ROUNDS):
        attempt = trial.under(_grained(best.basis, best.coefficients, label, points))
        if (gain := _gain(misses(attempt), misses(best))) > 0:
            best, before = attempt, best.basis
        if gain < _WORTH_A_ROUND:
            break
    if before is None or not _pays(misses(best), misses(plain)):
        return estimate, plain
    best = trial.under(best.basis, spread=True)
    return _with_every_row(estimate, before, before is plain.basis, label, points), best


def _with_every_row(
    estimate: Estimate, before: Basis, solved: bool, label: str, points: np.ndarray
) -> Estimate:
    """The last round, from the basis `before` it, which may be the one that is `solved` already."""
    whole = estimate.system
    coefficients = (whole if solved else solved_as(estimate, before, whole.sums)).coefficients
    basis = _grained(before, coefficients, label, points)
    system = solved_as(estimate, basis, whole.sums)
    reml = Criterion("reml", scale=None if estimate.family.parameters else estimate.family.scale)
    likelihood = estimate.log_likelihood - (reml.value(system) - reml.value(whole)) / 2
    return replace(estimate, basis=basis, system=system, log_likelihood=likelihood)
