"""What the marginals of labelled rows share: their levels, and each row's code among them."""

import unicodedata
from collections.abc import Iterable
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import pandas as pd
from scipy import sparse

from scalespline._errors import Notice, ScalesplineError, suggest, warn
from scalespline._terms.term import Context, Marginal, Variables


def ordered_levels(names: Iterable[str]) -> tuple[str, ...]:
    """Sorted as numbers if they all are, so that 2 comes before 10."""
    names = sorted(names)
    try:
        return tuple(sorted(names, key=float))
    except ValueError:
        return tuple(names)


def observed_levels(label: str, context: Context) -> tuple[str, ...]:
    levels = ordered_levels(context.summary.levels[label])
    if len(levels) < 2:
        raise ScalesplineError(f"{label} has the one level {levels[0]!r}; it needs two.")
    seen: dict[str, str] = {}
    for level in levels:
        plain = unicodedata.normalize("NFKC", level).casefold().strip(" .")
        if len(plain) > 2 and (other := seen.setdefault(plain, level)) != level:
            cause = (
                f"{label} has both {other!r} and {level!r}, which are fitted as different levels."
            )
            warn(Notice("lookalike_levels", cause, "Spell them alike if they are one.", label))
            break
    return levels


@dataclass(frozen=True)
class Grouping(Marginal):
    levels: tuple[str, ...] = field()

    @cached_property
    def _index(self) -> pd.Index:
        return pd.Index(self.levels)

    def codes(self, variables: Variables) -> np.ndarray:
        """Each row's level, −1 where it was not seen in the fit."""
        labels = variables[self.label]
        return self._index.get_indexer(labels.categories)[labels.codes]

    def locate(self, variables: Variables) -> np.ndarray:
        codes = self.codes(variables)
        self.check_fitted(variables, codes)
        return codes

    def check_fitted(self, variables: Variables, where: np.ndarray) -> None:
        if (where < 0).any():
            level = variables[self.label][int(where.argmin())]
            raise ScalesplineError(
                f"{self.label} has the level {level!r}, which was not seen in the fit. "
                + suggest(level, self.levels)
            )

    def typical(self, sample: Variables, count: int) -> np.ndarray:
        return np.arange(count) % len(self.levels)

    @property
    def size(self) -> int:
        return len(self.levels)

    def columns(self, where: np.ndarray) -> sparse.csr_array:
        """Indicators of the levels. A new level has none."""
        seen = where >= 0
        entries = np.ones(np.count_nonzero(seen)), where[seen], np.r_[0, np.cumsum(seen)]
        return sparse.csr_array(entries, shape=(len(where), self.size))
