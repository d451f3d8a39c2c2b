"""Where a model's bounds and shapes must hold."""

import itertools
import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from scalespline._basis.basis import Basis
from scalespline._basis.blocks import Block
from scalespline._errors import ScalesplineError
from scalespline._estimate.constraints.conditions import Condition
from scalespline._estimate.constraints.constraint import Bounds, shapes_of
from scalespline._formula.formula import Atom, Formula
from scalespline._survey.encoder import Encoder
from scalespline._survey.rows import Rows, take
from scalespline._terms.term import Marginal, Variables

Extent = Mapping[str, tuple[float, float]]

_OFFSET = "~offset"  # no variable's key
_MOST_AXES, _MOST_SHEETS, _MOST_SHAPED_SHEETS = 3, 32, 256
_MOST_ANCHORS = 5000
_NODES_A_GAP = 3.5  # of the coarse grid, between neighbouring knots
_FEWEST_NODES, _MOST_NODES = 200, 2_000_000

# Differences over these shares of the range stand for derivatives. They lose little to rounding.
_SLOPE, _BEND = (np.array([-1, 1]) * 1.5e-5, (-1, 1)), (np.array([-1, 0, 1]) * 3e-4, (1, -2, 1))
_STENCILS = {
    "increasing": (*_SLOPE, 1),
    "decreasing": (*_SLOPE, -1),
    "convex": (*_BEND, 1),
    "concave": (*_BEND, -1),
}


def _mapped_axes(formula: Formula) -> tuple[str, ...]:
    """Those of the term whose smooths have the most, up to three. Steps have nothing between."""
    steps = {key for atom in formula.atoms if atom.traits.reads == "steps" for key in atom.axes}
    each = (
        dict.fromkeys(k for a in term if a.is_smooth for k in a.axes if k not in steps)
        for term in formula.terms
    )
    few = [tuple(axes) for axes in each if len(axes) <= _MOST_AXES]
    return max([(), *few], key=len)


def _optional(formula: Formula) -> list[str]:
    return [atom.label for atom in formula.atoms if atom.traits.optional]


def _inputs_of(rows: Rows) -> pd.DataFrame:
    columns = {k: np.asarray(v) for k, v in rows.variables.items()}
    return pd.DataFrame(
        columns | {_OFFSET: np.zeros(len(rows)) if rows.offset is None else rows.offset}
    )


def anchors_among(
    formula: Formula, rows: Rows | None, earlier: pd.DataFrame | None
) -> pd.DataFrame:
    """One row for each sheet where the sheets cover them all, and else a few thousand."""
    table = pd.concat([earlier, None if rows is None else _inputs_of(rows)])
    sheets = table.drop_duplicates(list(table.columns.difference(_mapped_axes(formula))))
    kept = (
        sheets if len(sheets) <= _MOST_SHEETS else table[:: math.ceil(len(table) / _MOST_ANCHORS)]
    )
    return kept.reset_index(drop=True)


def _variables(table: pd.DataFrame) -> Variables:
    numeric = pd.api.types.is_float_dtype
    return {k: v.to_numpy() if numeric(v) else pd.Categorical(v) for k, v in table.items()}


def _own_lines(basis: Basis, marginal: Marginal, extent: Extent) -> list[tuple[np.ndarray, float]]:
    """For each axis: breakpoints, and how many nodes to spread evenly among them."""
    ends = np.array([extent[key] for key in marginal.axes])
    if len(ends) == 1 and (spline := basis.splines.get(marginal.label)):
        breaks = np.unique(np.r_[spline.knots[:, 0].clip(*ends[0]), ends[0]])
        gaps = len(breaks) - 1
        return [(breaks, gaps * math.ceil(max(_NODES_A_GAP, _FEWEST_NODES / gaps)))]
    sides = np.ptp(ends, axis=1)
    if marginal.chart:
        sides = sides * marginal.chart.scale_by_axis(ends.mean(axis=1)[None], 1e-6 * sides + 1e-300)
    sides = np.maximum(np.nan_to_num(sides), 1e-3 * np.nanmax(sides))
    gap = (sides.prod() / max(marginal.width("s"), 16)) ** (1 / len(sides))
    return list(zip(ends, _NODES_A_GAP * sides / gap, strict=True))


def _lines(basis: Basis, axes: tuple[str, ...], extent: Extent, sheets: int) -> tuple[Any, ...]:
    """The coarse grid, as fine along each axis as the finest marginal that has it."""
    plans: dict[str, tuple[np.ndarray, float]] = {key: (np.array(extent[key]), 1) for key in axes}
    for marginal in basis.marginals.values():
        if set(marginal.axes) & set(axes) and set(marginal.axes) <= set(extent):
            for key, plan in zip(marginal.axes, _own_lines(basis, marginal, extent), strict=True):
                if key in plans and plan[1] > plans[key][1]:
                    plans[key] = plan
    # A product of curves has far fewer columns than the product of their knots.
    useful = 2 * _NODES_A_GAP ** len(axes) * (basis.width + basis.sparse_width) + 10 * _FEWEST_NODES
    excess = math.prod(count for _, count in plans.values()) / min(useful, _MOST_NODES / sheets)
    share = max(excess, 1) ** (-1 / len(axes))
    return tuple(
        np.interp(np.linspace(0, 1, math.ceil(share * count) + 1), np.linspace(0, 1, len(at)), at)
        for at, count in plans.values()
    )


def bound_conditions(
    encoder: Encoder, basis: Basis, limits: Bounds, anchors: pd.DataFrame, extent: Extent
) -> list[Condition]:
    """At the anchors, and over the box of the map's axes, where random effects are at new levels.

    Few combinations of the other inputs each get the whole box. If there are many, each node takes
    them from the nearest anchor, since a combination that occurs nowhere need not be bounded.
    """
    formula, domains = encoder.formula, encoder.domains
    columns, axes = np.arange(basis.width + basis.sparse_width), _mapped_axes(formula)

    def condition(variables: Variables, axes: Any = (), lines: Any = ()) -> Condition:
        return Condition(
            basis, columns, limits, variables, variables[_OFFSET], axes, lines, domains=domains
        )

    at_rows = condition(_variables(anchors))
    if not axes:
        return [at_rows]
    unseen = anchors.assign(**dict.fromkeys(_optional(formula), "\0"))
    if len(sheets := unseen.drop(columns=list(axes)).drop_duplicates()) <= _MOST_SHEETS:
        lines = _lines(basis, axes, extent, len(sheets))
        return [condition(_variables(sheets), axes, lines), *[at_rows] * bool(_optional(formula))]
    grid = np.meshgrid(*_lines(basis, axes, extent, 1))
    nodes, points = np.column_stack([each.ravel() for each in grid]), anchors[list(axes)].to_numpy()
    sides = np.ptp(nodes, axis=0) + 1e-300
    nearest = KDTree(points / sides).query(nodes / sides)[1]
    filled = take(_variables(unseen), nearest) | dict(zip(axes, nodes.T, strict=True))
    return [at_rows, replace(condition(filled), arranged=grid[0].shape)]


def _shape_condition(
    formula: Formula, basis: Basis, atom: Atom, shape: str, extent: Extent
) -> Condition:
    """On the sum of the terms that hold the curve, at every value of what it interacts with."""

    def holds(block: Block) -> bool:
        return any(piece.marginal == atom.label for piece in block.all_pieces)

    for block in basis.sparse_blocks:
        if holds(block.carrier):
            raise ScalesplineError(
                f"shape= cannot hold in {block.term}, whose curves are random. Use factor() there."
            )
    own = basis.only([*filter(holds, basis.blocks)])
    partners = [each for each in formula.atoms if each.label in own.marginals]
    levels = {k: each.levels for k, each in own.marginals.items() if each.levels}
    numeric = (key for each in partners if each.label not in levels for key in each.axes)
    axes, count = tuple(dict.fromkeys([*atom.axes, *numeric])), math.prod(map(len, levels.values()))
    if len(axes) > _MOST_AXES or count > _MOST_SHAPED_SHEETS:
        raise ScalesplineError(
            f"With shape=, {atom.label} may interact with {_MOST_AXES - 1} other numeric columns "
            f"and {_MOST_SHAPED_SHEETS} combinations of levels at most."
        )
    combinations = zip(*itertools.product(*levels.values()), strict=True)
    sheets = dict(zip(levels, map(pd.Categorical, combinations), strict=True))
    steps, weights, sign = _STENCILS[shape]
    return Condition(
        own,
        basis.indices(holds),
        (0.0, math.inf),
        sheets,
        np.zeros(count),
        axes,
        _lines(own, axes, extent, count),
        tuple(steps * np.ptp(extent[axes[0]])),
        tuple(float(sign * each) for each in weights),
    )


def shape_conditions(formula: Formula, basis: Basis, extent: Extent) -> list[Condition]:
    return [_shape_condition(formula, basis, *each, extent) for each in shapes_of(formula)]
