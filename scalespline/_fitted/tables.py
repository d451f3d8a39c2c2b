"""The tables of a fit that follow from its posteriors, and so are never stored."""

import math
from collections.abc import Sequence
from dataclasses import asdict
from typing import Any

import numpy as np
import pandas as pd

from scalespline._basis.basis import Basis
from scalespline._estimate.smoothing.rule import subspaces_in_order
from scalespline._formula.formula import Formula
from scalespline._posterior.posterior import Posterior


def subspace_table(
    formula: Formula, basis: Basis, edf: np.ndarray, smoothing: np.ndarray
) -> pd.DataFrame:
    blocks = basis.penalised_blocks
    columns = {
        "term": [block.term for block in blocks],
        "columns": np.array([block.width for block in blocks], dtype=int),
        "edf": edf,
        "smoothing": smoothing,
    }
    return pd.DataFrame(columns, index=basis.subspaces).loc[subspaces_in_order(formula, basis)]


def covariance_table(formula: Formula, posterior: Posterior) -> pd.DataFrame:
    """By marginal, then by sparse subspace of an interaction; NaN where a value does not apply."""
    basis, prior, atoms = posterior.basis, posterior.uncertainty.prior, formula.atoms
    rows: dict[str, dict[str, float]] = {}
    for atom in atoms:
        marginal = basis.marginals[atom.label]
        variance = (
            {"variance": prior.get(atom.label, math.nan)}
            if atom.traits.random and (atom.label in prior or not marginal.sparse)
            else {}
        )
        rows[atom.label] = variance | (
            marginal.described(atom) if marginal.parts or not marginal.sparse else {}
        )
    by_label, terms = {atom.label: atom for atom in atoms}, [b.term for b in basis.penalised_blocks]
    for block in basis.sparse_blocks:
        row = {"variance": prior[block.label] * math.prod(k.unit_variance for k in block.fitted)}
        for piece in block.carrier.all_pieces:
            row |= basis.marginals[piece.marginal].described(by_label[piece.marginal])
        for each in block.fitted:
            row |= each.described(by_label[each.label])
        for piece in block.carrier.all_pieces:
            if all(each.marginal != piece.marginal for b in basis.blocks for each in b.all_pieces):
                rows.pop(piece.marginal, None)  # it has no term but its copies
        alone = terms.count(block.term) == 1 and not rows.get(block.term, {}).get("nu")
        rows[block.term if alone else block.label] = row
    rows = {label: row for label, row in rows.items() if row}
    columns = dict.fromkeys(["variance", "range", "nu", *(k for row in rows.values() for k in row)])
    return pd.DataFrame(list(rows.values()), index=list(rows), columns=list(columns), dtype=float)


def with_sampled_values(table: pd.DataFrame, parameters: pd.DataFrame) -> pd.DataFrame:
    table = table.copy()
    for label, name in ((a, b) for a in table.index for b in table.columns):
        if f"{label} {name}" in parameters.index:
            table.loc[label, name] = parameters.loc[f"{label} {name}", "estimate"]
    return table


def with_fine_scales(table: pd.DataFrame, label: str, fitted: Sequence[Any]) -> pd.DataFrame:
    labels = [label, f"{label}, second scale"][: len(fitted)]
    scales = pd.DataFrame(map(asdict, fitted), index=labels)
    if (scales["anisotropy"] == 1).all():
        scales = scales.drop(columns=["anisotropy", "angle"])
    return pd.concat([scales, table.drop(index=label, errors="ignore")])
