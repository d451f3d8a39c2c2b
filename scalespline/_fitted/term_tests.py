"""A test that each term is zero, given the others.

A term with unpenalised columns gets the Wald statistic β'V⁻¹β. Its reference has 2·tr F − tr F²
degrees of freedom, where F is the term's smoother, and the excess over its edf allows for the
choice of λ. A wholly penalised term is zero on the boundary of its variance, so it gets the
restricted likelihood ratio. That takes one more factorisation, and no dense work on sparse columns.
Outside the Gaussian, the ratio is a working model's.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property

import numpy as np
import pandas as pd
from scipy import linalg, special

from scalespline._basis.basis import Basis
from scalespline._estimate.smoothing.criteria import Criterion
from scalespline._estimate.smoothing.newton import minimise
from scalespline._estimate.smoothing.problem import Problem, position_of
from scalespline._families.family import Family
from scalespline._formula.formula import Formula, term_label
from scalespline._passes.sums import Sums
from scalespline._passes.tiled_sums import TiledSums
from scalespline._posterior.posterior import Posterior
from scalespline._solvers.layout import Layout
from scalespline._solvers.solver import Solver
from scalespline._solvers.solver_kinds import solved

# Under the null, a variance is estimated above zero with a chance from 0.32, for a spline, to 0.5,
# for very many levels (Crainiceanu and Ruppert 2004).
_CHANCE_POSITIVE, _CHANCE_OF_MANY = 0.4, 0.5
_CHEAP = 3e8  # operations a system, below which the λ are chosen afresh on both sides
_NONE = 1e-6  # a ratio that is only rounding
_FEW_ROWS = 10  # for each of a term's coefficients
_DECISIVE = 25.0  # by how much a ratio must exceed its term's edf, for no bias to explain it

SumsAbout = Callable[[np.ndarray], Sums]
"""The sums of an evenly weighted working model about some coefficients."""


def comparable(system: Solver, family: Family) -> tuple[Sums, float | None]:
    """The sums by which submodels are scored, and their scale, or None if it is to be profiled.

    A working model's scale is 1. But a family's own dispersion would take up what a dropped term
    leaves, so then the scale is freed, with sums that put its estimate at 1.
    """
    sums = system.sums
    if not family.free:
        return sums, None if family.parameters else family.scale
    degrees = max(sums.n - system.layout.null, system.penalty + 1)
    return replace(sums, square=sums.square - system.penalised_rss + degrees), None


class _Ratios:
    def __init__(self, system: Solver, sums: Sums, scale: float | None) -> None:
        self.system, self.sums = system, sums
        self.criterion = Criterion("reml", scale=scale)
        self.cheap = system.work(system.sums, system.layout, system.resources) < _CHEAP

    def _value(self, system: Solver) -> float:
        rss = system.penalised_rss + self.sums.square - system.sums.square
        parts = rss, 0.0, 0.0, system.log_determinant(True)
        return float(self.criterion.from_parts(self.sums, system.layout, *parts))

    def _lowest(self, gone: np.ndarray) -> float:
        """−2 × the restricted log-likelihood."""
        system, layout, sums = self.system, self.system.layout, self.sums
        if self.cheap and not gone.all():
            pinned = np.where(gone, np.inf, np.nan)
            problem = Problem(sums, layout, self.criterion, pinned, system.resources)
            return minimise(problem, position_of(system, problem.strengths)).value
        if np.isinf(system.penalties[gone]).all():
            return self._value(system)
        penalties, dense = np.where(gone, np.inf, system.penalties), len(layout.widths)
        if gone[dense:].all():  # what is left needs no sparse factor
            empty = Sums.zeros(layout.dense_width, 0)
            sums = replace(empty, n=sums.n, square=sums.square, moment=sums.moment, gram=sums.gram)
            layout, penalties = Layout(layout.null, layout.widths), penalties[:dense]
        elif gone[-1] and isinstance(sums, TiledSums):  # or no tiles
            sums, penalties = sums.outline, penalties[:-1]
            layout = replace(layout, sparse=layout.sparse[:-1])
        return self._value(solved(sums, layout, penalties, system.resources))

    @cached_property
    def _whole(self) -> float:
        return self._lowest(np.zeros(self.system.layout.count, bool))

    def without(self, gone: np.ndarray) -> float:
        return self._lowest(gone) - self._whole

    def at_null(self, gone: np.ndarray, sums_about: SumsAbout) -> "_Ratios":
        """Those of the working model about the fit less some subspaces, with its scale free."""
        system, layout = self.system, self.system.layout
        kept = ~np.isin(layout.owners, np.flatnonzero(gone))
        sums = sums_about(system.coefficients * kept)
        return _Ratios(solved(sums, layout, system.penalties, system.resources), sums, None)


def _is_doubtful(ratio: float, system: Solver, gone: np.ndarray, family: Family) -> bool:
    """Whether a term may owe its ratio to the noise that it has taken up.

    A null grouping of two rows a level can be rejected two times in five. With many rows a level
    the bias is slight, provided that the sums have a true likelihood's curvature.
    """
    thin = system.sums.n < _FEW_ROWS * system.layout.sizes[gone].sum()
    weak = _NONE < ratio < system.edf_by_subspace[gone].sum() + _DECISIVE
    return bool(weak and (thin or family.quasi or not family.concave))


def _ratio_test(
    ratios: _Ratios, gone: np.ndarray, family: Family, sums_about: SumsAbout | None
) -> tuple[float, float]:
    """With `sums_about`, a doubtful ratio is found again, without its term in the fit."""
    ratio, system, chance = ratios.without(gone), ratios.system, _CHANCE_POSITIVE
    if sums_about and _is_doubtful(ratio, system, gone, family):
        ratio = ratios.at_null(gone, sums_about).without(gone)
        if gone[len(system.layout.widths) :].any():  # Skewed residuals call for more caution.
            chance = _CHANCE_OF_MANY
    if ratio <= _NONE:
        return 0.0, 1.0
    count = int(gone.sum())
    positive = np.arange(1, count + 1)  # how many of its variances are above zero
    chances = chance**positive * (1 - chance) ** (count - positive)
    return ratio, float(special.comb(count, positive) * chances @ special.chdtrc(positive, ratio))


def residual_df(family: Family, n: int, edf: float) -> float | None:
    """For t and F tests, where a dispersion was estimated."""
    return max(n - edf, 1.0) if family.parameters else None


def _wald(posterior: Posterior, term: str, left: float | None) -> tuple[float, float]:
    """`left` is the `residual_df`."""
    basis, uncertainty = posterior.basis, posterior.uncertainty
    blocks = [block for block in basis.blocks if block.term == term]
    prior = np.repeat(
        [uncertainty.prior[b.label] if b.penalised else np.inf for b in blocks],
        [b.width for b in blocks],
    )
    columns, prior = basis.indices(lambda block: block.term == term)[prior > 0], prior[prior > 0]
    covariance = uncertainty.covariance[np.ix_(columns, columns)]
    spread = np.sqrt(np.diag(covariance))
    if not (spread > 0).all():  # the fit leaves no noise at all
        return (math.inf, 0.0) if posterior.mean[columns].any() else (0.0, 1.0)
    correlation, z = covariance / spread / spread[:, None], posterior.mean[columns] / spread
    try:
        statistic = z @ linalg.cho_solve(linalg.cho_factor(correlation), z)
    except np.linalg.LinAlgError:
        statistic = z @ linalg.pinvh(correlation) @ z
    # I − F is the covariance over the prior's, so that tr(2F − F²) = p − ‖I − F‖².
    df = len(columns) - ((covariance / np.sqrt(prior) / np.sqrt(prior)[:, None]) ** 2).sum()
    if left is None:
        return statistic, special.chdtrc(df, statistic)
    return statistic, special.fdtrc(df, left, statistic / df)


def edf_by_term(formula: Formula, basis: Basis, edf: np.ndarray) -> pd.Series:
    """From the `edf` of the subspaces. The intercept comes first, if there is one."""
    labels = [block.term for block in basis.blocks if not block.all_pieces]
    shares = dict.fromkeys([*labels, *map(term_label, formula.terms)], 0.0)
    for block in basis.blocks:
        shares[block.term] += 0 if block.penalised else block.width
    for each, share in zip(basis.penalised_blocks, edf, strict=True):
        shares[each.term] += share
    return pd.Series(shares, name="edf", dtype=float)


def anova_table(
    formula: Formula,
    posterior: Posterior,
    edf: np.ndarray,
    n: int,
    system: Solver | None,
    sums_about: SumsAbout | None = None,
) -> pd.DataFrame:
    """Without the `system`, the wholly penalised terms get NaN."""
    basis, family = posterior.basis, posterior.family
    shares = edf_by_term(formula, basis, edf)
    ratios = system and _Ratios(system, *comparable(system, family))
    rows = {}
    for term in map(term_label, formula.terms):
        tests = []
        if any(block.term == term and not block.penalised for block in basis.blocks):
            tests.append(_wald(posterior, term, residual_df(family, n, shares.sum())))
            needs_ratio = any(block.term == term for block in basis.sparse_blocks)
        else:
            needs_ratio = any(block.term == term for block in basis.penalised_blocks)
        if needs_ratio:
            gone = np.array([block.term == term for block in basis.penalised_blocks])
            test = _ratio_test(ratios, gone, family, sums_about) if ratios else (math.nan, math.nan)
            tests.append(test)
        # A term with both kinds of part takes Bonferroni's bound. One with no columns is zero.
        statistic, p_value = min(tests[::-1], key=lambda each: each[1], default=(0.0, 1.0))
        rows[term] = shares[term], statistic, np.minimum(p_value * max(len(tests), 1), 1)
    columns = ["edf", "statistic", "p_value"]
    return pd.DataFrame(list(rows.values()), index=list(rows), columns=columns, dtype=float)
