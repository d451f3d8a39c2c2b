"""How the rows were measured, beyond what their family says."""

import math
from dataclasses import dataclass
from numbers import Real
from typing import Any, Literal

import numpy as np

from scalespline._errors import ScalesplineError
from scalespline._families.family import Family


class RowError(ScalesplineError):
    """A bad value in the row at `index` of a batch. Only a scan knows the batch's own place."""

    def __init__(self, message: str, index: int = 0) -> None:
        super().__init__(message)
        self.index = index

    def after(self, rows: int) -> "RowError":
        """The same fault, when so many more rows come before it."""
        return RowError(str(self), self.index + rows)

    def located(self) -> ScalesplineError:
        return ScalesplineError(
            f"{self} The first is in row {self.index + 1} of the data (index {self.index})."
        )


def refuse_rows(faulty: np.ndarray, values: np.ndarray, rule: str) -> None:
    if faulty.any():
        first = int(faulty.argmax())
        raise RowError(f"{rule}; found {values[first]:g}.", first)


@dataclass(frozen=True)
class Measurement:
    """`errors` and `censored` name columns, and `dispersion` is a one-sided formula.

    A `part` of a delta family sees only whether a response is positive, or only those that are.
    It also reads the other part's formula, `beside`, so that both leave out the same rows.
    """

    errors: str | None = None
    sigma: float | None = None
    dispersion: str | None = None
    censored: str | None = None
    part: Literal["presence", "amount"] | None = None
    beside: str | None = None

    @property
    def columns(self) -> list[str]:
        return [name for name in (self.errors, self.censored) if name]

    @property
    def varies(self) -> bool:
        """Whether this model's dispersion has a formula. A presence only reads its columns."""
        return self.dispersion is not None and self.part != "presence"

    @property
    def options(self) -> list[str]:
        """Those of `fit` that were given."""
        names = ("errors", "sigma", "dispersion", "censored")
        return [f"{name}=" for name in names if getattr(self, name) is not None]

    @property
    def held_scale(self) -> float | None:
        """The noise variance at weight 1. Known errors make the weights exact precisions."""
        if self.errors:
            return 1.0
        return None if self.sigma is None else self.sigma**2

    def check_errors(self, errors: np.ndarray, usable: Any = True) -> None:
        rule = f"The errors in column {self.errors!r} must"
        refuse_rows(usable & (errors < 0), errors, f"{rule} not be negative")
        if self.sigma == 0:
            refuse_rows(usable & (errors == 0), errors, f"{rule} be positive beside sigma=0")

    def check_sides(self, sides: np.ndarray, usable: np.ndarray) -> None:
        refuse_rows(
            usable & (sides != 0) & (np.abs(sides) != 1),
            sides,
            f"Column {self.censored!r} must hold -1 where the true value is below the response, "
            "1 where it is above, and 0 where it was measured",
        )

    def check_for(self, family: Family) -> None:
        """Refuse what contradicts itself, or the family."""
        for option in ("errors", "censored"):
            if not isinstance(getattr(self, option), str | None) or getattr(self, option) == "":
                raise ScalesplineError(f"{option} must be the name of a column.")
        self._check_sigma()
        if self.errors and not (family.normal and family.link_name == "identity"):
            raise ScalesplineError(
                f"errors= is for the gaussian family, not {family.name!r}. Give relative "
                "precisions as weights=, or fit a transformed response with its own errors."
            )
        if self.sigma is not None and not family.normal:
            raise ScalesplineError(
                f"sigma= is for the gaussian and lognormal families, not {family.name!r}."
            )
        if self.dispersion is not None and family.log_dispersion is None:
            raise ScalesplineError(
                f"dispersion= needs a family that has one, and the {family.name} has none. "
                + family.if_overdispersed
            )
        if self.censored:
            check_takes_limits(family, "censored=")

    def _check_sigma(self) -> None:
        if (sigma := self.sigma) is None:
            return
        if isinstance(sigma, bool) or not isinstance(sigma, Real) or not 0 <= sigma < math.inf:
            hint = " For a column of standard deviations, use errors=." * isinstance(sigma, str)
            raise ScalesplineError(
                f"sigma must be a number that is not negative, not {sigma!r}.{hint}"
            )
        if sigma == 0 and not self.errors:
            raise ScalesplineError(
                "sigma=0 leaves the rows no noise at all. Give their errors=, or a small sigma."
            )
        if self.dispersion is not None:
            raise ScalesplineError(
                "sigma= cannot be combined with dispersion=, which estimates sigma for each row."
            )


def check_takes_limits(family: Family, what: str) -> None:
    if not family.takes_limits:
        raise ScalesplineError(
            f"{what} is for the gaussian, lognormal, gamma and student_t families, "
            f"not {family.name!r}."
        )
