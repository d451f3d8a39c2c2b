"""Unpenalised marginals: a number as a linear term, and `factor(f)`."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from scalespline._errors import ScalesplineError
from scalespline._formula.formula import PLAIN, Atom, Traits
from scalespline._formula.syntax import Syntax
from scalespline._terms.grouping import Grouping, observed_levels
from scalespline._terms.term import Context, Marginal, TermKind, Variables, check_memory


@dataclass(frozen=True)
class Linear(Marginal):
    kind: ClassVar[str] = "linear"
    parametric: ClassVar[bool] = True

    centre: float
    scale: float

    def width(self, part: str) -> int:
        return int(part != "s")

    def locate(self, variables: Variables) -> np.ndarray:
        return variables[self.label]

    def features(self, where: np.ndarray, part: str) -> np.ndarray:
        return (where if part == "r" else (where - self.centre) / self.scale)[:, None]

    def stored(self) -> dict[str, Any]:
        return {"centre": self.centre, "scale": self.scale}


@dataclass(frozen=True)
class FactorTerm(Grouping):
    kind: ClassVar[str] = "factor"
    parametric: ClassVar[bool] = True

    shares: np.ndarray

    @cached_property
    def _contrasts(self) -> np.ndarray:
        """Orthonormal under the levels' shares, and orthogonal to the constant."""
        root = np.sqrt(self.shares)[:, None]
        return np.linalg.qr(root, mode="complete").Q[:, 1:] / root

    def width(self, part: str) -> int:
        return {"r": self.size, "p": self.size - 1, "s": 0}[part]

    def features(self, where: np.ndarray, part: str) -> np.ndarray:
        return self.columns(where).toarray() if part == "r" else self._contrasts[where]

    def stored(self) -> dict[str, Any]:
        return {"levels": self.levels, "shares": self.shares}


def _design_factor(atom: Atom, context: Context) -> FactorTerm:
    levels, counts = observed_levels(atom.label, context), context.summary.levels[atom.label]
    check_memory(len(levels), context.memory, f"The factor {atom.label} (try re())")
    shares = np.array([counts[each] for each in levels]) / context.summary.n
    return FactorTerm(atom.label, levels, shares)


def _design_plain(atom: Atom, context: Context) -> Marginal:
    label, summary = atom.label, context.summary
    if label in summary.levels:
        return _design_factor(atom, context)
    low, high = summary.extremes[label]
    if low == high:
        raise ScalesplineError(
            f"{label} is {low:g} in every row, so it is collinear with the intercept."
        )
    mesh = context.mesh.get(label)
    values, weights = summary.mesh((label,)) if mesh is None else (mesh, None)
    centre = float(np.average(values[:, 0], weights=weights))
    spread = math.sqrt(np.average((values[:, 0] - centre) ** 2, weights=weights))
    return Linear(label, centre, spread if spread > 1e-9 * (high - low) else high - low)


LINEAR = TermKind(PLAIN, Syntax(Traits("either"), axes=1), _design_plain, Linear)
FACTOR = TermKind("factor", Syntax(Traits("labels"), axes=1), _design_factor, FactorTerm)
