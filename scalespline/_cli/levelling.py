"""`--offsets`: a random effect for each survey line, which the map leaves out."""

from argparse import Namespace
from dataclasses import dataclass

import numpy as np
import pandas as pd

import scalespline as ss
from scalespline._data.columns import folded
from scalespline._errors import ScalesplineError
from scalespline._formula.formula import Formula
from scalespline._formula.one_sided import quoted
from scalespline._terms.term_kinds import parse


@dataclass(frozen=True)
class Levelling:
    """`term` is the label of the lines' effects in the `formula`."""

    column: str
    term: str
    formula: Formula

    @classmethod
    def of(cls, formula: Formula, options: Namespace) -> "Levelling | None":
        if not (column := options.offsets):
            if options.write_offsets:
                raise ScalesplineError("--write-offsets needs --offsets, which names the lines.")
            return None
        if folded(column) in map(folded, [*formula.response.columns, *formula.inputs]):
            raise ScalesplineError(
                f"--offsets adds a term for {column!r}, so leave that column out of the formula."
            )
        term = f"re({quoted(column)})"
        return cls(column, term, parse(f"{formula.text} + {term}"))

    def offsets(self, model: ss.Model) -> pd.DataFrame:
        """How far each line reads above the map, on the link's scale.

        A delta family has one for each part, and a joint model for each response.
        """
        tables, sides = [], {name: model.response(name) for name in model.responses}
        heading, parts = ("part", model.parts) if model.parts else ("response", sides)
        for name, part in parts.items():
            if self.term in part.terms:
                lines = pd.DataFrame({self.column: part._fitted.marginals[self.term].levels})
                found = part.predict(lines, terms=self.term, se=True)
                table = lines.join(found.rename(columns={"estimate": "offset"}), lsuffix="_name")
                tables.append(table.assign(**{heading: name}) if len(parts) > 1 else table)
        return pd.concat(tables, ignore_index=True)

    def described(self, offsets: pd.DataFrame) -> str:
        values = offsets["offset"]
        sizes = f", of rms {np.sqrt(np.mean(values**2)):.3g} and at most {values.abs().max():.3g},"
        sizes = "" if self.formula.is_joint else sizes  # The responses' units differ.
        return (
            f"{offsets.iloc[:, 0].nunique():,} by {self.column}{sizes} are left out of the map "
            "(--write-offsets)"
        )
