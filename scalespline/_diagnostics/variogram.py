"""The empirical variogram of residuals, beside the fitted one: Huang (2018), (2.5)."""

import numpy as np
import pandas as pd
from scipy.spatial.distance import pdist

from scalespline._diagnostics.residuals import Residuals
from scalespline._errors import ScalesplineError
from scalespline._kernels.stationary import Stationary, matern
from scalespline._passes.rows import Rows
from scalespline._passes.sampling import hash_points
from scalespline._posterior.fitted import Fitted
from scalespline._predict.predictor import Predictor
from scalespline._predict.request import Request

_PAIRED_ROWS = 3000


def variogram(fitted: Fitted, sample: Rows, bins: int) -> pd.DataFrame:
    """The random field and `re()` effects stay in the residuals; a spline does not."""
    formula, basis = fitted.encoder.formula, fitted.basis
    lone = [term[0] for term in formula.terms if len(term) == 1]
    splines = [basis.spline(atom.label) for atom in lone if atom.label in fitted.place.footprints]
    if not splines:
        raise ScalesplineError("A variogram needs a smooth main effect to measure distance in.")
    spline = max(splines, key=lambda each: (each.kernel.stationary, len(each.axes)))
    detail = fitted.detail
    spline = basis.spline(detail.term) if detail else spline
    order = hash_points(
        np.vstack([spline.locate(sample.variables).T, sample.response]), 1
    ).argsort()
    rows = sample[order[:_PAIRED_ROWS]]
    misfit, variances = (
        Residuals(fitted).misfit(rows),
        fitted.covariance_parameters["variance"],
    )
    groups = [atom.label for atom in lone if atom.function == "re"]
    kept = groups + ([spline.label] if detail or spline.kernel.stationary else [])
    residual = misfit.residual
    if kept:
        part = Predictor(fitted, Request(terms=kept), ())
        residual = residual + part.linear_predictor(rows.variables, None, len(rows)).mean

    distance = pdist(
        (detail.chart if detail else spline.chart).embed(spline.locate(rows.variables))
    )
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
    elif isinstance(spline.kernel, Stationary):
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
    return binned.mean().assign(pairs=binned.size()).reset_index(drop=True)
