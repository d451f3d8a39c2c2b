"""The attributes of `Model`: what a fit found."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from scalespline._errors import ScalesplineError, ScalesplineWarning
from scalespline._estimate.smoothing.rule import detailed_terms
from scalespline._fitted.fitted import Fitted
from scalespline._fitted.model_choice import ModelChoice
from scalespline._fitted.term_tests import edf_by_term
from scalespline._formula.formula import term_label

_NOT_STORED = "This model was saved in format 1, which does not hold {}. Fit it again."


class Attributes:
    _fitted: Fitted

    @property
    def formula(self) -> str:
        """The formula, as it was given."""
        return self._fitted.encoder.text

    @property
    def family(self) -> str:
        """The name of the response's distribution."""
        return self._fitted.family_name

    @property
    def engine(self) -> str:
        """The engine that made the sums: "exact" or "lattice"."""
        return self._fitted.engine

    @property
    def n(self) -> int:
        """The number of rows that were used."""
        return self._fitted.report.n

    @property
    def dropped(self) -> int:
        """The number of rows left out for a missing or infinite value, or for having no weight."""
        return self._fitted.report.dropped

    @property
    def edf(self) -> float:
        """The effective degrees of freedom: the trace of the smoother."""
        return self._fitted.edf

    @property
    def sigma(self) -> float:
        """The noise's standard deviation at weight 1, beyond any known errors.

        For the lognormal it is that of the logarithm, and for the other families it is 1.
        """
        return self._fitted.sigma

    @property
    def dispersion(self) -> float | None:
        """The `theta`, `shape`, `precision` or `dispersion` of `family_parameters`; else None."""
        return self._fitted.family.dispersion

    @property
    def dispersion_coefficients(self) -> pd.DataFrame:
        """`estimate` and `se` of the parametric terms in the formula for the log dispersion."""
        noise = self._fitted.noise
        if not self._fitted.encoder.measurement.varies or noise is None or noise.table is None:
            raise ScalesplineError('This model has no formula such as dispersion="~ depth".')
        return noise.table.copy()

    @property
    def family_parameters(self) -> pd.Series:
        """The distribution's own parameters by name, such as the Tweedie's `power`."""
        return pd.Series(self._fitted.family_parameters, dtype=float)

    @property
    def warnings(self) -> list[ScalesplineWarning]:
        """The fit's warnings, each with its `code`, `term` and `remedy`."""
        return [each.as_warning() for each in self._fitted.report.warnings]

    @property
    def score(self) -> float:
        """The criterion's value: GCV itself, or the negative REML or ML log-likelihood."""
        return self._fitted.report.score

    @property
    def log_likelihood(self) -> float:
        """The marginal log-likelihood under ML, and otherwise the restricted one."""
        return self._fitted.report.log_likelihood

    @property
    def converged(self) -> bool:
        """Whether every iteration of the fit met its tolerance."""
        return self._fitted.report.converged

    @property
    def smoothing(self) -> pd.Series:
        """λ by subspace label, for (1/n)·RSS + Σ λ·J in the data's own units.

        A smooth that ``detail=True`` made a field is listed by level, and again as its fine level.
        """
        values = self._fitted.subspaces["smoothing"].copy()
        for term in () if self._fitted.parts else detailed_terms(self._fitted.basis):
            values[term] = values.get(f"{term}[fine]", values[f"{term}[coarse]"])
        return values

    @property
    def coefficients(self) -> pd.DataFrame:
        """`estimate` and `se` of the intercept and the parametric terms."""
        return self._fitted.coefficients.copy()

    @property
    def covariance_parameters(self) -> pd.DataFrame:
        """`variance`, `range` and `nu` by term label; NaN where one does not apply.

        A `field` has a row for each level, with its `anisotropy` and `angle`. An `ar1` has its
        `correlation`.
        """
        return self._fitted.covariance_parameters.copy()

    @property
    def search(self) -> xr.Dataset:
        """The grid's `score`, `edf` and `smoothing`; and `newton_score` and `newton_smoothing`.

        Newton's steps begin at the point of the grid that they refine, if there is one.
        """
        self._fitted.require_one_part("a search")
        return self._fitted.report.search.copy(deep=True)

    @property
    def cross_validation(self) -> pd.DataFrame | None:
        """`n`, `rmse`, `crps` and `coverage` by fold and for "all", if `fit` was given `folds`.

        Families other than the Gaussian add the mean `deviance`.
        """
        table = self._fitted.report.cross_validation
        return None if table is None else table.copy()

    @property
    def posterior(self) -> xr.Dataset | None:
        """Draws by `chain` and `draw`, as ArviZ reads them, if the method was "mcmc"."""
        self._fitted.require_one_part("draws of parameters")
        draws = self._fitted.report.posterior_draws
        return None if draws is None else draws.copy(deep=True)

    @property
    def parameters(self) -> pd.DataFrame | None:
        """The parameters' uncertainty and Monte Carlo checks, from "mcml", "mcmc" or "nested"."""
        table = self._fitted.report.parameters
        return None if table is None else table.copy()

    @property
    def knots(self) -> dict[str, np.ndarray]:
        """Each smooth's knots, by label. With ``detail=True``, its coarse level's nodes."""
        basis = self._fitted.basis
        knots = {label: each.knots.copy() for label, each in basis.splines.items()}
        return knots | {k: basis.fields[k].parts[0].mesh.centres() for k in detailed_terms(basis)}

    @property
    def coords(self) -> tuple[str, str] | None:
        """The x and y columns."""
        return self._fitted.place.coords

    @property
    def crs(self) -> Any:
        """The pyproj CRS of `coords`, or None."""
        import pyproj

        wkt = self._fitted.place.crs
        return None if wkt is None else pyproj.CRS.from_wkt(wkt)

    @property
    def extent(self) -> dict[str, tuple[float, float]]:
        """The lowest and highest value of each numeric variable. Times are days since 1970."""
        return dict(self._fitted.place.extent)

    @property
    def terms(self) -> list[str]:
        """The labels of the formula's terms."""
        return [term_label(term) for term in self._fitted.encoder.formula.terms]

    @property
    def edf_by_term(self) -> pd.Series:
        """Each term's share of `edf`, the intercept and unpenalised parts included."""
        if (fitted := self._fitted).parts:
            return pd.concat(
                edf_by_term(k.encoder.formula, k.basis, k.report.edf).add_prefix(f"{name}: ")
                for name, k in fitted.parts.items()
            )
        return edf_by_term(fitted.encoder.formula, fitted.basis, fitted.report.edf)

    @property
    def _choice(self) -> ModelChoice:
        if self._fitted.choice is None:
            raise ScalesplineError(_NOT_STORED.format("its deviance"))
        return self._fitted.choice

    @property
    def deviance(self) -> float:
        """The deviance, not divided by any dispersion. For the Gaussian it is the weighted RSS."""
        return self._choice.deviance

    @property
    def deviance_explained(self) -> float:
        """The share of the deviance of a constant and the offset that the terms remove."""
        return self._choice.deviance_explained

    @property
    def aic(self) -> float:
        """The conditional AIC, which counts the edf and the family's parameters."""
        return self._choice.aic

    @property
    def anova(self) -> pd.DataFrame:
        """`edf`, `statistic` and `p_value` by term, for the test that it is zero."""
        if self._fitted.anova["p_value"].isna().any():
            raise ScalesplineError(_NOT_STORED.format("the tests of its random terms"))
        return self._fitted.anova.copy()
