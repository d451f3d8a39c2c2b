"""A batch of rows as a formula sees them, and an account of those that were left out."""

from collections import Counter
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from scalespline._survey.extent import Extent, extent_of
from scalespline._terms.term import Variables

RESPONSE = "~"  # no variable's key


def key_of(response: int) -> str:
    """The name among the variables of one of several responses."""
    return f"{RESPONSE}{response}"


@dataclass(frozen=True)
class Rows:
    """Complete rows. The columns after the response are None where the model has none.

    `censored` is −1 or 1 where the true value is below or above the response. `precision` divides
    the dispersion of discrete rows, whose `weights` are frequencies. `offset_beside` is that of
    the other part of a delta family. Only the scan reads each row's survey `line`, for its checks.
    """

    variables: Variables
    response: np.ndarray
    weights: np.ndarray | None
    trials: np.ndarray | None
    offset: np.ndarray | None
    support: Any = None
    errors: np.ndarray | None = None
    censored: np.ndarray | None = None
    precision: np.ndarray | None = None
    offset_beside: np.ndarray | None = None
    line: Any = None

    def __len__(self) -> int:
        return len(self.response)

    @cached_property
    def extents(self) -> dict[str, Extent]:
        """Of the response and the numeric variables. Found once, for all who need them."""
        inputs = {k: v for k, v in self.variables.items() if not k.startswith(RESPONSE)}
        columns = {RESPONSE: self.response, **inputs}
        return {k: extent_of(v) for k, v in columns.items() if isinstance(v, np.ndarray)}

    def reweighted(self, factors: np.ndarray | None) -> "Rows":
        if factors is None:
            return self
        return replace(self, weights=factors if self.weights is None else factors * self.weights)

    def __getitem__(self, index: Any) -> "Rows":
        columns = (getattr(self, name) for name in _COLUMNS)
        taken: list[Any] = [None if each is None else each[index] for each in columns]
        return Rows(take(self.variables, index), *taken)


_COLUMNS = [each.name for each in fields(Rows)[1:]]


def concatenate(batches: list[Rows]) -> Rows:
    def joined(parts: list[Any]) -> Any:
        if isinstance(parts[0], pd.Categorical):
            as_text = [part.rename_categories(part.categories.astype(object)) for part in parts]
            return pd.api.types.union_categoricals(as_text)
        return None if parts[0] is None else np.concatenate(parts)

    variables = {key: joined([b.variables[key] for b in batches]) for key in batches[0].variables}
    return Rows(variables, *(joined([getattr(b, name) for b in batches]) for name in _COLUMNS))


@dataclass
class Dropped:
    """Rows left out: in all, for a zero weight, by unusable variable, and by polygon.

    `first_outside` says where the first row outside each polygon lies.
    """

    total: int = 0
    zero_weight: int = 0
    missing: Counter[str] = field(default_factory=Counter)
    not_finite: Counter[str] = field(default_factory=Counter)
    outside: Counter[str] = field(default_factory=Counter)
    first_outside: dict[str, str] = field(default_factory=dict)

    def add(self, other: "Dropped") -> None:
        self.total += other.total
        self.zero_weight += other.zero_weight
        self.missing += other.missing
        self.not_finite += other.not_finite
        self.outside += other.outside
        self.first_outside = other.first_outside | self.first_outside


def take(variables: Variables, index: Any) -> Variables:
    return {key: values[index] for key, values in variables.items()}
