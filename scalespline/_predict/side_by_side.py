"""Every response's layers as one surface: `estimate_Cd`, `se_Cd`, `estimate_Ni`, and so on."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from scalespline._data.table import Kind
from scalespline._errors import ScalesplineError
from scalespline._maps.names import layer_of_response
from scalespline._maps.surface import Layer
from scalespline._predict.predictor import Predictor
from scalespline._predict.request import Request


def check_shared(request: Request) -> None:
    """Refuse what is given in one response's units, or would not be joint."""
    for option in ("exceed", "max_se", "draws"):
        if getattr(request, option) is not None:
            raise ScalesplineError(
                f"{option} is for one response. Ask model.response(name) for it, or give "
                "--response NAME on the command line."
            )


class SideBySide:
    """A `Surface` of the model with this `formula`, from a predictor for each response."""

    def __init__(self, formula: str, sides: Mapping[str, Predictor]) -> None:
        self._formula, self._sides, self._first = formula, sides, next(iter(sides.values()))
        if len(self.layers) < len(sides) * len(self._first.layers):
            raise ScalesplineError(
                f"Two of the responses {', '.join(sides)} would give their layers the same name. "
                "Rename a column."
            )

    @staticmethod
    def _joined(by_response: Mapping[str, Any]) -> dict[str, Any]:
        return {
            layer_of_response(layer, name): values
            for name, own in by_response.items()
            for layer, values in own.items()
        }

    @property
    def inputs(self) -> Mapping[str, Kind]:
        return self._first.inputs

    @property
    def layers(self) -> Mapping[str, Layer]:
        return self._joined({name: each.layers for name, each in self._sides.items()})

    @property
    def position(self) -> tuple[str, str] | None:
        return self._first.position

    @property
    def crs(self) -> str | None:
        return self._first.crs

    @property
    def attrs(self) -> Mapping[str, Any]:
        return {**self._first.attrs, "formula": self._formula}

    @property
    def fingerprint(self) -> str:
        return " ".join(each.fingerprint for each in self._sides.values())

    def __call__(
        self, frame: Mapping[str, Any], length: int | None = None
    ) -> dict[str, np.ndarray]:
        return self._joined({name: each(frame, length) for name, each in self._sides.items()})

    def crossed(
        self, down: Mapping[str, Any], across: Mapping[str, Any]
    ) -> dict[str, np.ndarray] | None:
        found = {}
        for name, each in self._sides.items():
            if (layers := each.crossed(down, across)) is None:
                return None
            found[name] = layers
        return self._joined(found)
