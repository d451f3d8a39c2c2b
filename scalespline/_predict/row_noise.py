"""How a new reading would be measured, from the columns of the rows at which it is predicted."""

from collections.abc import Callable, Collection, Mapping
from typing import Any

import numpy as np
import pandas as pd

from scalespline._data.columns import folded
from scalespline._data.table import Kind
from scalespline._errors import Notice, ScalesplineError, warn
from scalespline._estimate.measuring.noise_model import precision_of
from scalespline._fitted.fitted import Fitted
from scalespline._formula.formula import Atom
from scalespline._survey.rows import take
from scalespline._terms.term import Variables

_NEW_LEVEL = "\0"


def absent_groupings(atoms: Collection[Atom], present: Collection[str]) -> list[str]:
    """Without its column, a random effect is that of a new level."""
    return [
        atom.label
        for atom in atoms
        if atom.traits.optional
        and not any(folded(name) in present for each in atom.arguments for name in each.columns)
    ]


def unseen_levels(labels: Collection[str], n: int) -> Variables:
    return {k: pd.Categorical.from_codes(np.zeros(n, np.int8), [_NEW_LEVEL]) for k in labels}


class RowNoise:
    """Of `readings` if those are predicted, and of `means` where they depend on the dispersion.

    `present` holds the caller's columns, folded.
    """

    def __init__(
        self, fitted: Fitted, present: Collection[str], readings: bool, means: bool
    ) -> None:
        self.encoder, self.family, self.model = fitted.encoder, fitted.family, fitted.noise
        varies, self.readings = self.encoder.measurement.varies, readings
        self.lifts = bool(means and varies and self.family.normal)
        self.lifts &= self.family.link_name != "identity"
        atoms = self.encoder.dispersion_formula.atoms if varies and (readings or self.lifts) else []
        self._new_levels = absent_groupings(atoms, present)
        self._atoms = [atom for atom in atoms if atom.label not in self._new_levels]
        self._column = self._errors = None
        if readings and self.family.discrete:
            self._column = self.encoder.trials
        elif readings:
            self._column = _if_present(self.encoder.weights, present, _weights_absent)
            errors = self.encoder.measurement.errors
            self._errors = _if_present(errors, present, _errors_absent)

    @property
    def by_row(self) -> bool:
        """Whether a prediction needs it at all."""
        return self.lifts or bool(self.readings and self.model)

    @property
    def inputs(self) -> dict[str, Kind]:
        own: dict[str, Kind] = {name: "number" for name in (self._column, self._errors) if name}
        return self.encoder.columns_of(self._atoms, offsets=False) | own

    def _log_dispersion(self, frame: Mapping[str, Any], n: int) -> np.ndarray:
        """NaN where one of its inputs is missing."""
        assert self.model is not None
        variables, _, bad = self.encoder.predictors(dict(frame), self._atoms, False)
        out, good = np.full(n, np.nan), np.ones(n, bool) if bad is None else ~bad
        if count := int(good.sum()):
            variables = take(variables, good) | unseen_levels(self._new_levels, count)
            out[good] = self.model.at(variables, count)
        return out

    def lift(self, frame: Mapping[str, Any], n: int) -> np.ndarray:
        """What the local dispersion adds to the log of the mean."""
        return self.family.lift(precision_of(self._log_dispersion(frame, n), None, None))

    def precision(self, frame: Mapping[str, Any], n: int) -> np.ndarray | None:
        """Each row's precision, or a binomial's trials; None where all are 1."""
        weights = self._checked(frame, self._column, "weights that are not negative")
        if self.model is None or not self.readings:
            return weights
        errors = self._checked(frame, self._errors, "errors that are not negative")
        if errors is None and self.encoder.measurement.errors:
            errors = np.zeros(n)
        with np.errstate(divide="ignore", invalid="ignore"):  # No weight gives no interval.
            return precision_of(self._log_dispersion(frame, n), weights, errors)

    def _checked(self, frame: Mapping[str, Any], name: str | None, wanted: str) -> Any:
        if not name:
            return None
        values, discrete = frame[name], self.family.discrete
        odd = (values < 0) | np.isinf(values) | (discrete & (values > np.floor(values)))
        if odd.any():
            raise ScalesplineError(
                f"Column {name!r} must hold {'whole counts' if discrete else wanted}; "
                f"found {values[odd][0]:g}."
            )
        return values


def _weights_absent(name: str) -> Notice:
    return Notice(
        "weights_absent",
        f"Without the column {name!r}, prediction intervals are for a weight of 1.",
        "Add it to the new rows for intervals at their own weights.",
    )


def _errors_absent(name: str) -> Notice:
    return Notice(
        "errors_absent",
        f"Without the column {name!r}, prediction intervals are for an error of 0.",
        "Add it to the new rows for intervals at their own errors.",
    )


def _if_present(
    name: str | None, present: Collection[str], otherwise: Callable[[str], Notice]
) -> str | None:
    if name is None or folded(name) in present:
        return name
    warn(otherwise(name))
    return None
