"""Choose a tiled model's parameters on two direct systems, since its own is too dear to search.

Those of the finest level, and the noise, come from a sample of squares. There the outline's place
is taken by independent coefficients. All others then come from the shadow's system, which has
every row, and in which what the shadow cannot follow counts as noise.
"""

import math
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

from scalespline._basis.blocks import SparseBlock
from scalespline._errors import ScalesplineError
from scalespline._estimate.smoothing.criteria import Criterion, floored
from scalespline._estimate.smoothing.newton import minimise
from scalespline._estimate.smoothing.problem import HIGHEST, NEGLIGIBLE_EDF, Minimum, Problem
from scalespline._estimate.smoothing.search import first_guess
from scalespline._passes.tiled_sums import TiledSums
from scalespline._solvers.layout import Layout
from scalespline._solvers.shadow import Shadowed
from scalespline._solvers.solver import Solver
from scalespline._solvers.solver_kinds import solved
from scalespline._terms.field.level import Level

_FEWEST_SAMPLED = 100
_GAIN_A_SQUARE = 4.0  # in −2·log-likelihood. Chance alone gives at most 1.
_RIDGE = 1e-3  # of a row's weight, since the sample may lack some levels of a factor
# The least penalty on a checkerboard, over the rows' weight on a node. Below it the solve slows
# down, while the map only comes closer to rows that it passes through already.
_LEAST_PENALTY = 0.02


def _minimum(problem: Problem, rho: np.ndarray) -> tuple[Minimum, Solver]:
    if not math.isfinite((found := minimise(problem, rho)).value):
        raise ScalesplineError(
            f"The smoothing of {problem.layout.sparse[-1].label} cannot be chosen on these rows. "
            "Use a coarser resolution."
        )
    return found.without_system(), found.system or problem.system(found.rho)


def _sample_problem(problem: Problem, sums: TiledSums) -> Problem:
    blocks: Any = problem.layout.sparse
    finest, above = blocks[-1], blocks[-2].marginals[0].mesh
    groups, level = [k for k in blocks if k.term != finest.term], finest.marginals[0].sample()
    prolongation = above.refined(level.mesh, level.mesh.indices)
    used = np.unique(prolongation.indices)
    mesh = level.once("stand-in", lambda: above.with_nodes(above.keys[used]))
    outline = SparseBlock.of(
        (Level(level.label, "above", level.axes, mesh, 0, True, 0.0),), finest.carrier
    )
    field = sparse.hstack([prolongation[:, used], sparse.eye_array(level.size)])
    sample = sums.sample.sparse_mapped(
        sparse.block_diag([sparse.eye_array(sums.nest.groups), field])
    )
    sample = replace(sample, gram=sample.gram + np.diag(_RIDGE * np.diag(sums.gram) / sums.n))
    layout = replace(problem.layout, sparse=(*groups, outline, replace(finest, marginals=(level,))))
    pinned = np.r_[problem.pinned[: layout.count - 2], np.nan, problem.pinned[-1]]
    # Even a draft gets the whole search here, since the local roughness is found from it.
    return replace(problem, sums=sample, layout=layout, pinned=pinned, tolerance=0.0)


def _varies(system: Solver, variance: float) -> bool:
    """Whether the sampled squares differ in roughness, by a likelihood ratio of their variances."""
    level: Any = system.layout.sparse[-1].fitted[0]  # type: ignore[attr-defined]
    centres = (level.tiling.squares + 0.5) * level.tiling.square_side
    owners = KDTree(centres).query(level.mesh.indices - 0.5)[1]
    shares = system.edf_by_coefficient(), system.v * system.layout.penalise(system.v) / variance
    edf, energy = (np.bincount(owners, each[-level.size :]).clip(0) + 1 for each in shares)
    gain = (energy - edf - edf * np.log(energy / edf)).sum()
    return bool(gain > _GAIN_A_SQUARE * len(centres))


def _of_finest(problem: Problem, sums: TiledSums, start: np.ndarray | None) -> tuple[Any, ...]:
    """Its nλ and block; the noise's variance; whether it converged; whether a draft is to come."""
    if sums.sample.n < min(_FEWEST_SAMPLED, sums.n / 4):
        raise ScalesplineError(
            f"The cells of {problem.layout.sparse[-1].label} are so small that the squares on "
            f"which its smoothing is chosen hold only {sums.sample.n} rows. Use a wider "
            "resolution=."
        )
    own, count = _sample_problem(problem, sums), len(problem.layout.sparse[-1].free)
    rho, last = np.r_[first_guess(own), own.layout.dependence], own.layout.count - 1
    # The stand-in begins with the variance of the response, and the noise with a hundredth of it.
    rho[last - 1] = np.log(0.01 * sums.trace / problem.layout.sizes[-1] / own.strengths[-2])
    if start is not None:
        rho[last], rho[-count:] = (
            np.log(problem.penalties(start)[-1] / own.strengths[-1]),
            start[-count:],
        )
    found, system = _minimum(own, rho)
    level: Any = system.layout.sparse[-1].fitted[0]  # type: ignore[attr-defined]
    least = _LEAST_PENALTY * sums.trace / problem.layout.sizes[-1] * level.spectrum(np.pi, np.pi)
    if problem.free[-1] and system.penalties[-1] < least:
        found, system = _minimum(replace(own, pinned=np.r_[own.pinned[:-1], least]), found.rho)
    block = problem.layout.sparse[-1].at(system.layout.sparse[-1].dependence)
    noise = problem.criterion.scale or floored(system.penalised_rss, own.sums) / own.sums.n
    draft = math.isinf(problem.tolerance) and _varies(system, noise)
    return system.penalties[-1], block, noise, found.converged, draft


def _solved(
    sums: TiledSums, layout: Layout, penalties: np.ndarray, problem: Problem
) -> Solver | None:
    try:
        resources = replace(problem.resources, draft=math.isinf(problem.tolerance))
        return solved(sums, layout, penalties, resources)
    except np.linalg.LinAlgError:
        return None


def minimise_on_sample(problem: Problem, start: np.ndarray | None) -> Minimum:
    """Only its last system is the whole problem's."""
    sums, small = problem.sums, replace(problem, resources=problem.resources.here)
    assert isinstance(sums, TiledSums)
    if start is not None:
        start = np.r_[start, problem.layout.dependence[len(start) - problem.layout.count :]]
    penalty, finest, noise, converged, draft = _of_finest(small, sums, start)
    if math.isinf(problem.tolerance) and not draft:  # This solve will probably be the last.
        problem, small = replace(problem, tolerance=0.0), replace(small, tolerance=0.0)
    shadowed, pinned = Shadowed.of(sums, finest), np.r_[problem.pinned[:-1], penalty]
    own = replace(small, sums=shadowed.sums, layout=shadowed.layout(problem.layout), pinned=pinned)
    # At this ρ a coefficient's prior weighs as much as its rows. The outline begins far more
    # supple.
    even = -np.log(own.layout.sizes)
    rho = np.r_[np.minimum(np.log(penalty / own.strengths), even - 6), own.layout.dependence]
    first = own.system(rho)
    scale = max((first.penalised_rss - first.penalty) / sums.n, noise)
    # A prior variance is the noise's over nλ, so nλ grows with what is counted as noise.
    own = replace(own, criterion=Criterion("reml", scale=scale), pinned=pinned * scale / noise)
    if start is None:
        rho[: len(own.layout.widths)] = first_guess(own)[: len(own.layout.widths)]
        sparse_part = slice(len(own.layout.widths), own.layout.count)
        rho[sparse_part] = np.minimum(rho[sparse_part] + np.log(scale / noise), even[sparse_part])
    else:
        rho = start[: len(rho)].copy()
        rho[: own.layout.count] += np.log(scale / noise)
    found, system = _minimum(own, rho)
    faint = own.free & (found.edf_by_subspace < NEGLIGIBLE_EDF)
    penalties = np.where(own.free, system.penalties * noise / scale, pinned)
    layout = replace(system.layout, sparse=(*system.layout.sparse[:-1], finest))
    rho = np.r_[
        np.nan_to_num(np.log(penalties / problem.strengths), posinf=HIGHEST), layout.dependence
    ]
    penalties = np.where(faint, np.inf, problem.penalties(rho))
    while (whole := _solved(sums, layout, penalties, problem)) is None:
        # Rows without noise are smoothed as little as the sample's rounding allows. That can be too
        # little for all of them.
        if not (rho[: len(faint)][problem.free] < 0).any():
            raise ScalesplineError(
                "The smoothing is too small for the system to be solved in double precision. "
                "Raise it."
            )
        rho[: len(faint)] += 2
        penalties = np.where(faint, np.inf, problem.penalties(rho))
    value = problem.criterion.value(whole)
    edf = np.where(faint, 0, np.maximum(whole.edf_by_subspace, NEGLIGIBLE_EDF))
    return Minimum(rho, value, edf, converged and found.converged, [(penalties, value)], whole)
