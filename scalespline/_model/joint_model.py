"""A model of several responses as users see it."""

from collections.abc import Mapping
from typing import Any

import pandas as pd
import xarray as xr

from scalespline._data.covariates import Raster
from scalespline._errors import Notice, ScalesplineError, ScalesplineWarning, warn
from scalespline._fitted.fitted import Fitted
from scalespline._fitted.joint_fit import JointFit
from scalespline._formula.formula import find_label
from scalespline._model.model import Model
from scalespline._predict.containers import covariates_for
from scalespline._predict.imputation import impute
from scalespline._predict.request import Request
from scalespline._predict.side_by_side import SideBySide, check_shared
from scalespline._reports.joint_summary import JointSummary, stacked
from scalespline._reports.summary import Summary
from scalespline._store.joint_schema import describe_joint
from scalespline._store.schema import Document


def _shared(name: str) -> Any:
    """An attribute that is the same on every response's side."""
    own = getattr(Model, name)
    return property(lambda self: getattr(Model(self._joint.first), name), doc=own.__doc__)


class JointModel(Model):
    """It has what concerns all the responses, and refers the rest to `response`."""

    def __init__(self, joint: JointFit) -> None:
        self._joint = joint

    @classmethod
    def announced(cls, joint: JointFit) -> "JointModel":
        for notice in joint.warnings:
            warn(notice)
        return cls(joint)

    @property
    def _fitted(self) -> Any:  # type: ignore[override]
        raise self._needs_one_response()

    def _needs_one_response(self) -> ScalesplineError:
        return ScalesplineError(
            f"That is for one response, and this model has {', '.join(self.responses)}. Take one, "
            f"as in model.response({self.responses[0]!r}), or give --response on the command line."
        )

    @property
    def _common(self) -> Fitted:
        return self._joint.first

    @property
    def _notes(self) -> tuple[Notice, ...]:
        return self._joint.notes

    family, engine, terms, knots = map(_shared, ("family", "engine", "terms", "knots"))
    coords, crs, extent, parts = map(_shared, ("coords", "crs", "extent", "parts"))
    score, log_likelihood, converged = map(_shared, ("score", "log_likelihood", "converged"))
    cross_validation, posterior = map(_shared, ("cross_validation", "posterior"))

    @property
    def formula(self) -> str:
        return self._joint.encoder.text

    @property
    def n(self) -> int:
        return self._joint.n

    @property
    def dropped(self) -> int:
        return self._joint.dropped

    @property
    def edf(self) -> float:
        return sum(side.edf for side in self._joint.sides.values())

    @property
    def sigma(self) -> Any:
        return pd.Series({name: side.sigma for name, side in self._joint.sides.items()})

    @property
    def coefficients(self) -> pd.DataFrame:
        return stacked(self._joint, "coefficients")

    @property
    def covariance_parameters(self) -> pd.DataFrame:
        return stacked(self._joint, "covariance_parameters")

    @property
    def warnings(self) -> list[ScalesplineWarning]:
        return [each.as_warning() for each in self._joint.warnings]

    @property
    def responses(self) -> list[str]:
        return list(self._joint.sides)

    @property
    def correlations(self) -> dict[str, pd.DataFrame]:
        return self._joint.correlations

    def response(self, name: str) -> Model:
        return Model(self._joint.sides[find_label(name, self.responses, "response")])

    def _imputed(self, data: Any, opening: Mapping[str, Any], rasters: Mapping[str, Raster]) -> Any:
        return impute(self._joint, data, opening, covariates_for(self._joint.first, rasters))

    def summary(self) -> Summary:
        return JointSummary.of(self._joint)

    def plot(self, data: Any = None, *, kind: str = "correlations", **options: Any) -> Any:
        from scalespline._plot.correlations import plot_correlations

        if kind == "correlations" and (data is None or (isinstance(data, str) and data == kind)):
            return plot_correlations(self.formula, self.correlations)
        raise self._needs_one_response()

    def _surface(self, request: Request, grid: xr.Dataset, rasters: Mapping[str, Raster]) -> Any:
        check_shared(request)
        sides = {k: self.response(k)._surface(request, grid, rasters) for k in self.responses}
        return SideBySide(self.formula, sides)

    def _predictor(
        self, request: Request, rasters: Mapping[str, Raster], columns: list[str]
    ) -> Any:
        check_shared(request)
        sides = {k: self.response(k)._predictor(request, rasters, columns) for k in self.responses}
        return SideBySide(self.formula, sides)

    def _document(self) -> Document:
        return describe_joint(self._joint)
