"""What a term is worth, from a fit's kept sums alone."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy import linalg

from scalespline._cluster.runner import Runner
from scalespline._errors import ScalesplineError
from scalespline._estimate.smoothing.criteria import Criterion, floored
from scalespline._estimate.smoothing.newton import minimise
from scalespline._estimate.smoothing.problem import Problem
from scalespline._estimate.smoothing.rule import resources_of
from scalespline._estimate.smoothing.search import search
from scalespline._fitted.fitted import Fitted
from scalespline._fitted.term_tests import comparable
from scalespline._fitting.refit import kept_sums
from scalespline._formula.formula import term_label
from scalespline._passes.sums import Sums
from scalespline._passes.tiled_sums import TiledSums
from scalespline._solvers.layout import layout_of
from scalespline._solvers.solver_kinds import solved

_DENSE_LEVELS = 4000


def _lowest(
    fitted: Fitted, sums: Sums, criterion: Criterion, without: str | None, runner: Runner
) -> float:
    """The criterion's minimum without a subspace, or a term with its unpenalised columns."""
    basis, table = fitted.basis, fitted.subspaces.loc[fitted.basis.subspaces]
    columns = basis.indices(lambda block: block.penalised or block.term != without)
    constant = basis.constant
    if basis.has_constant and constant.start not in columns:  # an intercept takes a factor's place
        merging = np.eye(basis.width)
        merging[constant, constant.start] = 1
        sums, columns = sums.mapped(merging), np.union1d(columns, [constant.start])
    layout = replace(layout_of(basis), null=basis.null_width - basis.width + len(columns))
    gone = (table.index == without) | (table["term"] == without).to_numpy()
    pinned = np.where(gone, np.inf, np.nan)
    problem = Problem(sums.of_columns(columns), layout, criterion, pinned, resources_of(runner))
    rho = np.log(sums.n * table["smoothing"].to_numpy() / problem.strengths)
    if isinstance(problem.sums, TiledSums):
        if not gone[
            -1
        ]:  # A search on a sample would move the criterion by more than many terms do.
            return criterion.value(problem.system(rho))
        layout, rho = replace(layout, sparse=layout.sparse[:-1]), rho[:-1]
        problem = replace(problem, sums=problem.sums.outline, layout=layout, pinned=pinned[:-1])
    own = minimise(problem, rho)
    return min(own.value, search(problem, runner)[0][0].value) if problem.free.any() else own.value


def drop_terms(fitted: Fitted, runner: Runner) -> pd.DataFrame:
    terms = [term_label(term) for term in fitted.encoder.formula.terms]
    labels = list(dict.fromkeys([*terms, *fitted.subspaces.index]))
    if fitted.sums is None:
        how = "Fit the response alone" if fitted.is_side else 'Fit it again, with method="auto"'
        raise ScalesplineError(
            f"drop_terms works from a fit's kept sums, and this model has none. {how}."
        )
    sums, scale, changes = fitted.sums, fitted.rule.scale, {}
    if not fitted.family.quadratic:
        system = solved(sums, layout_of(fitted.basis), fitted.report.penalties)
        sums, scale = comparable(system, fitted.family)
    for criterion in (Criterion("gcv", fitted.rule.alpha), Criterion("ml", scale=scale)):
        full, *dropped = (
            _lowest(fitted, sums, criterion, each, runner) for each in (None, *labels)
        )
        changes[criterion.name] = np.array(dropped) - full
    ratio = np.exp(-changes["gcv"] / fitted.report.n)
    return pd.DataFrame(
        {"v": ratio, "likelihood_ratio": np.maximum(changes["ml"], 0)}, index=labels
    )


@dataclass(frozen=True)
class NullTest:
    """What `Model.test_parametric` finds: the `statistic`, and its Monte Carlo `p_value`."""

    statistic: float
    p_value: float


def parametric_null_test(fitted: Fitted, simulations: int, seed: int) -> NullTest:
    """The restricted likelihood ratio along one λ path, whose θ does not depend on the response.

    In the eigenbasis of the projected kernel, the null response is white noise: p coordinates
    and a χ² remainder. So a simulation needs no rows.
    """
    sums, layout = kept_sums(fitted, "test_parametric"), layout_of(fitted.basis)
    if not layout.count or fitted.basis.sparse_width > _DENSE_LEVELS or simulations < 1:
        raise ScalesplineError(
            "test_parametric needs a penalised term, at least one simulation, and no more than "
            f"{_DENSE_LEVELS:,} levels in re() and other sparse terms."
        )
    null, unit = layout.null, layout.strengths(sums) ** -0.5
    # The sparse columns are whitened, so that every penalty is a sum of squares.
    roots = [linalg.cholesky(each.precision.toarray()) for each in layout.sparse]
    whitening = linalg.block_diag(np.zeros((0, 0)), *map(linalg.inv, roots))
    cross, own = whitening.T @ sums.sparse_cross, whitening.T @ (sums.sparse_gram @ whitening)
    gram = np.block([[sums.gram, cross.T], [cross, own]])
    moment = np.r_[sums.moment, sums.sparse_moment @ whitening]
    scale = np.repeat(unit, layout.sizes)
    solved = np.linalg.solve(
        gram[:null, :null], np.column_stack([gram[:null, null:], moment[:null]])
    )
    projected = np.column_stack([gram[null:, null:], moment[null:]]) - gram[null:, :null] @ solved
    total = floored(sums.square - moment[:null] @ solved[:, -1], sums)
    e, vectors = np.linalg.eigh(projected[:, :-1] * scale * scale[:, None])
    degrees = sums.n - null
    keep = np.flatnonzero(e > 1e-10 * e[-1])[-degrees:]
    e, squares = e[keep], ((scale * projected[:, -1]) @ vectors[:, keep]) ** 2 / e[keep]
    mu = np.geomspace(1e-5 * e[0], 100 * e[-1], 120)[:, None]

    def ratio(coordinates: np.ndarray, sum_of_squares: np.ndarray) -> np.ndarray:
        explained = np.minimum((e / (e + mu)) @ coordinates / sum_of_squares, 1 - 1e-15)
        path = -degrees * np.log1p(-explained) - np.log1p(e / mu).sum(axis=1, keepdims=True)
        return np.maximum(path.max(axis=0), 0)

    generator = np.random.default_rng(seed)
    noise = generator.standard_normal((len(e), simulations)) ** 2
    simulated = ratio(
        noise, noise.sum(axis=0) + generator.gamma((degrees - len(e)) / 2, 2, simulations)
    )
    observed = float(ratio(squares[:, None], total)[0])
    return NullTest(observed, float((1 + np.sum(simulated >= observed)) / (1 + simulations)))
