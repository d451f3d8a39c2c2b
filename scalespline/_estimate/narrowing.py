"""Choose the smoothing on each smooth's leading columns, and finish on all of them.

A curve's columns fall in prior variance as j⁻⁴, so one with a few edf hardly uses the rest. They
matter only if the data hold a fine signal, and the residuals' moments show whether they do. A
surface's fall as j⁻², so its leading columns give only a start.
"""

import functools
import math
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace

import numpy as np
from scipy.linalg import lapack

from scalespline._basis.basis import Basis, consecutive
from scalespline._basis.design import KernelParameters
from scalespline._cluster.runner import Runner
from scalespline._estimate.estimate import Estimate
from scalespline._estimate.iteration.laplace import Hyperparameters, Laplace
from scalespline._estimate.iteration.laplace_search import estimate_laplace, optimum_of
from scalespline._estimate.smoothing.newton import minimise
from scalespline._estimate.smoothing.objective import ROUGH_TOLERANCE
from scalespline._estimate.smoothing.problem import MODERATE, Minimum, Problem, position_of
from scalespline._estimate.smoothing.rule import SmoothingSpec
from scalespline._estimate.smoothing.search import Grid, distinct, grid_at, search
from scalespline._parameter import Parameter
from scalespline._passes.sums import Sums
from scalespline._solvers.layout import Layout
from scalespline._survey.rows import Rows

PILOT_WIDTHS = (16, 48)
_WIDER_SURFACE = 10  # columns for each of a curve's
_LEADING = 32
_MOST_EDF = 0.6  # for each leading column
_FAINT_TAIL = 1e-3  # of a subspace's trace
_WORTH_IT = 0.7  # the share of the columns that is left
_FEWEST_COLUMNS = 120
_FAINT_EDF = 0.005
_MID_PATH = 12.0


def with_leading_columns(
    basis_at: Callable[[KernelParameters], Basis],
    widths: Mapping[str, int],
    kernel: KernelParameters,
) -> Basis:
    """The basis, with some smooths cut to these widths."""
    basis = basis_at(kernel)
    marginals, blocks = dict(basis.marginals), list(basis.blocks)
    for j, block in enumerate(basis.blocks):
        if block.penalised and (width := widths.get(block.label, block.width)) < block.width:
            marginals[block.label] = basis.spline(block.label).leading(width)
            blocks[j] = replace(block, pieces=(replace(block.pieces[0], width=width),))
    return replace(basis, marginals=marginals, blocks=tuple(blocks))


def pilot_widths(basis: Basis, width: int) -> dict[str, int]:
    """For the smooths that no interaction draws on. Empty if cutting them would save little."""
    every = [*basis.blocks, *(block.carrier for block in basis.sparse_blocks)]
    uses = Counter(p.marginal for block in every for p in block.all_pieces if p.part == "s")
    widths, spare = {}, 0
    for block in basis.blocks:
        spline = basis.main_smooth(block)
        if spline and block.label == spline.label and uses[spline.label] == 1:
            own = width if len(spline.axes) == 1 else _WIDER_SURFACE * width
            if block.width > own and not spline.has_variance:
                widths[block.label], spare = own, spare + block.width - own
    return widths if is_worth_narrowing(basis.width, basis.width - spare) else {}


def final_widths(pilot: Estimate, widths: Mapping[str, int]) -> dict[str, int] | None:
    """Those beyond which a curve's edf are faint. None if the pilot's own were too few."""
    edf = dict(zip(pilot.basis.subspaces, pilot.system.edf_by_subspace, strict=True))
    if pilot.separated or any(edf[label] > _MOST_EDF * width for label, width in widths.items()):
        return None
    return {
        label: int(8 * edf[label] + 12) if len(pilot.basis.spline(label).axes) == 1 else width
        for label, width in widths.items()
    }


def is_worth_narrowing(whole: int, narrow: int) -> bool:
    return whole >= _FEWEST_COLUMNS and narrow <= _WORTH_IT * whole


def _slices(layout: Layout) -> list[slice]:
    return consecutive([layout.null, *layout.widths])[1:]


def needs_more(
    sums: Sums, layout: Layout, coefficients: np.ndarray, variance: float, widths: Sequence[int]
) -> np.ndarray:
    """For each dense subspace, whether the residuals hold a signal beyond so many of its columns.

    The columns are orthogonalised in turn, and each octave of them gets a χ² test.
    """
    moment, found = sums.whole_moment - sums.times(coefficients), np.zeros(len(widths), bool)
    for j, (where, first) in enumerate(zip(_slices(layout), widths, strict=True)):
        if first == layout.widths[j]:
            continue
        gram = sums.gram[where, where]
        norms = np.sqrt(np.maximum(np.diag(gram), 1e-300))
        cosines = gram / norms / norms[:, None] + 1e-8 * np.eye(len(gram))
        factor, failed = lapack.dpotrf(cosines, lower=True)
        squares = lapack.dtrtrs(factor, moment[where] / norms, lower=True)[0] ** 2
        octaves = [squares[first << i : first << (i + 1)] for i in range(len(gram).bit_length())]
        found[j] = failed or any(
            each.sum() > variance * (len(each) + 4 * math.sqrt(2 * len(each)) + 4)
            for each in octaves
        )
    return found


def _columns(layout: Layout, widths: Sequence[int]) -> np.ndarray:
    leading = (at.start + np.arange(w) for at, w in zip(_slices(layout), widths, strict=True))
    return np.concatenate([np.arange(layout.null), *leading])


def _narrowed(problem: Problem, widths: Sequence[int]) -> Problem:
    sums = problem.sums.of_columns(_columns(problem.layout, widths))
    layout = replace(problem.layout, widths=tuple(widths))
    return replace(problem, sums=sums, layout=layout, tolerance=ROUGH_TOLERANCE)


def _sufficient_widths(problem: Problem) -> list[int] | None:
    """From one run of Newton's method on the leading columns. None if too many are needed."""
    layout, diagonal = problem.layout, np.diag(problem.sums.gram)
    steep = problem.free & [
        diagonal[at][_LEADING:].sum() < _FAINT_TAIL * diagonal[at].sum() for at in _slices(layout)
    ]
    widths = np.where(steep, np.minimum(layout.widths, _LEADING), layout.widths)
    if not is_worth_narrowing(layout.dense_width, layout.null + widths.sum()):
        return None
    pilot = minimise(_narrowed(problem, widths.tolist()), np.full(layout.count, MODERATE))
    if pilot.system is None:
        return None
    coefficients, edf = np.zeros(layout.dense_width), pilot.edf_by_subspace
    coefficients[_columns(layout, widths.tolist())] = pilot.system.coefficients
    widths = np.where(steep, np.minimum(2 * edf + 8, layout.widths), layout.widths).astype(int)
    variance = problem.criterion.noise_variance(pilot.system)
    whole = needs_more(problem.sums, layout, coefficients, variance, widths.tolist())
    widths = np.where(whole | (edf > _MOST_EDF * _LEADING), layout.widths, widths)
    worth = is_worth_narrowing(layout.dense_width, layout.null + widths.sum())
    return widths.tolist() if worth else None


def search_narrowly(problem: Problem, runner: Runner) -> tuple[list[Minimum], Grid] | None:
    """As `search`, or None if that is needed. Its grid is of all the columns, but at only two θ."""
    layout, criterion = problem.layout, problem.criterion
    # Plain GCV has minima near interpolation, which need every column.
    plain_gcv = criterion.name == "gcv" and criterion.alpha < 1.4
    several = problem.free.sum() > 1 and not layout.sparse and not plain_gcv
    widths = _sufficient_widths(problem) if several else None
    if widths is None:
        return None
    drafts = [each.system for each in search(_narrowed(problem, widths), runner)[0] if each.system]
    starts = [np.nan_to_num(position_of(each, problem.strengths)) for each in drafts]
    if not (minima := distinct([minimise(problem, each) for each in starts])):
        return None
    offsets = np.array([np.zeros(layout.count), minima[0].rho + _MID_PATH])
    grid = grid_at(problem, offsets, problem.free, runner)
    missed = grid.scores.min() < minima[0].value - 1e-3
    return None if missed else (minima, grid)


def laplace_narrowly(
    widths: Mapping[str, int],
    rows: Rows,
    basis_at: Callable[[KernelParameters], Basis],
    free: dict[tuple[str, str], Parameter],
    rule: SmoothingSpec,
    pilot: Estimate,
) -> Estimate | None:
    """Optimise on the leading columns, then solve on all. None if that may be the wrong valley.

    The gradient in ρ that the other columns add is their edf. If that is faint, the λ stand.
    """
    narrow = functools.partial(with_leading_columns, basis_at, widths)
    draft = estimate_laplace(rows, narrow, free, rule, pilot)
    if draft.method != "Laplace" or not draft.converged:
        return None
    laplace, old = Laplace(rows, basis_at, free, rule, draft), draft.system
    given = Hyperparameters(old.penalties, old.layout.dependence, draft.family)
    mode = laplace.mode(laplace.matrix(draft.kernel), given)
    system, seen = mode.system, np.minimum(old.layout.widths, pilot.system.layout.widths).tolist()
    if needs_more(system.sums, system.layout, system.coefficients, 1.0, seen).any():
        return None
    plain = draft.family.concave and not draft.family.quasi
    if not (plain and mode.converged and abs(system.edf - old.edf) < _FAINT_EDF):
        found = optimum_of(laplace, draft)
        return found if found.basis.width == mode.matrix.basis.width else None
    return replace(
        draft,
        basis=mode.matrix.basis,
        system=system,
        value=mode.value,
        log_likelihood=-mode.value / 2,
        steps=[(each, value + mode.value - draft.value) for each, value in draft.steps],
        skew=laplace.skew_under_link(mode),
    )
