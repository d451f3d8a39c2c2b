"""scikit-learn estimators. They need the extra `sklearn`."""

from typing import Any, Self

import numpy as np
import pandas as pd

import scalespline as ss
from scalespline._errors import Notice, ScalesplineError, import_extra, warn

import_extra("sklearn", "sklearn", "scalespline.sklearn")

from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin  # noqa: E402
from sklearn.utils.multiclass import check_classification_targets  # noqa: E402
from sklearn.utils.validation import check_is_fitted, validate_data  # noqa: E402

__all__ = ["SplineClassifier", "SplineRegressor"]

_TARGET = "target of the estimator"
_WEIGHT = "sample weight of the estimator"
_ROWS_PER_SMOOTH = 20


def _default_formula(features: pd.DataFrame, k: int) -> str:
    """Additive: a smooth of each feature that the rows can carry, a line for the others."""
    values, n = features.to_numpy(), len(features)
    distinct = len(features.drop_duplicates())
    # With more features than distinct rows, repeats would let the lines pass through every row.
    most = (distinct if values.shape[1] > distinct else n) / 2
    kept, terms = np.full((n, 1), n**-0.5), []
    for name, column in zip(features.columns, (values - values.mean(axis=0)).T, strict=True):
        new = column - kept @ (kept.T @ column)
        if kept.shape[1] >= most or np.linalg.norm(new) <= 1e-4 * np.linalg.norm(column):
            cause = f"{name} is left out: it is constant or collinear, or the rows are too few."
            warn(Notice("feature_left_out", cause, "Drop that feature, or give a formula."))
            continue
        kept = np.column_stack([kept, new / np.linalg.norm(new)])
        smooth = len(np.unique(column)) > 4 and n >= _ROWS_PER_SMOOTH * values.shape[1]
        terms.append(f"tps(`{name}`, k={k})" if smooth else f"`{name}`")
    return " + ".join(terms) or "1"


def _weighted(rows: tuple[Any, Any], sample_weight: Any) -> tuple[Any, Any, Any]:
    """The features, targets and weights of the rows whose weight is not zero."""
    features, y = rows
    if sample_weight is None:
        return features, y, None
    weights = np.asarray(sample_weight, float)
    weights = np.full(len(y), weights) if weights.ndim == 0 else weights
    if weights.shape != (len(y),):
        raise ScalesplineError(f"sample_weight has the shape {weights.shape}, for {len(y)} rows.")
    if not (np.isfinite(weights).all() and weights.min() >= 0 and weights.any()):
        raise ScalesplineError("Sample weights must be finite, not negative, and not all zero.")
    return features[weights > 0], y[weights > 0], weights[weights > 0]


class _SplineEstimator(BaseEstimator):
    formula: str | None
    k: int
    criterion: str | None
    smoothing: Any
    objects: dict[str, Any] | None
    options: dict[str, Any] | None

    def _features(self, X: Any, y: Any = "no_validation", **checks: Any) -> Any:
        """X as a frame, with y if that is given. A formula may use a frame's text columns."""
        fitting = not isinstance(y, str)
        as_is = self.formula is not None and isinstance(X, pd.DataFrame)
        if as_is:
            checks |= {"dtype": None, "ensure_all_finite": False}
        checked = validate_data(
            self,
            X.isna() if as_is else X,
            y,
            reset=fitting,
            **{"dtype": np.float64, "ensure_min_samples": 1 + 2 * fitting} | checks,
        )
        names = getattr(self, "feature_names_in_", [f"x{i}" for i in range(self.n_features_in_)])
        frame = X if as_is else pd.DataFrame(checked[0] if fitting else checked)
        frame = frame.set_axis(list(names), axis=1)
        return (frame, checked[1]) if fitting else frame

    def _fit(
        self, features: pd.DataFrame, target: np.ndarray, weights: Any, **options: Any
    ) -> ss.Model:
        terms = self.formula or _default_formula(features, self.k)
        if "~" in terms:
            raise ScalesplineError('formula is the right-hand side alone, such as "tps(x0, x1)".')
        options |= {"criterion": self.criterion, "smoothing": self.smoothing, "progress": False}
        options["objects"] = self.objects
        data = features.assign(**{_TARGET: target})
        if weights is not None:
            if (self.options or {}).get("weights"):
                raise ScalesplineError('Give sample_weight or options={"weights": ...}, not both.')
            data[_WEIGHT], options["weights"] = weights, _WEIGHT
        return ss.fit(f"`{_TARGET}` ~ {terms}", data, **options | (self.options or {}))


class SplineRegressor(RegressorMixin, _SplineEstimator):
    """A spline model as a scikit-learn regressor.

    Parameters
    ----------
    formula : str, optional
        The terms, over a frame's columns or an array's x0, x1, ... Default: an additive model.
    k : int
        The rank of each smooth of the default model.
    family, criterion, smoothing, objects
        As in `scalespline.fit`.
    options : dict, optional
        Any other arguments of `scalespline.fit`.

    Attributes
    ----------
    model_ : scalespline.Model
    """

    def __init__(
        self,
        formula: str | None = None,
        *,
        k: int = 10,
        family: str = "gaussian",
        criterion: str | None = "reml",
        smoothing: Any = None,
        objects: dict[str, Any] | None = None,
        options: dict[str, Any] | None = None,
    ) -> None:
        self.formula, self.k, self.family = formula, k, family
        self.criterion, self.smoothing = criterion, smoothing
        self.objects, self.options = objects, options

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Fit to the features X and the responses y. Weights are those of `scalespline.fit`."""
        rows = _weighted(self._features(X, y, y_numeric=True), sample_weight)
        self.model_ = self._fit(*rows, family=self.family)
        return self

    def predict(self, X: Any, return_std: bool = False) -> Any:
        """The estimates and, with `return_std`, their standard errors."""
        check_is_fitted(self)
        result = self.model_.predict(self._features(X), se=return_std)
        estimate = result["estimate"].to_numpy(copy=True)  # pandas' own array is read-only
        return (estimate, result["se"].to_numpy(copy=True)) if return_std else estimate


class SplineClassifier(ClassifierMixin, _SplineEstimator):
    """A logistic spline model as a scikit-learn classifier; each class against the rest.

    Parameters
    ----------
    formula, k, criterion, smoothing, objects, options
        As in `SplineRegressor`.

    Attributes
    ----------
    classes_ : ndarray
    models_ : list of scalespline.Model
        One for two classes, else one for each.
    """

    def __init__(
        self,
        formula: str | None = None,
        *,
        k: int = 10,
        criterion: str | None = "reml",
        smoothing: Any = None,
        objects: dict[str, Any] | None = None,
        options: dict[str, Any] | None = None,
    ) -> None:
        self.formula, self.k = formula, k
        self.criterion, self.smoothing = criterion, smoothing
        self.objects, self.options = objects, options

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Fit to the features X and the labels y. A row counts as often as its weight says."""
        features, y, weights = _weighted(self._features(X, y), sample_weight)
        check_classification_targets(y)
        self.classes_ = np.unique(y)
        if len(self.classes_) < 2:
            raise ScalesplineError("A classifier needs two classes, and y has one class.")
        modelled = self.classes_[1:] if len(self.classes_) == 2 else self.classes_
        self.models_ = [
            self._fit(features, y == each, weights, family="binomial") for each in modelled
        ]
        return self

    def decision_function(self, X: Any) -> np.ndarray:
        """The log odds of the second class, or of each class against the rest."""
        check_is_fitted(self)
        features = self._features(X)
        odds = np.column_stack(
            [m.predict(features, scale="link")["estimate"] for m in self.models_]
        )
        if np.isnan(odds).any():
            raise ScalesplineError("X has missing values, for which there is no class.")
        return odds[:, 0] if len(self.models_) == 1 else odds

    def predict_proba(self, X: Any) -> np.ndarray:
        """Each class's probability."""
        odds = self.decision_function(X)
        logs = -np.logaddexp(0, -(np.column_stack([-odds, odds]) if odds.ndim == 1 else odds))
        shares = np.exp(logs - logs.max(axis=1, keepdims=True))
        return shares / shares.sum(axis=1, keepdims=True)

    def predict(self, X: Any) -> np.ndarray:
        """The most probable class."""
        odds = self.decision_function(X)
        return self.classes_[(odds > 0).astype(int) if odds.ndim == 1 else odds.argmax(axis=1)]
