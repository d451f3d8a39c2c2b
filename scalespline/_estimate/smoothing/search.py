"""The λ/θ grid, one task for each θ, and Newton from its best points."""

import math
from dataclasses import dataclass, replace

import numpy as np

from scalespline._cluster.runner import Runner, share, task
from scalespline._estimate.smoothing.criteria import Criterion
from scalespline._estimate.smoothing.newton import minimise
from scalespline._estimate.smoothing.objective import has_ample_rows
from scalespline._estimate.smoothing.problem import Minimum, Problem
from scalespline._passes.sums import Sums
from scalespline._solvers.layout import Layout
from scalespline._solvers.solver import Resources
from scalespline._solvers.solver_kinds import UNLIMITED, solver_for

_PATH = np.linspace(4, -28, 65)
_FITTED_REACH = 5  # points of a path on each side of a dip
_THETA_SPAN = 9.0
_GRID_WORK = 8e9  # Σ p³ over the grid's tasks
_TASK_WORK = 200**3  # Below this, a path takes little longer than it does to schedule.
_SMALL, _SMALL_WORK = 700, 3e9  # columns and operations up to which Newton has several starts


@dataclass(frozen=True)
class Grid:
    """At (θ, λ), the penalties are `penalties`[θ], times exp(`path`[λ]) where `moving`."""

    penalties: np.ndarray
    moving: np.ndarray
    path: np.ndarray
    scores: np.ndarray
    edf: np.ndarray


def _design(dimensions: int, count: int) -> np.ndarray:
    """Space-filling points in [−1, 1]^dimensions, the centre first."""
    if dimensions <= 1:
        half = min(count // 2, 6) * dimensions
        line = sorted(np.linspace(-1, 1, 2 * half + 1) * bool(half), key=abs)
        return np.array(line)[:, None][:, :dimensions]
    # Multiples of the generalised golden ratio's powers: a low-discrepancy sequence.
    ratio = 2.0
    for _ in range(40):
        ratio = (1 + ratio) ** (1 / (dimensions + 1))
    return (0.5 + np.arange(count)[:, None] / ratio ** np.arange(1, dimensions + 1)) % 1 * 2 - 1


def _work(problem: Problem) -> float:
    arguments = problem.sums, problem.layout, problem.resources
    return solver_for(*arguments).work(*arguments)


def _moving(problem: Problem) -> np.ndarray:
    """The subspaces whose λ runs along a path: the free, dense ones."""
    return problem.free & (np.arange(problem.layout.count) < len(problem.layout.widths))


def _varied(problem: Problem, moving: np.ndarray) -> np.ndarray:
    """The subspaces that have a θ, which is relative to the first that moves."""
    return problem.free & (moving.cumsum() * moving != 1)


def _effort(problem: Problem, moving: np.ndarray) -> tuple[int, int]:
    """How many paths the grid has, and from how many of their dips Newton may start."""
    if problem.layout.has_parameter_priors:
        return 1, 1
    work, most = _work(problem), min(16 * max(_varied(problem, moving).sum(), 1), 96)
    # Where a sparse factor is most of the work, Newton's steps are no dearer than the grid's.
    fewest = 4 if work <= 4 * problem.layout.dense_width**3 else 1
    paths = int(np.clip(_GRID_WORK / work, fewest, most))
    small = len(problem.sums.moment) <= _SMALL and work <= _SMALL_WORK
    return min(paths, 2) if has_ample_rows(problem.sums) else paths, 4 if small else 1


def _offsets(problem: Problem, moving: np.ndarray, count: int) -> np.ndarray:
    """ρ at the origin of each path."""
    layout, varied = problem.layout, _varied(problem, moving)
    design = _design(int(varied.sum()), count)
    offsets = np.zeros((len(design), layout.count))
    offsets[:, varied] = _THETA_SPAN * design
    # A sparse subspace is centred where a coefficient's own rows weigh as much as its prior.
    others = slice(len(layout.widths), None)
    offsets[:, others] = offsets[:, others] / 2 - np.log(layout.sizes[others])
    return offsets


def score_path(
    sums: Sums,
    layout: Layout,
    criterion: Criterion,
    penalties: np.ndarray,
    moving: np.ndarray,
    multipliers: np.ndarray,
    resources: Resources = UNLIMITED,
) -> tuple[np.ndarray, np.ndarray]:
    """Scores and edf where the `moving` dense subspaces' penalties take each multiplier."""
    *parts, trusted = path = solver_for(sums, layout, resources).path(
        sums, layout, penalties, resources, moving, multipliers, criterion.restricted
    )
    return np.where(trusted, criterion.from_parts(sums, layout, *parts), np.inf), path.edf


def _path_at(
    problem: Problem, rho: np.ndarray, moving: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    arguments = problem.sums, problem.layout, problem.criterion, problem.penalties(rho)
    return score_path(*arguments, moving, np.exp(_PATH), problem.resources)


def _lowest_near(scores: np.ndarray, dip: int) -> float:
    """The bottom of a polynomial through a dip of the path, which spares Newton its first steps."""
    reach = min(dip, len(scores) - 1 - dip, _FITTED_REACH)
    while reach and not np.isfinite(scores[dip - reach : dip + reach + 1]).all():
        reach -= 1
    if not reach:
        return _PATH[dip]
    near = slice(dip - reach, dip + reach + 1)
    powers = np.vander(np.arange(-reach, reach + 1) / reach)
    slope = np.polyder(np.linalg.solve(powers, scores[near] - scores[dip]))
    flat = [reach * each.real for each in np.roots(slope).tolist() if each.imag == 0]
    nearest = min(flat, key=abs, default=math.inf)  # in steps of the path
    return _PATH[dip] + nearest * (_PATH[1] - _PATH[0]) if abs(nearest) < 1 else _PATH[dip]


def _from_dip(problem: Problem, grid: Grid, origin: np.ndarray, theta: int, dip: int) -> Minimum:
    """Newton from a dip of the grid, which is the first of the steps."""
    found = minimise(problem, origin + grid.moving * _lowest_near(grid.scores[theta], dip))
    first = problem.penalties(origin + grid.moving * _PATH[dip]), float(grid.scores[theta, dip])
    lower = grid.moving.any() and found.steps and found.steps[0][1] < first[1]
    return replace(found, steps=[first, *found.steps]) if lower else found


def first_guess(problem: Problem) -> np.ndarray:
    """The best ρ on the grid's central path."""
    moving = _moving(problem)
    origin = _offsets(problem, moving, 1)[0]
    if not moving.any():
        return origin
    return origin + moving * _PATH[_path_at(problem, origin, moving)[0].argmin()]


def grid_at(problem: Problem, offsets: np.ndarray, moving: np.ndarray, runner: Runner) -> Grid:
    if _work(problem) <= _TASK_WORK and not problem.layout.sparse:
        paths = [_path_at(problem, each, moving) for each in offsets]
    else:
        shared = share(problem)
        tasks = [task(_path_at, shared, each, moving) for each in offsets]
        paths = runner.compute(tasks, "searching")
    scores, edf = np.array(paths).transpose(1, 0, 2)
    return Grid(np.array([problem.penalties(each) for each in offsets]), moving, _PATH, scores, edf)


def distinct(found: list[Minimum]) -> list[Minimum]:
    """The lowest first."""
    minima: list[Minimum] = []
    for each in sorted(found, key=lambda minimum: minimum.value):
        if all(np.abs(each.edf_by_subspace - m.edf_by_subspace).sum() > 0.5 for m in minima):
            minima.append(each)
    return minima


def search(problem: Problem, runner: Runner) -> tuple[list[Minimum], Grid | None]:
    """The distinct local minima that were found, the lowest first."""
    moving = _moving(problem)
    paths, allowed = _effort(problem, moving)
    offsets = _offsets(problem, moving, paths)
    if problem.layout.sparse and len(offsets) == 1 and not moving.any():
        return [minimise(problem, offsets[0])], None
    grid = grid_at(problem, offsets, moving, runner)
    scores, edf = grid.scores, grid.edf
    padded = np.pad(scores, ((0, 0), (1, 1)), constant_values=np.inf)
    dips = (scores < padded[:, :-2]) & (scores <= padded[:, 2:])
    thetas, lambdas = np.nonzero(dips)
    order = np.argsort(scores[thetas, lambdas], kind="stable")
    starts: list[tuple[int, int]] = []
    for i, j in zip(thetas[order], lambdas[order], strict=True):
        unlike = all(abs(math.log(edf[i, j] / edf[each])) > 0.25 for each in starts)
        if len(starts) < allowed and unlike and scores[i, j] < scores.min() + 30:
            starts.append((i, j))
    found = [_from_dip(problem, grid, offsets[i], i, j) for i, j in starts]
    return distinct(found or [minimise(problem, offsets[0])]), grid
