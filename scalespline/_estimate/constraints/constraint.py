"""What the user asks of the fitted function, and what that did to its coefficients."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from scalespline._errors import ScalesplineError
from scalespline._families.family import Family
from scalespline._formula.formula import Atom, Formula

Bounds = tuple[float, float]
UNBOUNDED = (-math.inf, math.inf)


@dataclass(frozen=True)
class Constraint:
    """`bounds` are on the mean. They are enforced at the inputs of the rows `anchors`, and around.

    `shift` is the constrained coefficients less the free ones, and `shape_shift` is the part of it
    that is due to the shapes.
    """

    bounds: Bounds
    anchors: pd.DataFrame
    shift: np.ndarray
    shape_shift: np.ndarray


def shapes_of(formula: Formula) -> list[tuple[Atom, str]]:
    shaped = [atom for atom in formula.atoms if "shape" in atom.options]
    for atom in shaped:
        if len(atom.axes) > 1:
            raise ScalesplineError(f"shape= is for a curve of one column, not for {atom.label}.")
    return [(atom, atom.options["shape"]) for atom in shaped]


def checked_bounds(given: Any, family: Family) -> Bounds:
    """A limit that the family's link already keeps becomes infinite."""
    if given is None:
        return UNBOUNDED
    ends = list(given) if isinstance(given, Iterable) and not isinstance(given, str | dict) else []
    if len(ends) != 2 or not all(
        end is None or (isinstance(end, Real) and not math.isnan(end)) for end in ends
    ):
        raise ScalesplineError(
            f"bounds must be (low, high), each a number or None, such as (0, None); not {given!r}."
        )
    low, high = (
        own if end is None else float(end) for end, own in zip(ends, UNBOUNDED, strict=True)
    )
    if low >= high:
        raise ScalesplineError(
            f"The bounds contradict each other: the lower, {low:g}, must be below the upper, "
            f"{high:g}."
        )
    floor, ceiling = family.mean_limits
    outside = [end for end in (low, high) if math.isfinite(end) and not floor <= end <= ceiling]
    if outside or low >= ceiling or high <= floor:
        raise ScalesplineError(
            f"The bounds ({low:g}, {high:g}) contradict the {family.name} family, whose mean lies "
            f"between {floor:g} and {ceiling:g}."
            + " They apply to the probability, not to the count."
            * family.takes_trials
        )
    return low if low > floor else -math.inf, high if high < ceiling else math.inf


def on_link_scale(bounds: Bounds, family: Family) -> Bounds:
    low, high = (float(family.link(end)) if math.isfinite(end) else end for end in bounds)
    return low, high
