"""The methods of `Model` that examine a fit."""

import os
from collections.abc import Mapping
from typing import Any

import pandas as pd

from scalespline._cluster.blas import single_threaded_blas
from scalespline._cluster.runner import Runner
from scalespline._data.sources import open_table
from scalespline._diagnostics.components import Diagnostics, diagnose
from scalespline._diagnostics.dropping import NullTest, drop_terms, parametric_null_test
from scalespline._diagnostics.residuals import residuals_for, with_quantile
from scalespline._diagnostics.variogram import variogram
from scalespline._errors import ScalesplineError, check_choice
from scalespline._model.attributes import Attributes
from scalespline._predict.containers import by_row
from scalespline._predict.request import Request
from scalespline._survey.row_source import RowSource
from scalespline._survey.rows import Rows
from scalespline._survey.scan import scan

Options = Mapping[str, Any] | None
_PLOTS = ("terms", "search", "prior", "coverage", "residuals", "variogram")


class Checks(Attributes):
    def _require_points(self) -> None:
        if support := self._fitted.encoder.support:
            raise ScalesplineError(
                f"This compares each row with its own fitted value, and the model was fitted with "
                f"support={support!r}. Compare each observation with "
                f"integrate(data, by={support!r}, average={not self._fitted.family.additive})."
            )

    def _partitions(self, data: Any, read_options: Options, storage_options: Options) -> list[Any]:
        self._require_points()
        self._fitted.require_one_part("such checks")
        table = open_table(data, read_options=read_options, storage_options=storage_options)
        table = table.placed(self._fitted.place.coords, self._fitted.place.crs)
        return table.partitions(self._fitted.encoder.kinds, Runner().threads)

    def _sample(
        self, data: Any, read_options: Options, storage_options: Options, client: Any
    ) -> Rows:
        encoder, family, runner = self._fitted.encoder, self._fitted.family, Runner(client)
        partitions = self._partitions(data, read_options, storage_options)
        rows = scan(partitions, encoder, family, 0, runner, scoring=True, recentre=False).scored
        assert rows is not None
        return rows

    def diagnostics(
        self,
        data: Any,
        *,
        read_options: Options = None,
        storage_options: Options = None,
        client: Any = None,
    ) -> Diagnostics:
        """Gu and Wahba's collinearity indices, cosines and norms of the components, in one pass.

        Parameters
        ----------
        data, read_options, storage_options, client
            As in `fit`.

        Returns
        -------
        Diagnostics
            With `table`, `r_squared`, `edf` and `covers_zero`.
        """
        partitions = self._partitions(data, read_options, storage_options)
        source = RowSource(partitions, self._fitted.encoder, Runner(client))
        return diagnose(self._fitted, source, self.edf_by_term)

    def residuals(
        self,
        data: Any,
        *,
        seed: int = 0,
        read_options: Options = None,
        storage_options: Options = None,
    ) -> Any:
        """Each row's `fitted` mean, `residual`, `standardised` residual, `leverage` and `quantile`.

        The last is the quantile residual, which is standard normal in any family that is right.

        Parameters
        ----------
        seed : int
            Seeds the quantile residuals of counts and of exact zeros, which are randomised.
        data, read_options, storage_options
            As in `fit`.

        Returns
        -------
        DataFrame or dask DataFrame
            In the order of `data`, with NaN for the rows that a fit drops.

        Examples
        --------
        >>> import scalespline as ss
        >>> survey = ss.simulate(200, range=0.5).compute()
        >>> residuals = ss.fit("z ~ tps(x, y, k=40)", survey).residuals(survey)
        >>> int((residuals["quantile"].abs() > 4).sum())  # the number of outliers
        0
        """
        self._require_points()
        opening = {"read_options": read_options, "storage_options": storage_options}
        table = by_row(lambda _: residuals_for(self._fitted), self._fitted.place, data, opening)
        return with_quantile(table, int(Request(seed=seed).seed))

    def drop_terms(self, *, client: Any = None) -> pd.DataFrame:
        """What the fit loses without each term or subspace, from its kept sums.

        Every smoothing parameter is chosen afresh on both sides, even one that the fit held fixed.
        Families other than the Gaussian are scored on the fit's last working model.

        Parameters
        ----------
        client
            As in `fit`.

        Returns
        -------
        DataFrame
            `v`, the lowest GCV with it over the lowest without; and `likelihood_ratio`, twice the
            loss in maximised log-likelihood.
        """
        self._fitted.require_one_part("terms to drop")
        with single_threaded_blas():
            return drop_terms(self._fitted, Runner(client))

    def test_parametric(self, *, simulations: int = 1999, seed: int = 0) -> NullTest:
        """A Monte Carlo test that a Gaussian model needs none of its penalised parts.

        Parameters
        ----------
        simulations, seed : int

        Returns
        -------
        NullTest
            With `statistic` and `p_value`.
        """
        self._fitted.require_one_part("that test")
        return parametric_null_test(self._fitted, simulations, seed)

    def variogram(
        self,
        data: Any,
        *,
        bins: int = 15,
        read_options: Options = None,
        storage_options: Options = None,
        client: Any = None,
    ) -> pd.DataFrame:
        """The residuals' variogram, from the pairs of a sample drawn in one pass.

        Parameters
        ----------
        bins : int
        data, read_options, storage_options, client
            As in `fit`.

        Returns
        -------
        DataFrame
            The mean `distance`, `empirical` and `fitted` semivariance, and `pairs`, by bin.
        """
        return variogram(
            self._fitted, self._sample(data, read_options, storage_options, client), bins
        )

    def plot(
        self,
        data: Any = None,
        *,
        kind: str = "terms",
        read_options: Options = None,
        storage_options: Options = None,
        client: Any = None,
    ) -> Any:
        """Draw the model.

        Parameters
        ----------
        kind : {"terms", "search", "prior", "coverage", "residuals", "variogram"}
            "prior" and "coverage" show what an adaptive field found.
            A kind that needs no data may stand alone, as in ``model.plot("search")``.
        data, read_options, storage_options, client
            As in `fit`. The last two kinds need data. With data, the curves of the first get
            partial residuals.

        Returns
        -------
        matplotlib.figure.Figure
        """
        from scalespline._plot import check_panels, field_panels, term_panels

        if isinstance(data, str) and data in _PLOTS and not os.path.exists(data):
            data, kind = None, data
        self._fitted.require_one_part("plots")
        check_choice("kind of plot", kind, _PLOTS)
        if kind == "search":
            return check_panels.plot_search(self._fitted)
        if kind == "prior":
            return field_panels.plot_local_prior(self._fitted)
        if kind == "coverage":
            return field_panels.plot_coverage(self._fitted)
        if kind == "terms" and data is None:
            return term_panels.plot_terms(self._fitted)
        if data is None:
            raise ScalesplineError(f'That plot needs the data: plot(data, kind="{kind}").')
        draw: Any = {
            "terms": term_panels.plot_terms,
            "residuals": check_panels.plot_residuals,
            "variogram": check_panels.plot_variogram,
        }[kind]
        return draw(self._fitted, self._sample(data, read_options, storage_options, client))
