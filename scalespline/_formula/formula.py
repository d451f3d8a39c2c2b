"""The parts of a parsed formula."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any, Literal

from scalespline._errors import ScalesplineError, suggest
from scalespline._formula.expression import MEASURED, Expression

PLAIN, OFFSET = "plain", "offset"


@dataclass(frozen=True)
class Traits:
    """How a fit treats one kind of marginal.

    It `reads` its arguments as `points`, of which the scan keeps a well-spread sample; as `labels`,
    whose levels the scan counts; as `steps`, whose distinct times it lists; or as `either` numbers
    or labels, as the column decides. A `random` one has a variance, and makes REML the default. The
    columns of an `optional` one may be left out of a prediction, which then is that of a new level.
    `candidates` is the least number of points that the scan's sample should have room for.
    """

    reads: Literal["points", "labels", "steps", "either"]
    random: bool = False
    optional: bool = False
    candidates: int = 0


@dataclass(frozen=True)
class Atom:
    """One marginal as written. `PLAIN` is a linear term or a factor, as its column decides."""

    function: str
    arguments: tuple[Expression, ...]
    options: dict[str, Any] = field(default_factory=dict, compare=False)
    traits: Traits = field(default=Traits("either"), compare=False)
    kind: str | None = field(default=None, compare=False)
    """The kind of term that serves it, if not its function's."""

    @property
    def label(self) -> str:
        if self.function == PLAIN:
            return self.arguments[0].key
        return f"{self.function}({', '.join(each.text for each in self.arguments)})"

    @property
    def axes(self) -> tuple[str, ...]:
        """The keys of its arguments among the variables."""
        return tuple(each.key for each in self.arguments)

    @property
    def is_smooth(self) -> bool:
        return self.traits.reads == "points"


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
    """With several `responses`, its `response` says which of them a row has."""

    text: str
    response: Expression
    terms: tuple[Term, ...]
    offsets: tuple[Expression, ...]
    intercept: bool = True

    @property
    def responses(self) -> tuple[Expression, ...]:
        return self.response.operands if self.response.operation == MEASURED else (self.response,)

    @property
    def is_joint(self) -> bool:
        return len(self.responses) > 1

    @property
    def response_names(self) -> list[str]:
        return [each.key for each in self.responses]

    def text_for(self, response: Expression) -> str:
        """A joint formula with only one of its responses."""
        return response.text + self.text.removeprefix(self.response.text)

    @property
    def atoms(self) -> list[Atom]:
        """Each marginal once, with the options of its main effect where it has one."""
        return list(dict.fromkeys(atom for term in self.terms for atom in term))

    @property
    def inputs(self) -> list[str]:
        """The columns on its right-hand side."""
        expressions = [*(each for atom in self.atoms for each in atom.arguments), *self.offsets]
        return list(dict.fromkeys(name for each in expressions for name in each.columns))
