"""`re(group)`: an independent effect for each level."""

from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import numpy as np
from scipy import sparse

from scalespline._formula.formula import Traits
from scalespline._formula.syntax import POSITIVE, Syntax
from scalespline._terms.grouping import Grouping, observed_levels
from scalespline._terms.sparse_marginal import SparseMarginal
from scalespline._terms.term import TermKind, Variables


@dataclass(frozen=True)
class RandomEffect(Grouping, SparseMarginal):
    kind: ClassVar[str] = "re"
    white: ClassVar[bool] = True

    @property
    def is_chain(self) -> bool:
        return True

    def thinned(self, places: np.ndarray) -> Self:
        return replace(self, levels=tuple(self.levels[i] for i in places))

    def locate(self, variables: Variables) -> np.ndarray:
        return self.codes(variables)

    def precision(self) -> Any:
        return sparse.eye_array(self.size, format="csr")

    def log_determinant(self) -> float:
        return 0.0

    def prior_variances(self, where: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """A new level has the population's mean, and its whole variance."""
        return 1.0 * (where >= 0), 1.0 * (where < 0)

    def stored(self) -> dict[str, Any]:
        return {"levels": self.levels}


RE = TermKind(
    "re",
    Syntax(Traits("labels", random=True, optional=True), options={"variance": POSITIVE}),
    lambda atom, context: RandomEffect(atom.label, observed_levels(atom.label, context)),
    RandomEffect,
)
