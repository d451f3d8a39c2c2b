"""A factor whose smooths are independent copies, one for each level.

Contrasts give the levels' deviations the covariance b·(Π⁻¹ − 11'), where Π holds their shares, and
every row has every column. Independent copies have b·Π⁻¹, and a row has only its own level's. The
main effect takes up the difference, which is the same function at every level.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import numpy as np
from scipy import sparse

from scalespline._errors import Notice
from scalespline._terms.parametric import FactorTerm
from scalespline._terms.sparse_marginal import SparseMarginal


@dataclass(frozen=True)
class CopiedFactor(FactorTerm, SparseMarginal):
    """With `even`, Π is the identity, as where the smooth has no main effect.

    With `random`, the levels' constants and slopes are such copies too, and so are penalised.
    """

    kind: ClassVar[str] = "copied_factor"

    even: bool
    random: bool

    @property
    def is_chain(self) -> bool:
        return True

    @property
    def has_variance(self) -> bool:
        return False

    @property
    def _diagonal(self) -> np.ndarray:
        return np.ones(self.size) if self.even else self.shares

    @property
    def unit_variance(self) -> float:
        return 1.0 if self.even else float(self.size)

    def thinned(self, places: np.ndarray) -> Self | None:
        levels = tuple(self.levels[i] for i in places)
        return replace(self, levels=levels, shares=self.shares[places]) if self.random else None

    def width(self, part: str) -> int:
        return self.size if part == "s" else super().width(part)

    def precision(self) -> Any:
        return sparse.diags_array(self._diagonal, format="csr")

    def log_determinant(self) -> float:
        return float(np.log(self._diagonal).sum())

    def prior_variances(self, where: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return 1 / self._diagonal[where], np.zeros(len(where))

    def warnings(self) -> Iterator[Notice]:
        if self.random:
            yield Notice(
                "levels_as_random",
                f"{self.label} has too many levels ({self.size:,}) for each to have an unpenalised "
                "constant and slopes, so they are random effects with estimated variances.",
                "Write re() in its place to say so.",
                self.label,
            )

    def stored(self) -> dict[str, Any]:
        return super().stored() | {"even": self.even, "random": self.random}
