"""What a kind of term provides. docs/architecture.md shows how to add one.

A term of a formula is a product of marginals. Each marginal offers features for some of three
parts: `p`, unpenalised and orthogonal to the constant; `r`, unpenalised and raw, for a term whose
margin is not in the model; and `s`, penalised.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any, ClassVar, Self

import numpy as np

from scalespline._cluster.memory import Memory
from scalespline._errors import Notice, ScalesplineError, suggest
from scalespline._formula.formula import Atom
from scalespline._formula.syntax import Syntax
from scalespline._kernels.radial import RadialFunction
from scalespline._terms.chart import Chart, Geography
from scalespline._terms.scan_summary import ScanSummary

Variables = dict[str, Any]
"""Evaluated expressions by key: float arrays, or a Categorical under a grouping's label."""

_SQUARES_HELD = 12  # p × p matrices alive at the peak of a fit


class _Defaults:
    """What a kind of marginal need not have. They are no fields, but a kind may make them so."""

    axes: tuple[str, ...] = ()
    levels: tuple[str, ...] = ()
    chart: Chart | None = None
    parts: tuple[Any, ...] = ()
    part: str = ""

    @property
    def has_variance(self) -> bool:
        """Whether its prior variance is about the same everywhere, and so means something."""
        return False

    @property
    def spacing(self) -> Any:
        """The distance from knot to knot along each axis, as an array, if it has knots."""
        return None

    @property
    def rough(self) -> bool:
        """Whether its prior has no slope at a point. Then it has a `spacing`."""
        return False


@dataclass(frozen=True)
class Marginal(_Defaults, ABC):
    """Its penalised features are whitened, so that their penalty is the sum of squares.

    `kind` names it in a stored model. The coefficients of a `parametric` one are reported by name.
    It is placed by numeric `axes`, among which a `chart` measures distance, or by `levels`.

    A `sparse` one is a `SparseMarginal`, or is the sum of several: its `parts`, each with its own
    smoothing parameter and its own name `part`.
    """

    kind: ClassVar[str]
    parametric: ClassVar[bool] = False
    sparse: ClassVar[bool] = False

    label: str

    @abstractmethod
    def width(self, part: str) -> int: ...

    @abstractmethod
    def features(self, where: np.ndarray, part: str) -> np.ndarray:
        """The (n, width) columns of one part."""

    def locate(self, variables: Variables) -> np.ndarray:
        """Where each row lies, in the form that `features` takes."""
        return np.array([variables[key] for key in self.axes]).T

    def check_fitted(self, variables: Variables, where: np.ndarray) -> None:
        """Refuse rows that can be predicted, but cannot be fitted."""

    def typical(self, sample: Variables, count: int) -> np.ndarray:
        """As `locate`, for `count` rows like the data's; `sample` has their numeric variables."""
        return self.locate(sample)

    def unspanned(self, where: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The penalised features, and the prior variance that they miss."""
        return self.features(where, "s"), np.zeros(len(where))

    def beyond_level(self, missed: np.ndarray, rank: int, counted: float = 0.0) -> np.ndarray:
        """The share of that variance that a standard error should carry."""
        return missed

    def correlations(self, a: np.ndarray, b: np.ndarray, missed: bool) -> np.ndarray:
        """Between two sets of places, of the prior that its columns span, or that they miss.

        A place is a row: `where`, as its `chart` embeds it. By default, places are independent.
        """
        return 1.0 * (a[:, None] == b).all(axis=2)

    @property
    def identity(self) -> Any:
        """An object that is the same for two marginals only if their columns and patterns are."""
        return self

    def warnings(self) -> Iterator[Notice]:
        """Where it had to fall short of what was asked."""
        yield from ()

    def notes(self) -> Iterator[Notice]:
        """What it chose for itself."""
        yield from ()

    def described(self, atom: Atom) -> dict[str, float]:
        """Its entries in `covariance_parameters`, beside the variance."""
        return {}

    @abstractmethod
    def stored(self) -> dict[str, Any]:
        """Its part of the model format: numbers, texts and arrays, by name."""

    @classmethod
    def restored(
        cls, atom: Atom, stored: Mapping[str, Any], kernels: Mapping[str, RadialFunction]
    ) -> Self:
        return cls(atom.label, **stored)


@dataclass(frozen=True)
class Choices:
    """What the user says of the design beyond the formula. Points are in the variables' own units.

    An `obstacle` names what keeps the model from being solved in tiles, which have so much `disk`.
    `gauge` takes a pass to find the cell that the rows support, as `supported_cell`. A fit that is
    `validated` on folds needs more memory.
    """

    knots: str | Mapping[str, Any] = "farthest"
    mesh: Mapping[str, Any] = field(default_factory=dict)
    kernels: Mapping[str, RadialFunction] = field(default_factory=dict)
    geography: Geography | None = None
    memory: Memory = field(default_factory=Memory)
    objects: Mapping[str, Any] = field(default_factory=dict)
    obstacle: str | None = "the kind of fit"
    validated: bool = False
    gauge: Callable[..., float] | None = None
    disk: float = math.inf


@dataclass(frozen=True, kw_only=True)
class Context(Choices):
    """All that a term may be built from, beside its text. `knots`, `mesh` and `ranks` are by label.

    `copies` counts the steps or levels that each atom is crossed with. Every term also has a copy
    for each of the `responses`.
    """

    knots: Mapping[str, Any] = field()
    summary: ScanSummary
    ranks: Mapping[str, int]
    copies: Mapping[str, int]
    responses: int

    def named_object(self, atom: Atom, option: str) -> Any:
        return named_object(self.objects, atom, option)


def named_object(objects: Mapping[str, Any], atom: Atom, option: str) -> Any:
    name = atom.options[option]
    if name not in objects:
        raise ScalesplineError(
            f"{atom.label} needs objects={{{name!r}: ...}}, or --object {name}=PATH on the "
            f"command line. {suggest(name, objects) if objects else ''}".strip()
        )
    return objects[name]


@dataclass(frozen=True)
class TermKind:
    """A function that formulas may name, and the class of the `marginal` that it makes.

    `design` returns that marginal, or a `Smooth`, which builds one for any kernel parameters.
    """

    name: str
    syntax: Syntax
    design: Callable[[Atom, Context], Any]
    marginal: type[Marginal]


def check_memory(columns: int, memory: Memory, what: str) -> None:
    """Refuse more dense columns than a fit can hold."""
    square = 8.0 * columns**2
    memory.require(
        f"{what} would have {columns:,} columns and",
        "Lower k, or use field(x, y) for fine scales.",
        process=_SQUARES_HELD * square,
        one_task=6 * square,  # an eigendecomposition, or a merge of sums
        each_task=2 * square,
    )
