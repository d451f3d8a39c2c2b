"""Marginal spaces without knots: linear terms, factors and random intercepts.

Every marginal offers features for some of three parts: `p`, unpenalised and orthogonal to the
constant; `r`, unpenalised and raw, for a term whose margin is not in the model; `s`, penalised.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from scalespline._errors import ScalesplineError, suggest
from scalespline._formula.expression import Expression
from scalespline._formula.formula import Atom

Variables = dict[str, Any]
"""Evaluated expressions by key: float arrays, or a Categorical under a grouping's label."""


def variable_key(expression: Expression) -> str:
    return expression.column or expression.text


def axes_of(atom: Atom) -> tuple[str, ...]:
    return tuple(map(variable_key, atom.arguments))


def ordered_levels(names: Any) -> tuple[str, ...]:
    """Sorted as numbers if they all are, so that 2 comes before 10."""
    try:
        return tuple(sorted(sorted(names), key=float))
    except ValueError:
        return tuple(sorted(names))


@dataclass(frozen=True)
class Linear:
    label: str
    centre: float
    scale: float

    def width(self, part: str) -> int:
        return 1

    def locate(self, variables: Variables) -> np.ndarray:
        return variables[self.label]

    def features(self, values: np.ndarray, part: str) -> np.ndarray:
        return (values if part == "r" else (values - self.centre) / self.scale)[:, None]


@dataclass(frozen=True)
class _Grouping:
    label: str
    levels: tuple[str, ...]

    @cached_property
    def _index(self) -> pd.Index:
        return pd.Index(self.levels)

    def locate(self, variables: Variables) -> np.ndarray:
        """Each row's level, −1 where it was not seen in the fit."""
        labels = variables[self.label]
        return self._index.get_indexer(labels.categories)[labels.codes]

    def refuse_unseen(self, variables: Variables, codes: np.ndarray) -> None:
        if (codes < 0).any():
            level = variables[self.label][int(codes.argmin())]
            raise ScalesplineError(
                f"{self.label} has the level {level!r}, which was not seen in the fit. "
                + suggest(level, self.levels)
            )

    def _indicators(self, codes: np.ndarray) -> np.ndarray:
        return (codes[:, None] == np.arange(len(self.levels))).astype(float)


@dataclass(frozen=True)
class Factor(_Grouping):
    shares: np.ndarray

    @cached_property
    def _contrasts(self) -> np.ndarray:
        """Orthonormal under the levels' shares, and orthogonal to the constant."""
        root = np.sqrt(self.shares)[:, None]
        return np.linalg.qr(root, mode="complete").Q[:, 1:] / root

    def width(self, part: str) -> int:
        return len(self.levels) - (part == "p")

    def locate(self, variables: Variables) -> np.ndarray:
        codes = super().locate(variables)
        self.refuse_unseen(variables, codes)
        return codes

    def features(self, codes: np.ndarray, part: str) -> np.ndarray:
        return self._indicators(codes) if part == "r" else self._contrasts[codes]


@dataclass(frozen=True)
class Random(_Grouping):
    def width(self, part: str) -> int:
        return len(self.levels) if part == "s" else 0

    def features(self, codes: np.ndarray, part: str) -> np.ndarray:
        return self._indicators(codes)
