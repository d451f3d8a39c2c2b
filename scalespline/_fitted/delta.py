"""A delta family: the chance of a positive response, times the mean of the positive ones.

The two parts share no parameter, so their likelihoods add and their errors are independent.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from scalespline._errors import Notice, ScalesplineError
from scalespline._families.family import Family
from scalespline._fitted.fitted import Fitted, Report
from scalespline._fitted.model_choice import ModelChoice
from scalespline._posterior.posterior import Posterior


def of_a_part(what: str) -> ScalesplineError:
    return ScalesplineError(
        f'A delta family has {what} only in each part. Ask model.parts["presence"] or '
        'model.parts["amount"].'
    )


def _named(presence: tuple[Notice, ...], amount: tuple[Notice, ...]) -> tuple[Notice, ...]:
    """What both parts say is said once, and the rest says whose it is."""
    return (
        *(each for each in presence if each in amount),
        *(replace(k, cause=f"Presence: {k.cause}") for k in presence if k not in amount),
        *(replace(k, cause=f"Amount: {k.cause}") for k in amount if k not in presence),
    )


def _stacked(parts: dict[str, Fitted], table: Callable[[Fitted], pd.DataFrame]) -> pd.DataFrame:
    return pd.concat([table(each).rename(f"{name}: {{}}".format) for name, each in parts.items()])


@dataclass(frozen=True, kw_only=True)
class Delta(Fitted):
    """It has no posterior of its own. Its tables list the parts' rows, each under its part."""

    presence: Fitted
    amount: Fitted

    @classmethod
    def of(cls, presence: Fitted, amount: Fitted, cross_validation: pd.DataFrame | None) -> "Delta":
        a, b = presence.report, amount.report
        assert a.choice is not None
        assert b.choice is not None
        # On the scale of −2·log-likelihood, where the parts' deviances can be added.
        scale = amount.family.deviance_scale or 1.0
        choice = ModelChoice(
            a.choice.deviance + b.choice.deviance / scale,
            a.choice.null_deviance + b.choice.null_deviance / scale,
            a.choice.aic + b.choice.aic,
            _stacked({"presence": presence, "amount": amount}, lambda each: each.anova),
        )
        log_likelihood = a.log_likelihood + b.log_likelihood
        report = Report(
            n=a.n,
            dropped=a.dropped,
            edf=np.r_[a.edf, b.edf],
            penalties=np.r_[a.penalties, b.penalties],
            score=-log_likelihood,
            log_likelihood=log_likelihood,
            converged=a.converged and b.converged,
            method=" and ".join(dict.fromkeys([a.method, b.method])),
            lattice_gap=None,
            search=xr.Dataset(),
            warnings=_named(a.warnings, b.warnings),
            notes=_named(a.notes, b.notes),
            cross_validation=cross_validation,
            choice=choice,
        )
        whole = replace(amount.encoder.measurement, part=None)
        footprints = amount.place.footprints | presence.place.footprints
        return cls(
            replace(amount.encoder, measurement=whole),
            amount.rule,
            replace(presence.place, footprints=footprints),
            (),
            report,
            noise=amount.noise,
            presence=presence,
            amount=amount,
        )

    @property
    def parts(self) -> dict[str, Fitted]:
        return {"presence": self.presence, "amount": self.amount}

    def centred_on_mean(self) -> Fitted:
        presence, amount = self.presence.centred_on_mean(), self.amount.centred_on_mean()
        return replace(self, presence=presence, amount=amount)

    def require_one_part(self, what: str) -> None:
        raise of_a_part(what)

    @property
    def heaviest(self) -> Posterior:
        raise of_a_part("that")

    @property
    def family(self) -> Family:
        """That of the amounts, which has all the parameters."""
        return self.amount.family

    @property
    def family_name(self) -> str:
        return f"delta_{self.amount.family.name}"

    @property
    def engine(self) -> str:
        return "lattice" if "lattice" in (self.presence.engine, self.amount.engine) else "exact"

    @property
    def edf(self) -> float:
        return self.presence.edf + self.amount.edf

    @property
    def marginals(self) -> dict[str, Any]:
        return self.amount.marginals | self.presence.marginals

    @property
    def subspaces(self) -> pd.DataFrame:
        return _stacked(self.parts, lambda each: each.subspaces)

    @property
    def coefficients(self) -> pd.DataFrame:
        return _stacked(self.parts, lambda each: each.coefficients)

    @property
    def covariance_parameters(self) -> pd.DataFrame:
        return _stacked(self.parts, lambda each: each.covariance_parameters)
