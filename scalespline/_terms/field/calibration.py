"""What multiplies a field's standard errors from place to place, and the evidence for it."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np

from scalespline._terms.field.modulation import Modulation


@dataclass(frozen=True, eq=False)
class Calibration:
    """Errors are multiplied by `far` times `relative`, which is 1 far from the survey.

    A new reading's noise is multiplied by `noise`. Rows that were held out fall in bands by their
    distance from the others. `bands` has each one's `distance`, its `factor`, and the coverage of
    95% intervals `before` and `after`. Without bands, the factors carry the parameters' errors.
    """

    relative: Modulation | None = None
    far: float = 1.0
    noise: float = 1.0
    bands: Mapping[str, np.ndarray] = field(default_factory=dict)

    def at(self, points: np.ndarray) -> np.ndarray | None:
        return self.far * self.relative.at(points) if self.relative else None

    def described(self) -> str:
        if not self.bands:
            return (
                "The survey is small, so its intervals carry the uncertainty of the parameters. "
                f"That widens them by about {self.far - 1:.0%}."
            )
        distance, factor, after = (self.bands[k][[0, -1]] for k in ("distance", "factor", "after"))
        found = f"95% intervals cover {after[0]:.0%} of held-out rows about {distance[0]:.3g}"
        found += " from the data"
        if several := len(self.bands["distance"]) > 1:
            found += f", and {after[1]:.0%} at {distance[1]:.3g}"
        if not self.relative:
            return f"{found}."
        factors = f"{factor[0]:.2f}" + f" near and {factor[1]:.2f} far" * several
        return f"{found}. To that end, standard errors are multiplied by {factors}."

    def stored(self) -> dict[str, Any]:
        relative = self.relative and self.relative.stored()
        return {"relative": relative, "far": self.far, "noise": self.noise, "bands": {**self.bands}}

    @classmethod
    def restored(cls, stored: Mapping[str, Any]) -> Self:
        relative = stored["relative"] and Modulation.restored(stored["relative"])
        return cls(relative, stored["far"], stored["noise"], stored["bands"])
