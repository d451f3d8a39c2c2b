"""What a prediction is asked for."""

import math
from collections.abc import Collection, Sequence
from dataclasses import asdict, dataclass
from numbers import Integral, Real
from typing import Any

from scalespline._errors import ScalesplineError, check_choice


@dataclass(frozen=True)
class Request:
    """The options of `Model.predict`."""

    se: bool = False
    interval: str | None = None
    level: float = 0.95
    terms: str | Sequence[str] | None = None
    scale: str = "response"
    exceed: float | None = None
    draws: int | None = None
    seed: int = 0
    max_se: float | None = None
    max_distance: float | None = None
    derivative: str | None = None
    exclude: str | Sequence[str] | None = None

    def __post_init__(self) -> None:
        check_choice("scale", self.scale, ("response", "link"))
        if self.interval is not None:
            check_choice("interval", self.interval, ("confidence", "prediction"))
        if not isinstance(self.level, Real) or not 0 < self.level < 1:
            raise ScalesplineError(f"level must lie between 0 and 1, not {self.level!r}.")
        if self.exceed is not None and not (
            isinstance(self.exceed, Real) and math.isfinite(self.exceed)
        ):
            raise ScalesplineError(f"exceed must be a finite number, not {self.exceed!r}.")
        if self.draws is not None and not (isinstance(self.draws, Integral) and self.draws > 0):
            raise ScalesplineError(f"draws must be a positive count, not {self.draws!r}.")
        if not isinstance(self.seed, Integral) or self.seed < 0:
            raise ScalesplineError(
                f"seed must be a whole number that is not negative, not {self.seed!r}."
            )
        for name, limit in (("max_se", self.max_se), ("max_distance", self.max_distance)):
            if limit is not None and not (isinstance(limit, Real) and limit > 0):
                raise ScalesplineError(f"{name} must be a positive number, not {limit!r}.")
        for name, labels in (("terms", self.terms), ("exclude", self.exclude)):
            if labels is not None and not (
                isinstance(labels, Collection) and all(isinstance(each, str) for each in labels)
            ):
                raise ScalesplineError(
                    f"{name} must be a label or a list of labels, not {labels!r}."
                )
        if self.terms is not None and self.excluded:
            raise ScalesplineError("Give terms, which names what to keep, or exclude; not both.")
        if self.interval == "prediction" and self.terms is not None:
            raise ScalesplineError('A component has no prediction interval; use "confidence".')
        if self.derivative is not None and not isinstance(self.derivative, str):
            raise ScalesplineError(f"derivative must name one column, not {self.derivative!r}.")
        if self.interval == "prediction" and self.derivative is not None:
            raise ScalesplineError('A derivative has no prediction interval; use "confidence".')

    @property
    def identity(self) -> dict[str, Any]:
        """For a map's fingerprint. Maps that were begun before an option existed still resume."""
        later = ("derivative", "exclude")
        return {k: v for k, v in asdict(self).items() if k not in later or v is not None}

    @property
    def excluded(self) -> list[str]:
        return [self.exclude] if isinstance(self.exclude, str) else list(self.exclude or ())

    @property
    def needs_variance(self) -> bool:
        wanted = (self.interval, self.exceed, self.max_se)
        return bool(self.se) or any(each is not None for each in wanted)
