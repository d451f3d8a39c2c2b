"""The members of `Model` that concern its responses, as a model of one response has them."""

from collections.abc import Mapping
from typing import Any

import pandas as pd

from scalespline._data.covariates import Raster
from scalespline._errors import Notice, ScalesplineError
from scalespline._fitted.fitted import Fitted
from scalespline._formula.formula import find_label
from scalespline._maps.read import open_covariates
from scalespline._model.attributes import Attributes


class Responses(Attributes):
    @property
    def _common(self) -> Fitted:
        """For what all the responses share: their terms, their inputs and their place."""
        return self._fitted

    @property
    def _notes(self) -> tuple[Notice, ...]:
        return self._fitted.report.notes

    @property
    def responses(self) -> list[str]:
        """The responses' names, as the formula has them."""
        return self._fitted.encoder.formula.response_names

    @property
    def correlations(self) -> dict[str, pd.DataFrame]:
        """The responses' correlations, by term label or "noise". It is empty for one response."""
        return {}

    def response(self, name: str) -> Any:
        """One response's side of a joint model.

        Parameters
        ----------
        name : str
            One of `responses`.

        Returns
        -------
        Model
            An ordinary model, whose predictions draw on every response's rows.
        """
        find_label(name, self.responses, "response")
        return self

    def impute(
        self,
        data: Any,
        *,
        covariates: Mapping[str, Any] | None = None,
        read_options: Mapping[str, Any] | None = None,
        storage_options: Mapping[str, Any] | None = None,
    ) -> Any:
        """Fill in each missing response, from a joint fit and from the row's other responses.

        Parameters
        ----------
        data : DataFrame, dask DataFrame, mapping of arrays, or path
            Rows that were fitted, or new ones. A response's column may be absent.
        covariates, read_options, storage_options
            As in `predict`.

        Returns
        -------
        DataFrame or dask DataFrame
            The rows, with a column `NAME` and a column `NAME_se` for each of `responses`. The
            standard error includes the noise, and is 0 where the response was measured. A row
            that lacks an input keeps its gaps.

        Examples
        --------
        >>> import numpy as np, scalespline as ss
        >>> rows = ss.simulate(200, range=0.5).compute()
        >>> rows["w"] = 2 * rows["z"] + np.random.default_rng(0).normal(0, 0.1, 200)
        >>> gappy = rows.assign(w=rows["w"].where(rows.index >= 100))
        >>> filled = ss.fit("w, z ~ tps(x, y, k=20)", gappy).impute(gappy)
        >>> float((filled["w"] - rows["w"])[:100].std().round(1))
        0.1
        """
        opening = {"read_options": read_options, "storage_options": storage_options}
        return self._imputed(data, opening, open_covariates(covariates, storage_options))

    def _imputed(self, data: Any, opening: Mapping[str, Any], rasters: Mapping[str, Raster]) -> Any:
        raise ScalesplineError(
            'impute is for a model of several responses, such as "a, b ~ field(x, y)". For one '
            'response, use predict(data, interval="prediction").'
        )
