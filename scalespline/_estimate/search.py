"""The λ/θ grid, one task for each θ, and Newton from its best points."""

import math
from dataclasses import dataclass, replace

import numpy as np
from numpy.polynomial import Chebyshev

from scalespline._cluster.runner import Runner, share, task
from scalespline._estimate.newton import Minimum, Problem, minimise
from scalespline._solvers.path import score_path

_PATH = np.linspace(4, -28, 65)
_FITTED_REACH = 5  # points of a path on each side of a dip
_THETA_SPAN = 9.0
_GRID_WORK = 8e9  # Σ p³ over the grid's tasks
_SMALL = 700  # columns up to which Newton is cheap enough to start from several points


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
        return np.array(sorted(np.linspace(-1, 1, 2 * half + 1) * bool(half), key=abs))[:, None][
            :, :dimensions
        ]
    # Multiples of the generalised golden ratio's powers: a low-discrepancy sequence.
    ratio = 2.0
    for _ in range(40):
        ratio = (1 + ratio) ** (1 / (dimensions + 1))
    return (0.5 + np.arange(count)[:, None] / ratio ** np.arange(1, dimensions + 1)) % 1 * 2 - 1


def _offsets(problem: Problem, moving: np.ndarray) -> np.ndarray:
    """ρ at the origin of each path."""
    layout, p = problem.layout, len(problem.sums.moment)
    varied = problem.free & (moving.cumsum() * moving != 1)  # θ is relative to the first subspace
    work = float(p) ** 2 * (p + layout.levels / 2)
    count = int(np.clip(_GRID_WORK / work, 4, 16 * max(varied.sum(), 1)))
    design = _design(int(varied.sum()), min(count, 96))
    offsets = np.zeros((len(design), layout.count))
    offsets[:, varied] = _THETA_SPAN * design
    if layout.levels:  # centred where a level's own rows weigh as much as its prior
        offsets[:, -1] = offsets[:, -1] / 2 - math.log(layout.levels)
    return offsets


def _path_at(
    problem: Problem, rho: np.ndarray, moving: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    penalties = problem.penalties(rho)
    return score_path(
        problem.sums, problem.layout, problem.criterion, penalties, moving, np.exp(_PATH)
    )


def _lowest_near(scores: np.ndarray, dip: int) -> float:
    """The bottom of a polynomial through a dip of the path, which spares Newton its first steps."""
    reach = min(dip, len(scores) - 1 - dip, _FITTED_REACH)
    while reach and not np.isfinite(scores[dip - reach : dip + reach + 1]).all():
        reach -= 1
    if not reach:
        return _PATH[dip]
    near = slice(dip - reach, dip + reach + 1)
    slope = Chebyshev.fit(_PATH[near], scores[near] - scores[dip], 2 * reach).deriv()
    flat = [each.real for each in slope.roots().tolist() if each.imag == 0]
    nearest = min(flat, key=lambda each: abs(each - _PATH[dip]), default=math.inf)
    return nearest if abs(nearest - _PATH[dip]) < _PATH[0] - _PATH[1] else _PATH[dip]


def _descend(problem: Problem, grid: Grid, origin: np.ndarray, theta: int, dip: int) -> Minimum:
    """Newton from a dip of the grid, which is the first of the steps."""
    found = minimise(problem, origin + grid.moving * _lowest_near(grid.scores[theta], dip))
    first = problem.penalties(origin + grid.moving * _PATH[dip]), float(grid.scores[theta, dip])
    lower = grid.moving.any() and found.steps and found.steps[0][1] < first[1]
    return replace(found, steps=[first, *found.steps]) if lower else found


def search(problem: Problem, runner: Runner) -> tuple[list[Minimum], Grid]:
    """The distinct local minima that were found, the lowest first."""
    moving = problem.free.copy()
    moving[len(problem.layout.widths) :] = False
    offsets, shared = _offsets(problem, moving), share(problem)
    paths = runner.compute([task(_path_at, shared, each, moving) for each in offsets], "searching")
    scores, edf = np.array(paths).transpose(1, 0, 2)
    grid = Grid(np.array([problem.penalties(each) for each in offsets]), moving, _PATH, scores, edf)

    padded = np.pad(scores, ((0, 0), (1, 1)), constant_values=np.inf)
    dips = (scores < padded[:, :-2]) & (scores <= padded[:, 2:])
    thetas, lambdas = np.nonzero(dips)
    order = np.argsort(scores[thetas, lambdas], kind="stable")
    allowed = 4 if len(problem.sums.moment) <= _SMALL and problem.layout.levels <= 10_000 else 1
    starts: list[tuple[int, int]] = []
    for i, j in zip(thetas[order], lambdas[order], strict=True):
        unlike = all(abs(math.log(edf[i, j] / edf[each])) > 0.25 for each in starts)
        if len(starts) < allowed and unlike and scores[i, j] < scores.min() + 30:
            starts.append((i, j))
    found = [_descend(problem, grid, offsets[i], i, j) for i, j in starts]
    minima: list[Minimum] = []
    for each in sorted(found or [minimise(problem, offsets[0])], key=lambda minimum: minimum.value):
        if all(np.abs(each.edf_by_subspace - m.edf_by_subspace).sum() > 0.5 for m in minima):
            minima.append(each)
    return minima, grid
