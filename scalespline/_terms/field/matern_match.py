"""Between a field's levels and one isotropic Matérn, by matching their spectra.

A variance is ∫S(ω)d²ω/4π². At frequencies that the rows resolve, kriging depends on the logarithm
of the spectrum of the signal plus the noise. Of higher ones it sees only the variance they hold.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.optimize import least_squares

from scalespline._terms.field.level import Level

MATERN = ("variance", "range", "nu")
_RADII, _ANGLES = 64, np.pi * np.arange(0.5, 6) / 6
_LEAST_NU, _MOST_NU = 0.2, 4.0
_FAINT = 0.03  # of the variance that the rows cannot resolve, below which a misfit is harmless
_HATS = 4 / 9  # the mean variance of independent hat functions


class Spectra:
    """The rows lie about `spacing` apart, and `noise` is the spectrum of their errors."""

    def __init__(self, levels: Sequence[Level], spacing: float, noise: float) -> None:
        self.levels, self.cell = levels, levels[-1].mesh.cell_size
        self.extent = levels[0].mesh.side * levels[0].mesh.cell_size
        self.radii = np.geomspace(1 / self.extent, np.pi / self.cell, _RADII)
        self.spacing, self.noise = max(spacing, self.cell), max(noise, 1e-200)
        self.resolved = self.radii <= max(np.pi / self.spacing, self.radii[_RADII // 4])

    def of_matern(self, variance: float, reach: float, nu: float) -> tuple[np.ndarray, np.ndarray]:
        """The spectrum, and the variance above each frequency."""
        falling = 1 + (reach * self.radii) ** 2
        above = variance * falling**-nu
        return 4 * np.pi * nu * reach**2 * above / falling, above

    def of_levels(self, levels: Sequence[Level], variances: Any) -> tuple[np.ndarray, np.ndarray]:
        """The same, on average over the directions."""
        spectrum, beyond = np.zeros(_RADII), 0.0
        rings = self.radii**2 / (2 * np.pi) * math.log(self.radii[1] / self.radii[0])
        for level, b in zip(levels, variances, strict=True):
            u, v = (
                np.outer(self.radii * side, direction(_ANGLES))
                for side, direction in zip(level.mesh.ground, (np.cos, np.sin), strict=True)
            )
            boxes = np.sinc(u / (2 * np.pi)) * np.sinc(v / (2 * np.pi))
            splines = boxes ** (2 * level.mesh.degree + 2)
            own = b * level.mesh.cell_size**2 * (splines * level.spectrum(u, v)).mean(axis=1)
            spectrum += own
            if not level.order:  # Only hats have much variance beyond the highest frequency.
                beyond += b * _HATS - (own @ rings - own[-1] * rings[-1] / 2)
        shares = spectrum * rings
        return spectrum, beyond + shares[::-1].cumsum()[::-1] - (shares + shares[-1]) / 2

    def nearest_matern(self, variances: np.ndarray, held: Mapping[str, float]) -> dict[str, float]:
        """To the levels, at these prior variances. The rows tell more of higher frequencies."""
        spectrum, above = (each[self.resolved] for each in self.of_levels(self.levels, variances))
        white = self.noise + above[-1] * self.spacing**2
        whole = max(variances @ [each.unit_variance for each in self.levels], 1e-200)
        limits = {
            "variance": (whole * 1e-6, whole * 1e6),
            "range": (self.cell / 10, 10 * self.extent),
            "nu": (_LEAST_NU, _MOST_NU),
            "white": (white / 10, white * 10),
        }
        free, weights = [name for name in limits if name not in held], self.radii[self.resolved]
        weights = np.sqrt(weights / weights[-1])

        def values(x: np.ndarray) -> dict[str, float]:
            return dict(zip(free, np.exp(x).tolist(), strict=True)) | dict(held)

        def misfit(x: np.ndarray) -> np.ndarray:
            own = values(x)
            signal = self.of_matern(*(own[name] for name in MATERN))[0][self.resolved]
            return weights * np.log((signal + own["white"]) / (spectrum + white))

        bounds = np.log([limits[name] for name in free]).T
        best = values(least_squares(misfit, bounds.mean(axis=0), bounds=bounds).x)
        return {name: best[name] for name in MATERN}

    def nearest_levels(self, matern: Mapping[str, float]) -> tuple[Level, ...]:
        """Fixed ones, whose sum is most like the Matérn."""
        spectrum, above = self.of_matern(*(matern[name] for name in MATERN))
        hidden = (spectrum < self.noise) | ~self.resolved
        faint = _FAINT * above[hidden.argmax() if hidden.any() else -1] + 1e-300
        white = self.noise + above[self.resolved][-1] * self.spacing**2
        plain = [replace(each, elongation=0.0, shear=0.0) for each in self.levels]
        slots = [
            (i, name, parameter)
            for i, each in enumerate(plain)
            for name, parameter in each.free.items()
            if name not in ("elongation", "shear")
        ]

        def levels_at(x: np.ndarray) -> list[Level]:
            values: list[dict[str, float]] = [{} for _ in plain]
            for (i, name, _), value in zip(slots, np.exp(x[len(plain) :]).tolist(), strict=True):
                values[i][name] = value
            return [each.at(own) for each, own in zip(plain, values, strict=True)]

        def misfit(x: np.ndarray) -> np.ndarray:
            own, over = self.of_levels(levels_at(x), np.exp(x[: len(plain)]))
            seen = ((own + white) / (spectrum + white))[self.resolved]
            return np.log(np.r_[seen, (over + faint) / (above + faint)])

        # Each level starts with what the Matérn has at a wavelength of about eight of its cells.
        cells = np.array([each.mesh.cell_size for each in plain])
        at = np.interp(0.7 / cells, self.radii, np.log(spectrum + 1e-300)) - 2 * np.log(cells)
        ranges = np.log([(each.low, each.high) for *_, each in slots])
        low, high = np.r_[at - 25, ranges[:, 0]], np.r_[at + 10, ranges[:, 1]]
        starts = [
            math.log(matern["range"] / cells[i]) if name == "reach" else math.log(each.start)
            for i, name, each in slots
        ]
        first = np.clip(np.r_[at - 1, starts], low + 0.01, high - 0.01)
        x = least_squares(misfit, first, bounds=(low, high), ftol=1e-4, max_nfev=60).x
        pairs = zip(levels_at(x), np.exp(x[: len(plain)]).tolist(), strict=True)
        return tuple(replace(each, fixed=True, variance=b) for each, b in pairs)
