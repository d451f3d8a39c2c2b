"""The term `field(x, y)`: its levels, and what it tells the user."""

from collections.abc import Iterator, Mapping
from dataclasses import asdict, dataclass, field, replace
from typing import Any, ClassVar, Self

import numpy as np

from scalespline._errors import Notice
from scalespline._formula.formula import Atom
from scalespline._kernels.radial import RadialFunction
from scalespline._terms.chart import Chart
from scalespline._terms.field.calibration import Calibration
from scalespline._terms.field.field_mesh import FieldMesh
from scalespline._terms.field.grain import Grain
from scalespline._terms.field.level import Level
from scalespline._terms.field.mesh_kinds import restored_mesh
from scalespline._terms.field.modulation import Modulation
from scalespline._terms.field.plan import Route
from scalespline._terms.field.tiled_level import TiledLevel, Tiling
from scalespline._terms.term import Marginal

_HELD_CELLS, _HELD_ALONG_TRACKS = 1.5, 2.5
TRUTHS = {"True": True, "true": True, "TRUE": True, 1.0: True}
TRUTHS |= {"False": False, "false": False, "FALSE": False, 0.0: False}


@dataclass(frozen=True, eq=False)
class Field(Marginal):
    """Its `parts` are independent levels, from coarse to fine, each a subspace of its own.

    Roughness and `noise` vary if it is `adaptive`, or if that is None and it pays. With very many
    positions it will `screen_coarse_first`: its coarse level is tried alone. Where rows lie along
    tracks, a typical place is `gap` fine cells from the nearest. A `cramped` one has so many copies
    that its cells are too wide for the rows. Its `calibration` scales the errors of predictions.
    Models of earlier releases have a `widening` instead, which their σ already holds.

    One that `stands_in` for a smooth, as detail=True asks, has its label. A `matern` describes it,
    of which the user may have `held` some parameters.
    """

    kind: ClassVar[str] = "field"
    sparse: ClassVar[bool] = True

    axes: tuple[str, ...] = field()
    chart: Chart = field()
    parts: tuple[Level, ...] = field()
    adaptive: bool | None
    strays: int
    noise: Modulation | None = None
    widening: float = 1.0
    calibration: Calibration | None = field(default=None, kw_only=True)
    screen_coarse_first: bool = False
    cramped: bool = False
    gap: float = 0.0
    held: Mapping[str, float] | None = None
    matern: Mapping[str, float] | None = None
    route: Route = field(default_factory=Route)

    @property
    def identity(self) -> Any:
        return self.noise or self.parts[-1].mesh

    @property
    def _varying(self) -> Modulation | None:
        return self.parts[-1].varying

    @property
    def grain(self) -> Grain | None:
        return next((each.grain for each in self.parts if each.grain), None)

    @property
    def fine(self) -> FieldMesh:
        return [each.mesh for each in self.parts if each.order][-1]

    @property
    def has_variance(self) -> bool:
        return True

    @property
    def spacing(self) -> np.ndarray:
        return self.fine.step

    @property
    def rough(self) -> bool:
        return True

    @property
    def stands_in(self) -> bool:
        return not self.label.startswith(f"{self.kind}(")

    def width(self, part: str) -> int:
        return sum(each.size for each in self.parts) if part == "s" else 0

    def features(self, where: np.ndarray, part: str) -> np.ndarray:
        return np.hstack([each.features(where, part) for each in self.parts])

    def footprint(self, points: np.ndarray) -> np.ndarray:
        """Points that cover these, for masks by distance."""
        return self.fine.footprint(points)

    def simplified(self) -> Self | None:
        """A far cheaper form to try first. The residuals in its own `windows` then decide."""
        if not self.screen_coarse_first or self.adaptive or self.held or len(self.parts) == 1:
            return None
        return replace(self, parts=self.parts[:1], adaptive=False, screen_coarse_first=False)

    def relative_noise(self, where: np.ndarray) -> np.ndarray | None:
        """What multiplies each row's noise variance, if that varies."""
        return self.noise.at(where) ** 2 if self.noise else None

    def adapted(
        self, shares: Mapping[str, np.ndarray], misfit: np.ndarray | None
    ) -> tuple[Self, float, float]:
        """Itself, changed to suit a fit better; that change's degrees of freedom, and its promise.

        `shares` holds, by part, each coefficient's edf and its penalty over the noise variance.
        `misfit` holds each window's rows and their standardised squares, if the noise may vary.
        The promise is the gain in 2·log-likelihood that it expects.
        """
        # A level of long range would be bent by a factor, and not only made rougher.
        local = [each.part for each in self.parts if each.mesh.cell_size <= self.fine.cell_size]
        totals: Any = sum(
            shares[each.part]
            if each.tiled
            else self.fine.windows.totals(each.mesh.centres(), shares[each.part])
            for each in self.parts
            if each.part in local
        )
        constant, noise = Modulation.constant(self.fine), self.noise
        lone = self.parts[-1].tiled
        varying, degrees, promise = (self._varying or constant).rescaled(totals, lone)
        if misfit is not None:
            noise, more, gain = (noise or constant).rescaled(misfit - totals * [1, 0], lone)
            degrees, promise = degrees + more, promise + gain
        parts = tuple(replace(k, varying=varying) if k.part in local else k for k in self.parts)
        return replace(self, parts=parts, noise=noise), degrees, promise

    def resampled(self, shares: Mapping[str, np.ndarray], misfit: np.ndarray | None) -> Self | None:
        """With a wider sample for its tiles, if that missed a place which a fit cannot follow."""
        finest: Any = self.parts[-1]
        if misfit is None or not (wider := finest.resampled(shares[finest.part][:, 0], misfit)):
            return None
        return replace(self, parts=(*self.parts[:-1], wider))

    def error_factors(self, where: np.ndarray) -> np.ndarray | None:
        """What multiplies the error of a prediction at each row, if that is calibrated."""
        return self.calibration.at(where) if self.calibration else None

    @property
    def noise_factor(self) -> float:
        """Likewise for the noise of a new reading."""
        return self.calibration.noise if self.calibration else 1.0

    @property
    def held_side(self) -> float:
        """Of the small blocks that are held out, in fine cells."""
        return _HELD_ALONG_TRACKS if self.gap else _HELD_CELLS

    def held_out(self, where: np.ndarray, one_in: int) -> np.ndarray:
        """Some small blocks, in a staggered pattern; or some of the tracks' visits to those.

        Tracks disagree where they cross, by more than either's own rows show. So each run of rows
        through a block is held out or not, whatever becomes of the others there.
        """
        blocks = self.fine.blocks(where, self.held_side)
        if not self.gap:
            return blocks @ [1, 3] % one_in == 0
        begins = (np.diff(blocks, axis=0, prepend=np.nan) != 0).any(axis=1)
        entries = self.fine.blocks(where[begins], 1e-3)
        return (entries @ [1, 3] % one_in == 0)[begins.cumsum() - 1]

    def described(self, atom: Atom) -> dict[str, float]:
        return dict(self.matern or {})

    def warnings(self) -> Iterator[Notice]:
        if self.route.shortfall:
            yield Notice("field_blurred", self.route.shortfall, self.route.remedy, self.label)
        if self.cramped:
            yield Notice(
                "copies_coarse",
                f"{self.label} has so many copies that its cells were made wide for the gaps "
                "between the positions. It may blur them, or overshoot between them.",
                "Use matern() in its place, whose copies cost less, or set resolution=.",
                self.label,
            )

    def notes(self) -> Iterator[Notice]:
        def cell(mesh: FieldMesh) -> str:
            return " × ".join(f"{each:.3g}" for each in mesh.step)

        finest = self.parts[-1]
        refined = "" if finest.order else f", refined to {cell(finest.mesh)} where rows are dense"
        varies = "varies over the survey" if self._varying else "is the same everywhere"
        varies += ", and so does the noise" * bool(self.noise)
        cause = f"{self.label} has cells of {cell(self.fine)}{refined}. Its roughness {varies}."
        cause += " It follows the grain of the ground, with tension at steps." * bool(self.grain)
        how = "Write it as a field() with" if self.stands_in else "Set"
        remedy = f"{how} resolution= or adaptive= to change that."
        yield Notice("field_resolution", cause, remedy, self.label)
        reason = self.route.reason and f"{self.route.reason}. "
        if finest.tiled:
            unchecked = "" if self.calibration else ", and its intervals are not calibrated"
            yield Notice(
                "field_tiled",
                f"{self.label} is solved in tiles, by multigrid. {reason}Its parameters come from "
                "a sample of the survey, and its edf and likelihood are close estimates. It does "
                f"not follow the grain of the ground{unchecked}.",
                "" if self.calibration else "In a Gaussian fit, adaptive=True calibrates them.",
                self.label,
            )
        elif reason:
            yield Notice(
                "field_cells", f"{self.label} is solved directly. {reason}".strip(), term=self.label
            )
        if self.calibration:
            yield Notice("field_intervals", self.calibration.described(), term=self.label)
        if self.strays:
            yield Notice(
                "field_strays",
                f"{self.label} does not reach {self.strays:,} position(s) far from all the others.",
                "Their rows inform only the other terms.",
                self.label,
            )

    def stored(self) -> dict[str, Any]:
        calibration = self.calibration and self.calibration.stored()
        optional = {
            "calibration": calibration,
            "matern": self.matern,
            "route": self.route != Route() and asdict(self.route),
        }
        return {
            "chart": self.chart.stored(),
            "levels": {each.part: each.stored() for each in self.parts},
            "roughness": self._varying and self._varying.stored(),
            "noise": self.noise and self.noise.stored(),
            "widening": self.widening,
            "strays": self.strays,
        } | {name: value for name, value in optional.items() if value}

    @classmethod
    def restored(
        cls, atom: Atom, stored: Mapping[str, Any], kernels: Mapping[str, RadialFunction]
    ) -> Self:
        roughness = stored["roughness"] and Modulation.restored(stored["roughness"])
        levels = tuple(
            Level(
                atom.label,
                part,
                atom.axes,
                restored_mesh(each["mesh"]),
                each["order"],
                each["uniform"],
                each["longest"],
                roughness if each["varying"] else None,
                each.get("power", 1.0),
                fixed="fixed" in each,
                **each.get("fixed", {}),
                grain=Grain.restored(each["grain"]) if "grain" in each else None,
            )
            for part, each in stored["levels"].items()
        )
        if tiling := stored["levels"][levels[-1].part].get("tiling"):
            ratio = round(levels[-2].mesh.step[0] / levels[-1].mesh.step[0])
            levels = (*levels[:-1], TiledLevel.of(levels[-1], Tiling(**tiling, ratio=ratio)))
        noise = stored["noise"] and Modulation.restored(stored["noise"])
        chart = Chart.restored(stored["chart"])
        return cls(
            atom.label,
            atom.axes,
            chart,
            levels,
            adaptive_option(atom),
            stored["strays"],
            noise,
            stored["widening"],
            calibration=stored.get("calibration") and Calibration.restored(stored["calibration"]),
            matern=stored.get("matern"),
            route=Route(**stored.get("route", {})),
        )


def adaptive_option(atom: Atom) -> bool | None:
    return TRUTHS.get(atom.options.get("adaptive", ""))
