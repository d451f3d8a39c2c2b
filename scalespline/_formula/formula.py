"""The parts of a parsed formula, and the options that each kind of marginal takes."""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from typing import Any

from scalespline._errors import ScalesplineError, suggest
from scalespline._formula.expression import Expression

_Rule = tuple[Callable[[Any], bool], str]


def _positive(value: Any) -> bool:
    return isinstance(value, float) and 0 < value < math.inf


def _whole(value: Any) -> bool:
    return _positive(value) and value.is_integer()


def _one_of(*words: str) -> _Rule:
    return (lambda value: value in words), " or ".join(f'"{word}"' for word in words)


_POSITIVE: _Rule = (_positive, "a positive number")
_RANK: _Rule = (lambda v: _whole(v) or v in ("all", "auto"), 'a count, "all" or "auto"')
_SMALL_ORDER: _Rule = (lambda v: _whole(v) and v <= 5, "a whole number from 1 to 5")
_STRETCH: _Rule = (
    lambda v: v == "estimate" or all(map(_positive, v if isinstance(v, tuple) else (v,))),
    'a positive number, one per axis in brackets, or "estimate"',
)
_FIELD = {
    "k": _RANK,
    "range": _POSITIVE,
    "variance": _POSITIVE,
    "stretch": _STRETCH,
    "distance": _one_of("chordal", "great_circle"),
}

# function: (number of axes, or None for any; options)
MARGINALS: dict[str, tuple[int | None, dict[str, _Rule]]] = {
    "tps": (
        None,
        {
            "k": _RANK,
            "m": (lambda v: _positive(v) and v <= 10, "a positive number up to 10"),
            "stretch": _STRETCH,
        },
    ),
    "cubic": (
        1,
        {
            "k": _RANK,
            "m": _SMALL_ORDER,
            "domain": (
                lambda v: isinstance(v, tuple) and len(v) == 2 and 0 < v[1] - v[0] < math.inf,
                "(low, high)",
            ),
        },
    ),
    "cyclic": (1, {"k": _RANK, "m": _SMALL_ORDER, "period": _POSITIVE}),
    "sphere": (2, {"k": _RANK}),
    "lines": (1, {"k": _RANK}),
    "radial": (
        None,
        {"k": _RANK, "kernel": (lambda v: isinstance(v, str), "a name"), "stretch": _STRETCH},
    ),
    "matern": (
        None,
        {
            **_FIELD,
            "nu": (
                lambda v: v == "estimate" or (_positive(v) and v <= 30),
                'a positive number up to 30, or "estimate"',
            ),
            "basis": _one_of("knots", "convolution"),
        },
    ),
    "powexp": (
        None,
        {
            **_FIELD,
            "power": (
                lambda v: v == "estimate" or (_positive(v) and v <= 2),
                'a number in (0, 2], or "estimate"',
            ),
        },
    ),
    "factor": (1, {}),
    "re": (None, {"variance": _POSITIVE}),
    "offset": (1, {}),
}
_REQUIRED = {"cyclic": "period", "radial": "kernel"}
_NOT_SMOOTH = ("plain", "factor", "re", "offset")


@dataclass(frozen=True)
class Atom:
    """One marginal as written. `plain` is a linear term or a factor, as its column decides."""

    function: str
    arguments: tuple[Expression, ...]
    options: dict[str, Any] = field(default_factory=dict, compare=False)

    @property
    def label(self) -> str:
        if self.function == "plain":
            return self.arguments[0].column or self.arguments[0].text
        return f"{self.function}({', '.join(each.text for each in self.arguments)})"

    @property
    def is_smooth(self) -> bool:
        return self.function not in _NOT_SMOOTH

    def check(self) -> None:
        axes, rules = MARGINALS[self.function]
        if not self.arguments or axes not in (None, len(self.arguments)):
            raise ScalesplineError(f"{self.label} takes {axes or 'one or more'} column(s).")
        if len(set(self.arguments)) < len(self.arguments):
            raise ScalesplineError(f"{self.label} has the same axis twice.")
        if self.function != "offset" and not all(each.columns for each in self.arguments):
            raise ScalesplineError(
                f"{self.label} has an axis that is a constant. Options are written as k=100."
            )
        for name, value in self.options.items():
            if name not in rules:
                raise ScalesplineError(
                    f"{self.label} has no option {name!r}. {suggest(name, rules)}"
                )
            allowed, description = rules[name]
            if not allowed(value):
                raise ScalesplineError(f"In {self.label}, {name} must be {description}.")
        required = _REQUIRED.get(self.function)
        if required and required not in self.options:
            raise ScalesplineError(f"{self.label} needs {required}=.")


Term = tuple[Atom, ...]


def term_label(term: Term) -> str:
    return ":".join(atom.label for atom in term)


def find_label(label: str, known: Iterable[str], what: str) -> str:
    """The known label that is meant, whatever its spacing."""
    by_squeezed = {"".join(each.split()): each for each in known}
    try:
        return by_squeezed["".join(str(label).split())]
    except KeyError:
        raise ScalesplineError(
            f"The model has no {what} {label!r}. {suggest(label, by_squeezed.values())}"
        ) from None


@dataclass(frozen=True)
class Formula:
    text: str
    response: Expression
    terms: tuple[Term, ...]
    offsets: tuple[Expression, ...]

    @property
    def atoms(self) -> list[Atom]:
        """Each marginal once, with the options of its main effect where it has one."""
        return list(dict.fromkeys(atom for term in self.terms for atom in term))
