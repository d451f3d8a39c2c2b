"""Choose a tiled field's parameters on two direct systems, since its own is too dear to search.

The coarse level's come from the outline's sums, in which the finest level counts as noise. The
middle level would take a share of that noise there. So its parameters and the finest level's come
from a sample of squares, under the coarse level's prior.
"""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from scalespline._basis.blocks import SparseBlock
from scalespline._cluster.runner import Runner
from scalespline._errors import ScalesplineError
from scalespline._estimate.smoothing.newton import (
    NEGLIGIBLE_EDF,
    Minimum,
    Problem,
    minimise,
    position_of,
)
from scalespline._estimate.smoothing.search import first_guess, search
from scalespline._passes.tiled_sums import TiledSums
from scalespline._solvers.solver import Solver

_ROUNDS, _SETTLED = 4, 0.2
_RIDGE = 1e-3  # of a row's weight, since the sample may lack some levels of a factor


def _solved(problem: Problem, found: Minimum) -> Solver:
    if not math.isfinite(found.value):
        raise ScalesplineError(
            f"The smoothing of {problem.layout.sparse[-1].label} cannot be chosen on these rows. "
            "Use a coarser resolution."
        )
    return found.system or problem.system(found.rho)


def _on_outline(problem: Problem, start: np.ndarray | None, runner: Runner) -> Solver:
    assert isinstance(problem.sums, TiledSums)
    layout = replace(problem.layout, sparse=problem.layout.sparse[:-1])
    own = replace(problem, sums=problem.sums.outline, layout=layout, pinned=problem.pinned[:-1])
    if start is None:
        return _solved(own, search(own, runner)[0][0])
    dependence = start[problem.layout.count :][: len(layout.free)]
    return _solved(own, minimise(own, np.r_[start[: layout.count], dependence]))


def _sample_problem(problem: Problem, coarse: Any) -> Problem:
    sums, (_, middle, finest) = problem.sums, problem.layout.sparse
    assert isinstance(sums, TiledSums)
    assert isinstance(finest, SparseBlock)
    level: Any = finest.marginals[0]
    held = SparseBlock.of((coarse.fitted[0].held_fixed(),), coarse.carrier)
    blocks = held, middle, replace(finest, marginals=(level.sample(),))
    ridge = np.diag(_RIDGE * np.diag(sums.gram) / sums.n)
    sample = replace(sums.sample, gram=sums.sample.gram + ridge)
    return replace(problem, sums=sample, layout=replace(problem.layout, sparse=blocks))


def _chosen(problem: Problem, start: np.ndarray | None, runner: Runner) -> Minimum:
    """Its edf are those of the system on which each λ was chosen, and its value is the sample's."""
    system = _on_outline(problem, start, runner)
    coarse, noise = system.layout.sparse[0], problem.criterion.noise_variance(system)
    penalties, edf = system.penalties[:-1], system.edf_by_subspace[:-1]
    dependence = system.layout.dependence[: len(coarse.free)]
    sample, rho = _sample_problem(problem, coarse), None
    if start is not None:
        own = np.log(problem.penalties(start) / sample.strengths)
        rho = np.r_[own, start[-len(sample.layout.free) :]]
    # The variances that are held are σ²/nλ, and each round has a better σ² to hold them by.
    for _ in range(_ROUNDS):
        del system
        sample = replace(sample, pinned=np.r_[penalties, problem.pinned[-2:]])
        found = minimise(sample, first_guess(sample) if rho is None else rho)
        system, rho, found = _solved(sample, found), found.rho, found.without_system()
        change = max(problem.criterion.noise_variance(system), 1e-12 * noise) / max(noise, 1e-300)
        if not change or abs(math.log(change)) < _SETTLED:
            break
        penalties, noise = np.where(problem.free[:-2], change, 1) * penalties, change * noise
    own, count = np.nan_to_num(position_of(system, problem.strengths)), problem.layout.count
    edf = np.r_[edf, system.edf_by_subspace[-2:]]
    return replace(found, rho=np.r_[own[:count], dependence, own[count:]], edf_by_subspace=edf)


def minimise_on_sample(problem: Problem, start: np.ndarray | None, runner: Runner) -> Minimum:
    """Only its last system is the whole problem's."""
    found = _chosen(replace(problem, resources=problem.resources.here), start, runner)
    faint = problem.free & (found.edf_by_subspace < NEGLIGIBLE_EDF)
    rho, whole = found.rho.copy(), None
    while whole is None:
        try:
            whole = problem.system(rho, np.where(faint, np.inf, problem.penalties(rho)))
        except np.linalg.LinAlgError:
            # Rows without noise are smoothed as little as the sample's rounding allows. That can be
            # too little for all of them.
            if not (rho[: len(faint)][problem.free] < 0).any():
                raise ScalesplineError(
                    "The smoothing is too small for the system to be solved in double precision. "
                    "Raise it."
                ) from None
            rho[: len(faint)] += 2
    value = problem.criterion.value(whole)
    return replace(found, rho=rho, value=value, steps=[(whole.penalties, value)], system=whole)
