"""Everything that a fitted model holds. This is what `save` writes."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import xarray as xr

from scalespline._basis.basis import Basis
from scalespline._detail.field import Detail
from scalespline._estimate.posterior import Posterior
from scalespline._estimate.rule import Rule
from scalespline._families.family import FAMILIES
from scalespline._passes.rows import Encoder
from scalespline._passes.sums import Sums
from scalespline._terms.chart import Chart


@dataclass(frozen=True)
class Place:
    """Where the survey lies.

    `extent` holds each numeric variable's range. `footprints` holds, by smooth, points that
    cover the data: the knots at full rank, else the centres of small occupied cells.
    """

    crs: str | None
    coords: tuple[str, str] | None
    extent: dict[str, tuple[float, float]]
    footprints: dict[str, np.ndarray]
    full_rank: tuple[str, ...]


@dataclass(frozen=True)
class Report:
    """The figures of a fit. `subspaces` has `term`, `columns`, `edf` and `smoothing` by label."""

    n: int
    dropped: int
    edf: float
    sigma: float
    score: float
    log_likelihood: float
    converged: bool
    method: str
    lattice_gap: tuple[float, float, float] | None
    subspaces: pd.DataFrame
    coefficients: pd.DataFrame
    covariance_parameters: pd.DataFrame
    search: xr.Dataset
    doubts: tuple[str, ...]
    remarks: tuple[str, ...] = ()
    cross_validation: pd.DataFrame | None = None
    parameters: pd.DataFrame | None = None
    posterior_draws: xr.Dataset | None = None


@dataclass(frozen=True)
class FineScale:
    """A field on the plane `chart` that stands in for the smooth `term` and the intercept."""

    term: str
    chart: Chart
    field: Detail


@dataclass(frozen=True)
class Fitted:
    """`sums`, of the response less `level`, are kept for Gaussian fits to refit and update from."""

    encoder: Encoder
    family: str
    rule: Rule
    place: Place
    posteriors: tuple[Posterior, ...]
    report: Report
    level: float = 0.0
    sums: Sums | None = None
    detail: FineScale | None = None

    @property
    def basis(self) -> Basis:
        """Of the mixture's heaviest member. All share their terms, knots and levels."""
        return max(self.posteriors, key=lambda each: each.weight).basis

    @property
    def engine(self) -> str:
        return "lattice" if self.basis.lattice else "exact"

    @property
    def dispersion(self) -> float | None:
        """The negative binomial's θ or the Gamma's shape."""
        if FAMILIES[self.family].dispersion_name is None:
            return None
        return float(np.exp(sum(each.weight * np.log(each.dispersion) for each in self.posteriors)))
