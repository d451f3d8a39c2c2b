"""Everything that a fitted model holds."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from scalespline._basis.basis import Basis
from scalespline._cluster.blas import single_threaded_blas
from scalespline._errors import Notice
from scalespline._estimate.constraints.constraint import UNBOUNDED, Bounds, Constraint
from scalespline._estimate.constraints.projection import shaped_sample
from scalespline._estimate.constraints.regions import shape_conditions
from scalespline._estimate.measuring.noise_model import NoiseModel
from scalespline._estimate.scores.deviances import gaussian_deviances
from scalespline._estimate.smoothing.rule import SmoothingSpec
from scalespline._families.family import Family
from scalespline._fitted import tables
from scalespline._fitted.model_choice import ModelChoice, model_choice
from scalespline._fitted.place import Place
from scalespline._fitted.term_tests import anova_table
from scalespline._parameter import from_line, to_line
from scalespline._passes.sums import Sums
from scalespline._posterior.posterior import Posterior, coefficient_table
from scalespline._solvers.layout import layout_of
from scalespline._solvers.solver_kinds import solved
from scalespline._survey.encoder import Encoder
from scalespline._terms.chart import Chart

INTERVAL_DRAWS = 500
JOINT_METHOD = "joint penalised least squares"


@dataclass(frozen=True)
class Report:
    """What a fit found, beside its posterior. `edf` and nλ are by the basis's subspaces."""

    n: int
    dropped: int
    edf: np.ndarray
    penalties: np.ndarray
    score: float
    log_likelihood: float
    converged: bool
    method: str
    lattice_gap: tuple[float, float, float] | None
    search: xr.Dataset
    warnings: tuple[Notice, ...]
    notes: tuple[Notice, ...] = ()
    cross_validation: pd.DataFrame | None = None
    parameters: pd.DataFrame | None = None
    posterior_draws: xr.Dataset | None = None
    choice: ModelChoice | None = None


@dataclass(frozen=True)
class FineScale:
    """A kriged field on the plane `chart` that stands in for the smooth `term` and the intercept.

    Only models that earlier releases stored with detail=True have one.
    """

    term: str
    chart: Chart
    field: Any


@dataclass(frozen=True)
class Fitted:
    """`sums`, of the response less `level`, are kept to compare submodels by.

    A Gaussian fit can be refitted and updated from them. Other families' are the working model's.

    `former_identity` is how an older format described the model, by which its maps know it.

    A Laplace fit's posterior is centred on its mode, and `skew` leads from there to its mean.
    """

    encoder: Encoder
    rule: SmoothingSpec
    place: Place
    posteriors: tuple[Posterior, ...]
    report: Report
    level: float = 0.0
    sums: Sums | None = None
    detail: FineScale | None = None
    former_identity: Any = None
    constraint: Constraint | None = None
    noise: NoiseModel | None = None
    skew: np.ndarray | None = None

    def centred_on_mean(self) -> "Fitted":
        if self.skew is None:
            return self
        (own,) = self.posteriors
        return replace(self, posteriors=(replace(own, mean=own.mean + self.skew),), skew=None)

    @property
    def parts(self) -> dict[str, "Fitted"]:
        """Those of a delta family."""
        return {}

    def require_one_part(self, what: str) -> None:
        """Refuse, for a delta family, what only each of its parts has."""

    @property
    def is_side(self) -> bool:
        """Whether it is one response's side of a joint model."""
        return self.report.method == JOINT_METHOD

    @property
    def family_name(self) -> str:
        return self.family.name

    @property
    def marginals(self) -> dict[str, Any]:
        return dict(self.basis.marginals)

    @property
    def bounds(self) -> Bounds:
        return self.constraint.bounds if self.constraint else UNBOUNDED

    def shaped_sample(self, count: int, seed: int) -> np.ndarray:
        """Draws of the coefficients whose curves have their shapes, one a column."""
        assert self.constraint is not None
        conditions = shape_conditions(self.encoder.formula, self.basis, self.place.extent)
        shift, generator = self.constraint.shape_shift, np.random.default_rng([seed, 1])
        with single_threaded_blas():  # Threads slow its many small systems tenfold.
            return shaped_sample(self.heaviest, shift, conditions, count, generator)

    @cached_property
    def interval_sample(self) -> np.ndarray:
        return self.shaped_sample(INTERVAL_DRAWS, 0)

    @property
    def heaviest(self) -> Posterior:
        return max(self.posteriors, key=lambda each: each.weight)

    @property
    def basis(self) -> Basis:
        """The members of a mixture share their terms, knots and levels."""
        return self.heaviest.basis

    @property
    def engine(self) -> str:
        return "lattice" if self.basis.lattice else "exact"

    @cached_property
    def family(self) -> Family:
        """With its parameters averaged over a mixture, each on its line."""
        family, members = self.heaviest.family, self.posteriors
        if len(members) == 1:
            return family
        free = family.free.values()
        lines: Any = sum(each.weight * to_line(free, each.family.values) for each in members)
        return family.at(from_line(free, lines))

    @property
    def sigma(self) -> float:
        return self.family_parameters.get("sigma", 1.0)

    @property
    def family_parameters(self) -> dict[str, float]:
        """With a σ that was held, or that lies beside known errors."""
        measurement = self.encoder.measurement
        if measurement.sigma is not None:
            return {"sigma": measurement.sigma}
        if measurement.errors and self.noise:
            return {"sigma": math.exp(self.noise.level / 2)}
        return self.family.parameters

    @property
    def edf(self) -> float:
        return float(self.basis.null_width + self.report.edf.sum())

    @cached_property
    def choice(self) -> ModelChoice | None:
        """Format 1 did not store these figures, but a Gaussian fit's sums give them."""
        if self.report.choice or self.sums is None:
            return self.report.choice
        system = solved(self.sums, layout_of(self.basis), self.report.penalties)
        deviances = gaussian_deviances(self.basis, system)
        return model_choice(self.encoder.formula, self.rule, self.heaviest, system, deviances)

    @cached_property
    def anova(self) -> pd.DataFrame:
        """With NaN for the tests that a model of format 1 cannot give."""
        if self.choice:
            return self.choice.anova
        return anova_table(
            self.encoder.formula, self.heaviest, self.report.edf, self.report.n, None
        )

    @cached_property
    def subspaces(self) -> pd.DataFrame:
        """`term`, `columns`, `edf` and `smoothing` by label, in the formula's order."""
        edf, smoothing = self.report.edf, self.report.penalties / self.report.n
        return tables.subspace_table(self.encoder.formula, self.basis, edf, smoothing)

    @cached_property
    def coefficients(self) -> pd.DataFrame:
        table, report = coefficient_table(self.posteriors), self.report
        if report.posterior_draws is not None and report.parameters is not None:
            # The mixture holds only a sample of the draws.
            table[:] = report.parameters.loc[table.index, ["estimate", "sd"]].to_numpy()
        return table

    @cached_property
    def covariance_parameters(self) -> pd.DataFrame:
        table = tables.covariance_table(self.encoder.formula, self.heaviest)
        if self.report.parameters is not None:
            table = tables.with_sampled_values(table, self.report.parameters)
        detail = self.detail
        return tables.with_fine_scales(table, detail.term, detail.field.scales) if detail else table
