"""The fitted model as users see it."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import dask.array as da
import pandas as pd
import xarray as xr

from scalespline._cluster.blas import single_threaded_blas
from scalespline._cluster.runner import Runner
from scalespline._data.covariates import Raster
from scalespline._data.sources import open_table
from scalespline._errors import warn
from scalespline._estimate.smoothing.rule import make_rule
from scalespline._fitted.fitted import Fitted
from scalespline._fitting.refit import add_rows, solve_again
from scalespline._maps.read import open_covariates
from scalespline._model.checking import Checks
from scalespline._model.responding import Responses
from scalespline._model.writing import Writing
from scalespline._predict.containers import (
    by_row,
    covariates_for,
    model_matrix,
    on_grid,
)
from scalespline._predict.product import predictor_of
from scalespline._predict.request import Request
from scalespline._predict.totals.integrate import integrate
from scalespline._reports.summary import Summary, summarise
from scalespline._store.models import save_document
from scalespline._store.schema import Document, describe

Smoothing = float | Sequence[float] | Mapping[str, float]


class Model(Checks, Responses, Writing):
    """A fitted model, made by `fit` or `load`. It never changes."""

    __module__ = "scalespline"

    def __init__(self, fitted: Fitted) -> None:
        self._fitted = fitted

    def __repr__(self) -> str:
        return (
            f"<scalespline.Model {self.formula!r}: {self.family}, n={self.n:,}, edf={self.edf:.1f}>"
        )

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()

    @property
    def parts(self) -> dict[str, "Model"]:
        """For a delta family, the models "presence" and "amount". Other families have none."""
        return {name: Model(each) for name, each in self._fitted.parts.items()}

    def summary(self) -> Summary:
        """The fit's figures and warnings: text that a notebook shows as tables."""
        return summarise(self._fitted)

    def predict(
        self,
        data: Any,
        *,
        se: bool = False,
        interval: str | None = None,
        level: float = 0.95,
        terms: str | Sequence[str] | None = None,
        scale: str = "response",
        exceed: float | None = None,
        draws: int | None = None,
        seed: int = 0,
        max_se: float | None = None,
        max_distance: float | None = None,
        derivative: str | None = None,
        exclude: str | Sequence[str] | None = None,
        covariates: Mapping[str, Any] | None = None,
        read_options: Mapping[str, Any] | None = None,
        storage_options: Mapping[str, Any] | None = None,
    ) -> Any:
        """Predict at new rows, or on a grid.

        Parameters
        ----------
        data : DataFrame, dask DataFrame, Dataset, mapping of arrays, or path
            A row with a missing input gets NaN. Without the column of an ``re()`` term, or at a
            level that the fit did not see, its effect is 0 with the population's variance.
        se : bool
            Add `se`, the Bayesian standard error.
        interval : str, optional
            Add `lower` and `upper`: "confidence" for the mean, or "prediction" for a new reading.
        level : float
            The interval's probability.
        terms : str or list of str, optional
            Predict only this component, or the sum of these, on the link scale. Besides terms'
            labels there are subspaces' labels, "Intercept" and "offset".
        scale : {"response", "link"}
            Predict the mean, or the linear predictor.
        exceed : float, optional
            Add `exceedance`, the probability that the mean is above this value.
        draws : int, optional
            Add this many joint posterior draws.
        seed : int
            Seeds the draws.
        max_se : float, optional
            Give NaN where the standard error is greater than this.
        max_distance : float, optional
            Give NaN farther than this from the data. Under a geographic CRS it is in metres.
        derivative : str, optional
            Predict the slope along this column, with the others held fixed. It is per metre for
            a longitude or latitude under a geographic CRS, and per day for a time.
        exclude : str or list of str, optional
            Leave these terms, and their variance, out of the prediction. For the offsets between
            survey lines, that is ``"re(line)"``.
        covariates : mapping, optional
            As in `fit`, sampled at the positions of `data`.
        read_options, storage_options : mapping, optional
            For a path, as in `fit`.

        Returns
        -------
        DataFrame, dask DataFrame or Dataset
            With `estimate` and what else was asked for, in the order and with the index of `data`.
            It is lazy for dask input and for a Dataset.

        Examples
        --------
        >>> import scalespline as ss
        >>> model = ss.fit("z ~ tps(x, y, k=40)", ss.simulate(200, range=0.5))
        >>> sites = {"x": [0.2, 0.7], "y": [0.5, 0.5]}
        >>> model.predict(sites, se=True, interval="prediction").round(1)
           estimate   se  lower  upper
        0       0.3  0.1   -0.7    1.4
        1       1.0  0.1   -0.1    2.0
        """
        masks = max_se, max_distance
        request = Request(
            se, interval, level, terms, scale, exceed, draws, seed, *masks, derivative, exclude
        )
        rasters = open_covariates(covariates, storage_options)
        if isinstance(data, xr.Dataset):
            return on_grid(self._surface(request, data, rasters), data)
        opening = {"read_options": read_options, "storage_options": storage_options}
        return by_row(partial(self._predictor, request, rasters), self._common.place, data, opening)

    def _predictor(
        self, request: Request, rasters: Mapping[str, Raster], columns: list[str]
    ) -> Any:
        """For the rows of a table that has these columns."""
        sampled = covariates_for(self._fitted, rasters)
        return predictor_of(self._fitted, request, columns, covariates=sampled)

    def integrate(
        self,
        grid: Any,
        *,
        by: Any = None,
        area: Any = None,
        average: bool = False,
        level: float = 0.95,
        read_options: Mapping[str, Any] | None = None,
        storage_options: Mapping[str, Any] | None = None,
        client: Any = None,
        progress: bool | None = None,
    ) -> pd.DataFrame:
        """The sum of area × mean over a grid's cells or a table's rows, by zone.

        Parameters
        ----------
        grid : Dataset, DataFrame, dask DataFrame, mapping of arrays, or path of a table
            It covers the formula's columns. Cells with a missing input are left out.
        by : str, polygons, or a list of them, optional
            A variable or coordinate whose values are the zones; a cell where it is missing is in
            none. Polygons are a GeoDataFrame, whose index names them, or a mapping from names to
            shapely polygons. They hold the cells whose centres they cover.
        area : float or str, optional
            Each cell's weight, or the variable that holds it. By default it is 1 for a table, and
            a grid's own cell areas, in square metres under a geographic CRS.
        average : bool
            Divide by each zone's area.
        level : float
            The interval's probability.
        read_options, storage_options, client, progress
            As in `fit`.

        Returns
        -------
        DataFrame
            By the values of `by`: the posterior mean `estimate`, its `se`, `lower` and `upper`.
            A zone with no cells has NaN, with a warning.

        Examples
        --------
        >>> import scalespline as ss
        >>> model = ss.fit("z ~ tps(x, y, k=40)", ss.simulate(200, range=0.5))
        >>> grid = ss.grid(x=(0.05, 0.95, 0.1), y=(0.05, 0.95, 0.1))
        >>> grid["east"] = grid.x > 0.5
        >>> averages = model.integrate(grid, by="east", average=True)
        >>> averages[["estimate", "lower", "upper"]].round(1)
               estimate  lower  upper
        east
        False       0.7    0.6    0.8
        True        0.9    0.8    1.0
        """
        opening = {"read_options": read_options, "storage_options": storage_options}
        runner = Runner(client, progress)
        return integrate(self._fitted, grid, by, area, average, level, opening, runner)

    def basis(self, data: Any) -> da.Array:
        """The n × p model matrix, as a lazy chunked dask array.

        Parameters
        ----------
        data
            Anything that `fit` accepts.

        Returns
        -------
        dask.array.Array
            The unpenalised columns, then each subspace's whitened ones, whose penalty is the sum
            of their squared coefficients. The columns of sparse terms come last, as they are.
        """
        return model_matrix(self._fitted, data)

    def refit(
        self,
        *,
        criterion: str | None = None,
        alpha: float | None = None,
        smoothing: Smoothing | None = None,
        start: Smoothing | None = None,
        client: Any = None,
    ) -> "Model":
        """Solve a Gaussian model again from its kept sums, without reading the data.

        Knots and kernel parameters stay as they are.

        Parameters
        ----------
        criterion, alpha
            Default: this model's.
        smoothing, start, client
            As in `fit`.

        Returns
        -------
        Model
            A new model. This one is unchanged.

        Examples
        --------
        >>> import scalespline as ss
        >>> model = ss.fit("z ~ tps(x, y, k=40)", ss.simulate(200, range=0.5))
        >>> model.refit(smoothing=100 * model.smoothing).edf < model.edf
        True
        """
        fitted, old = self._fitted, self._fitted.rule
        criterion = (criterion or old.criterion).lower()
        alpha = old.alpha if alpha is None else alpha
        rule = make_rule(fitted.encoder.formula, fitted.basis, criterion, alpha, smoothing, start)
        with single_threaded_blas():
            return announced(solve_again(fitted, rule, Runner(client)))

    def update(
        self,
        data: Any,
        *,
        read_options: Mapping[str, Any] | None = None,
        storage_options: Mapping[str, Any] | None = None,
        client: Any = None,
        progress: bool | None = None,
    ) -> "Model":
        """A Gaussian model of the old rows and these new ones, reading only the new.

        Knots, levels and kernel parameters stay; the smoothing is chosen again.

        Parameters
        ----------
        data, read_options, storage_options, client, progress
            As in `fit`.

        Returns
        -------
        Model
            A new model. This one is unchanged.

        Examples
        --------
        >>> import scalespline as ss
        >>> model = ss.fit("z ~ tps(x, y, k=40)", ss.simulate(200, range=0.5))
        >>> model.update({"x": [0.3], "y": [0.6], "z": [0.1]}).n
        201
        """
        table = open_table(data, storage_options=storage_options, read_options=read_options)
        with single_threaded_blas():
            return announced(add_rows(self._fitted, table, Runner(client, progress)))

    def save(
        self,
        store: Any,
        *,
        overwrite: bool = False,
        storage_options: Mapping[str, Any] | None = None,
    ) -> None:
        """Write the model as a versioned zarr store that holds no code.

        Parameters
        ----------
        store : path or URL
        overwrite : bool
            Replace a model that scalespline wrote. The old one stays whole if this fails.
        storage_options : mapping, optional
            Passed to fsspec.
        """
        detail = self._common.detail
        save_document(self._document(), self.formula, store, overwrite, storage_options, detail)

    def _document(self) -> Document:
        return describe(self._fitted)


def announced(fitted: Fitted) -> Model:
    """The model, after a warning for each of those that it keeps."""
    for notice in fitted.report.warnings:
        warn(notice)
    return Model(fitted)
