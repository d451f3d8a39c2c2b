"""What a map needs to know of the model that fills it."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Protocol

import numpy as np

from scalespline._data.table import Kind


@dataclass(frozen=True)
class Layer:
    """One variable of a map. With `draws`, it has a leading dimension `draw` of that length."""

    attrs: dict[str, Any] = field(default_factory=dict)
    draws: int | None = None


class Surface(Protocol):
    """A pure, picklable, pointwise function of the model's input columns."""

    @property
    def inputs(self) -> Mapping[str, Kind]:
        """The columns that it reads."""

    @property
    def layers(self) -> Mapping[str, Layer]:
        """The variables that it gives."""

    @property
    def position(self) -> tuple[str, str] | None:
        """The model's x and y columns."""

    @property
    def crs(self) -> str | None:
        """The CRS of `position`, as WKT."""

    @property
    def attrs(self) -> Mapping[str, Any]:
        """Provenance for the map's attributes."""

    @property
    def fingerprint(self) -> str:
        """Equal for two surfaces only if model and options are."""

    def __call__(self, frame: Mapping[str, Any]) -> dict[str, np.ndarray]:
        """Values for a `Frame`, in shape (n,) or (draws, n). NaN where an input is missing."""

    def crossed(
        self, down: Mapping[str, Any], across: Mapping[str, Any]
    ) -> dict[str, np.ndarray] | None:
        """The same at every pair of two columns' values, row by row; None if that is no quicker."""
