"""A raster with its holes filled."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from scalespline._data.table import Kind
from scalespline._maps.surface import Layer, Surface


@dataclass(frozen=True)
class Filled:
    """A `Surface` that copies the input `observed`, with an `se` of 0, and predicts the rest."""

    surface: Surface
    observed: str

    @property
    def inputs(self) -> Mapping[str, Kind]:
        return {**self.surface.inputs, self.observed: "number"}

    @property
    def layers(self) -> Mapping[str, Layer]:
        return self.surface.layers

    @property
    def position(self) -> tuple[str, str] | None:
        return self.surface.position

    @property
    def crs(self) -> str | None:
        return self.surface.crs

    @property
    def attrs(self) -> Mapping[str, Any]:
        return self.surface.attrs

    @property
    def fingerprint(self) -> str:
        return f"{self.surface.fingerprint} filled"

    def __call__(self, frame: Mapping[str, Any]) -> dict[str, np.ndarray]:
        observed = frame[self.observed]
        holes = ~np.isfinite(observed)
        layers = {"estimate": observed.copy(), "se": np.zeros(len(observed))}
        if holes.any():
            predicted = self.surface({name: frame[name][holes] for name in self.surface.inputs})
            for name, values in predicted.items():
                layers[name][holes] = values
        return {name: layers[name] for name in self.layers}

    def crossed(self, down: Mapping[str, Any], across: Mapping[str, Any]) -> None:
        return None
