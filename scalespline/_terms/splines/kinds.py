"""The smooths on knots that formulas may name, and their options."""

import math

from scalespline._formula.formula import Traits
from scalespline._formula.syntax import (
    NAME,
    POSITIVE,
    Option,
    Syntax,
    is_count,
    is_positive,
    one_of,
)
from scalespline._terms.splines.smooths import design_smooth
from scalespline._terms.splines.spline import Spline
from scalespline._terms.term import TermKind

_RANK = Option(lambda v: is_count(v) or v in ("all", "auto"), 'a count, "all" or "auto"')
_ORDER = Option(lambda v: is_positive(v) and v <= 10, "a positive number up to 10")
_SMALL_ORDER = Option(lambda v: is_count(v) and v <= 5, "a whole number from 1 to 5")
_STRETCH = Option(
    lambda v: v == "estimate" or all(map(is_positive, v if isinstance(v, tuple) else (v,))),
    'a positive number, one per axis in brackets, or "estimate"',
)
_DOMAIN = Option(
    lambda v: isinstance(v, tuple) and len(v) == 2 and 0 < v[1] - v[0] < math.inf, "(low, high)"
)
_NU = Option(
    lambda v: v == "estimate" or (is_positive(v) and v <= 30),
    'a positive number up to 30, or "estimate"',
)
_POWER = Option(
    lambda v: v == "estimate" or (is_positive(v) and v <= 2), 'a number in (0, 2], or "estimate"'
)
_SHAPE = one_of("increasing", "decreasing", "convex", "concave")
_RANDOM_FIELD = {
    "range": POSITIVE,
    "variance": POSITIVE,
    "stretch": _STRETCH,
    "distance": one_of("chordal", "great_circle"),
}


def _kind(
    name: str, axes: int | None, required: tuple[str, ...] = (), /, **options: Option
) -> TermKind:
    traits = Traits("points", random="variance" in options)
    syntax = Syntax(traits, axes, {"k": _RANK, **options}, required)
    return TermKind(name, syntax, design_smooth, Spline)


SPLINES = (
    _kind("tps", None, m=_ORDER, stretch=_STRETCH, shape=_SHAPE),
    _kind("cubic", 1, m=_SMALL_ORDER, domain=_DOMAIN, shape=_SHAPE),
    _kind("cyclic", 1, ("period",), m=_SMALL_ORDER, period=POSITIVE),
    _kind("sphere", 2),
    _kind("lines", 1),
    _kind("radial", None, ("kernel",), kernel=NAME, stretch=_STRETCH),
    _kind("matern", None, **_RANDOM_FIELD, nu=_NU, basis=one_of("knots", "convolution")),
    _kind("powexp", None, **_RANDOM_FIELD, power=_POWER),
)
