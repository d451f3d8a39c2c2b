"""What a kind of marginal accepts in a formula: its axes and its options."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from scalespline._errors import ScalesplineError, suggest
from scalespline._formula.formula import OFFSET, Atom, Traits


class Option(NamedTuple):
    allows: Callable[[Any], bool]
    description: str


def is_positive(value: Any) -> bool:
    return isinstance(value, float) and 0 < value < math.inf


def is_count(value: Any) -> bool:
    return is_positive(value) and value.is_integer()


def one_of(*words: str) -> Option:
    return Option(lambda value: value in words, " or ".join(f'"{word}"' for word in words))


POSITIVE = Option(is_positive, "a positive number")
NAME = Option(lambda value: isinstance(value, str), "a name")


@dataclass(frozen=True)
class Syntax:
    """`axes` is the number of arguments, or None for any."""

    traits: Traits
    axes: int | None = None
    options: Mapping[str, Option] = field(default_factory=dict)
    required: tuple[str, ...] = ()

    def check(self, atom: Atom) -> None:
        label, arguments = atom.label, atom.arguments
        if not arguments or self.axes not in (None, len(arguments)):
            raise ScalesplineError(f"{label} takes {self.axes or 'one or more'} column(s).")
        if len(set(arguments)) < len(arguments):
            raise ScalesplineError(f"{label} has the same axis twice.")
        if atom.function != OFFSET and not all(each.columns for each in arguments):
            raise ScalesplineError(
                f"{label} has an axis that is a constant. Options are written as k=100."
            )
        for name, value in atom.options.items():
            if name not in self.options:
                hint = f"Write {value} * {label}." if name == "by" else suggest(name, self.options)
                raise ScalesplineError(f"{label} has no option {name!r}. {hint}")
            if not self.options[name].allows(value):
                raise ScalesplineError(
                    f"In {label}, {name} must be {self.options[name].description}."
                )
        for name in self.required:
            if name not in atom.options:
                raise ScalesplineError(f"{label} needs {name}=.")
