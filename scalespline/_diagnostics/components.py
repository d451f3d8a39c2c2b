"""The fit as a linear model in its own components: Gu and Wahba (1990), section 5."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import ndtri

from scalespline._diagnostics.residuals import ResidualPredictor
from scalespline._errors import ScalesplineError
from scalespline._fitted.fitted import Fitted
from scalespline._formula.formula import term_label
from scalespline._predict.predictor import Predictor
from scalespline._predict.request import Request
from scalespline._survey.row_source import RowSource, added
from scalespline._survey.rows import Rows


@dataclass(frozen=True)
class Diagnostics:
    """What `Model.diagnostics` finds.

    Attributes
    ----------
    table : DataFrame
        `kappa`, `cos_response`, `cos_residual` and `norm` for the terms, `residual` and `response`.
    r_squared : float
    edf : Series
        By term.
    covers_zero : Series
        By term, the share of rows where the component's 95% interval holds zero.
    """

    table: pd.DataFrame
    r_squared: float
    edf: pd.Series
    covers_zero: pd.Series


def _accumulate(
    batches: Iterable[Rows], whole: ResidualPredictor, components: list[Predictor]
) -> np.ndarray:
    """The weighted products of [1, components, residual], above a row of counts."""
    total = np.zeros((len(components) + 3, len(components) + 2))
    for rows in batches:
        misfit = whole.misfit(rows)
        parts = [each.linear_predictor(rows.variables, None, len(rows)) for each in components]
        columns = np.column_stack([np.ones(len(rows)), *(p.mean for p in parts), misfit.residual])
        total[:-1] += columns.T @ (columns * misfit.weights[:, None])
        total[-1, :-1] += [
            len(rows),
            *(np.sum(np.abs(p.mean) <= ndtri(0.975) * p.sd) for p in parts),
        ]
    return total


def diagnose(fitted: Fitted, source: RowSource, edf: pd.Series) -> Diagnostics:
    terms = [term_label(term) for term in fitted.encoder.formula.terms]
    components = [Predictor(fitted, Request(se=True, terms=term), ()) for term in terms]
    total = source.fold(_accumulate, added, "diagnosing", ResidualPredictor(fitted), components)
    counts, count = total[-1], len(terms)
    if not counts[0]:
        raise ScalesplineError("There are no usable rows.")
    centred = total[1:-1, 1:] - np.outer(total[0, 1:], total[0, 1:]) / total[0, 0]
    with_response = np.vstack([np.eye(count + 1), np.ones(count + 1)])  # z = Σ f + e
    gram = with_response @ centred @ with_response.T
    norms = np.sqrt(np.maximum(np.diag(gram), 0))
    unit = np.where(norms > 0, norms, np.inf)  # a component that is zero is orthogonal to all
    cosines = gram / unit / unit[:, None]
    among_terms = cosines[:count, :count] + np.diag(norms[:count] == 0)
    table = pd.DataFrame(
        {
            "kappa": np.r_[np.sqrt(np.diag(np.linalg.pinv(among_terms))), np.nan, np.nan],
            "cos_response": cosines[-1],
            "cos_residual": cosines[-2],
            "norm": norms,
        },
        index=[*terms, "residual", "response"],
    )
    r_squared = float(gram[:count, :count].sum() / unit[-1] ** 2)
    return Diagnostics(table, r_squared, edf[terms], pd.Series(counts[1:-1] / counts[0], terms))
