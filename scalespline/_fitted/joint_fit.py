"""Everything that a fitted model of several responses holds."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from scalespline._covariance.uncertainty import Uncertainty
from scalespline._errors import Notice
from scalespline._estimate.responses.covariances import NOISE
from scalespline._fitted.fitted import Fitted
from scalespline._formula.formula import term_label
from scalespline._survey.census import RowFilter
from scalespline._survey.encoder import Encoder


@dataclass(frozen=True)
class JointFit:
    """`sides` holds each response's marginal model, and `uncertainty` is of all their coefficients.

    `covariances` are across the responses, for each subspace and last for the noise. The fitted
    rows that lack a response are among the `incomplete`.
    """

    encoder: Encoder
    sides: dict[str, Fitted]
    uncertainty: Uncertainty
    covariances: np.ndarray
    incomplete: RowFilter
    n: int
    dropped: int
    warnings: tuple[Notice, ...]
    notes: tuple[Notice, ...]

    @property
    def first(self) -> Fitted:
        """The sides share their basis, their place and their likelihood."""
        return next(iter(self.sides.values()))

    @property
    def correlations(self) -> dict[str, pd.DataFrame]:
        terms = [*(block.term for block in self.first.basis.penalised_blocks), NOISE]
        by_term, names = dict(zip(terms, self.covariances, strict=True)), list(self.sides)
        tables = {}
        for term in filter(
            by_term.__contains__, [*map(term_label, self.encoder.formula.terms), NOISE]
        ):
            spreads = np.sqrt(np.diag(by_term[term]))
            values = by_term[term] / np.outer(spreads, spreads)
            np.fill_diagonal(values, 1)
            tables[term] = pd.DataFrame(values, names, names)
        return tables
