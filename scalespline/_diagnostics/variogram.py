"""The empirical variogram of residuals, beside the fitted one: Huang (2018), (2.5)."""

from typing import Any

import numpy as np
import pandas as pd
from scipy.spatial.distance import pdist

from scalespline._diagnostics.residuals import ResidualPredictor
from scalespline._errors import ScalesplineError
from scalespline._fitted.fitted import Fitted
from scalespline._kernels.stationary import matern
from scalespline._posterior.posterior import Posterior
from scalespline._predict.predictor import Predictor
from scalespline._predict.request import Request
from scalespline._survey.rows import Rows
from scalespline._survey.sampling import hash_points

_PAIRED_ROWS = 3000
_SOLVED_PAIRS = 100  # in each bin, for a term whose covariance takes a solve


def _sparse_semivariance(posterior: Posterior, label: str, a: np.ndarray, b: np.ndarray) -> float:
    """Half the prior variance of a sparse term's differences, on average over pairs of points."""
    total = 0.0
    for block in posterior.basis.sparse_blocks:
        if block.term == label:
            differences = block.effect_columns({label: a}) - block.effect_columns({label: b})
            solved = block.prior_solve(differences.T.toarray())
            total += posterior.uncertainty.prior[block.label] * differences.multiply(solved.T).sum()
    return total / len(a) / 2


def variogram(fitted: Fitted, sample: Rows, bins: int) -> pd.DataFrame:
    """The random field and `re()` effects stay in the residuals; a spline does not."""
    formula, basis = fitted.encoder.formula, fitted.basis
    lone = [term[0] for term in formula.terms if len(term) == 1]
    splines: list[Any] = [
        basis.marginals[atom.label] for atom in lone if atom.label in fitted.place.footprints
    ]
    if not splines:
        raise ScalesplineError("A variogram needs a smooth main effect to measure distance in.")
    spline: Any = max(splines, key=lambda each: (each.has_variance, len(each.axes)))
    detail = fitted.detail
    spline = basis.spline(detail.term) if detail else spline
    order = hash_points(
        np.vstack([spline.locate(sample.variables).T, sample.response]), 1
    ).argsort()
    rows = sample[order[:_PAIRED_ROWS]]
    misfit = ResidualPredictor(fitted).misfit(rows)
    variances = fitted.covariance_parameters["variance"]
    groups = [atom.label for atom in lone if atom.function == "re"]
    kept = groups + ([spline.label] if detail or spline.has_variance else [])
    residual = misfit.residual
    if kept:
        part = Predictor(fitted, Request(terms=kept), ())
        residual = residual + part.linear_predictor(rows.variables, None, len(rows)).mean

    points = spline.locate(rows.variables)
    distance = pdist((detail or spline).chart.embed(points))
    first, second = np.triu_indices(len(rows), 1)
    noise = misfit.scale / misfit.weights
    expected = (noise[first] + noise[second]) / 2
    for label in groups:
        codes = rows.variables[label].codes
        expected += variances[label] * (codes[first] != codes[second])
    if detail:
        expected += sum(
            s.variance * (1 - matern(distance / s.range, s.nu)) for s in detail.field.scales
        )
    elif spline.has_variance and not spline.sparse:
        expected += variances[spline.label] * (1 - spline.kernel.correlation(distance))
    pairs = pd.DataFrame(
        {
            "distance": distance,
            "empirical": (residual[first] - residual[second]) ** 2 / 2,
            "fitted": expected,
        }
    )
    reach = np.quantile(distance, 0.6)
    near = pairs[distance <= reach]
    binned = near.groupby(np.minimum(near["distance"] / (reach or 1) * bins, bins - 1).astype(int))
    table = binned.mean().assign(pairs=binned.size())
    for key, members in binned.groups.items() if spline.sparse else ():
        chosen = members[:: 1 + len(members) // _SOLVED_PAIRS]
        ends = points[first[chosen]], points[second[chosen]]
        table.loc[key, "fitted"] += _sparse_semivariance(fitted.heaviest, spline.label, *ends)
    return table.reset_index(drop=True)
