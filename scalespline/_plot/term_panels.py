"""A model's components: curves with bands, masked contour maps, and slices of interactions."""

import functools
import itertools
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from scalespline._basis.basis import INTERCEPT
from scalespline._errors import ScalesplineError
from scalespline._fitted.fitted import Fitted
from scalespline._formula.formula import Term, term_label
from scalespline._plot.canvas import BLUE, colour_bar, label, literal, panels, tidy_ticks
from scalespline._plot.curve_data import Marks
from scalespline._predict.predictor import Predictor
from scalespline._predict.request import Request
from scalespline._survey.rows import Rows
from scalespline._terms.chart import Chart
from scalespline._terms.serial import Serial

_Draw = Callable[[Any], None]
_CURVE, _SIDE, _SLICES, _LISTED_LEVELS = 200, 90, 6, 30
_SHOWN_STEPS = 2000


class _Component:
    """One term. `shown` are the numeric axes of its panels; the other axes are sliced."""

    def __init__(self, fitted: Fitted, term: Term) -> None:
        self.fitted, self.label = fitted, term_label(term)
        marginals = [fitted.basis.marginals[atom.label] for atom in term]
        # A field's level trades against the intercept, so alone it would seem uncertain everywhere.
        self.with_intercept = (
            len(term) == 1 and bool(marginals[0].parts) and fitted.encoder.formula.intercept
        )
        terms = [self.label] + [INTERCEPT] * self.with_intercept
        self.predictor = Predictor(fitted, Request(se=True, terms=terms), ())
        self.levels = {m.label: m.levels for m in marginals if m.levels}
        self.names = {atom.label: ", ".join(a.text for a in atom.arguments) for atom in term}
        self.serial = {m.axes[0]: m for m in marginals if isinstance(m, Serial)}
        numeric = [atom for atom in term if atom.label not in self.levels]
        main = max(numeric, key=lambda a: (len(a.axes), a.is_smooth, a.traits.random), default=None)
        self.shown = main.axes[:2] if main else ()
        self.marginal = fitted.basis.marginals[main.label] if main else None
        others = dict.fromkeys(
            key for atom in numeric for key in atom.axes if key not in self.shown
        )
        self.choices: dict[str, Any] = {key: self._held_values(key) for key in others} | self.levels

    def _held_values(self, key: str) -> np.ndarray:
        if key not in self.serial:
            return self.span(key, 9)[[1, 4, 7]]
        times = self.serial[key].times
        return np.unique(times[np.linspace(0, len(times) - 1, _SLICES).astype(int)])

    def span(self, key: str, count: int) -> np.ndarray:
        if serial := self.serial.get(key):
            return serial.clock.times_of(np.unique(np.linspace(0, serial.steps[-1], count).round()))
        low, high = self.fitted.place.extent[key]
        return np.linspace(low, high, count)

    def is_time(self, key: str) -> bool:
        if serial := self.serial.get(key):
            return serial.clock.unit != "number"
        return self.fitted.encoder.kinds.get(key) == "time"

    def at(self, values: dict[str, Any], n: int) -> tuple[np.ndarray, np.ndarray]:
        spread = {key: np.broadcast_to(each, n).copy() for key, each in values.items()}
        variables = {k: pd.Categorical(v) if k in self.levels else v for k, v in spread.items()}
        eta = self.predictor.linear_predictor(variables, None, n)
        return eta.mean, eta.sd

    def slices(self) -> list[tuple[str, dict[str, Any]]]:
        def text(key: str, value: Any) -> str:
            if key in self.levels:
                return f"{self.names[key]} = {value}"
            if key in self.serial:
                return f"{key} = {self.serial[key].clock.written(value)}"
            return (
                f"{key} = {np.datetime64(int(value), 'D')}"
                if self.is_time(key)
                else f"{key} = {value:.3g}"
            )

        combinations = list(itertools.islice(itertools.product(*self.choices.values()), 1000))
        chosen = np.unique(np.linspace(0, len(combinations) - 1, _SLICES).astype(int))
        held = [dict(zip(self.choices, combinations[i], strict=True)) for i in chosen]
        return [(", ".join(text(*pair) for pair in each.items()), each) for each in held]


def _draw_levels(part: _Component, axes: Any) -> None:
    cells = list(itertools.product(*part.levels.values()))
    mean, sd = part.at(
        dict(zip(part.levels, map(np.array, zip(*cells, strict=True)), strict=True)), len(cells)
    )
    if len(cells) > _LISTED_LEVELS:
        axes.hist(mean, bins=30, color=BLUE)
        label(axes, part.label, "effect", "levels")
        return
    axes.axhline(0, color="0.7", linewidth=0.8)
    axes.errorbar(np.arange(len(cells)), mean, 1.96 * sd, fmt="o", color=BLUE, capsize=3)
    names = [literal(":".join(cell), 20) for cell in cells]
    axes.set_xticks(np.arange(len(cells)), names, rotation=90 if len("".join(names)) > 40 else 0)
    axes.margins(x=0.15 if len(cells) < 6 else 0.04)
    label(axes, part.label, y="effect")


def _draw_curves(marks: Marks, part: _Component, axes: Any) -> None:
    (key,) = part.shown
    x = part.span(key, _SHOWN_STEPS if key in part.serial else _CURVE)
    axes.axhline(0, color="0.7", linewidth=0.8)
    for caption, held in part.slices():
        mean, sd = part.at(held | {key: x}, len(x))
        (line,) = axes.plot(x, mean, label=literal(caption), lw=0.6 if len(x) > _CURVE else None)
        axes.fill_between(
            x, mean - 1.96 * sd, mean + 1.96 * sd, color=line.get_color(), alpha=0.2, linewidth=0
        )
        marks.partial_residuals(axes, part.predictor, key, held, line.get_color())
    marks.rug(axes, key)
    if part.choices:
        axes.legend(fontsize="small", frameon=False)
    tidy_ticks(axes.xaxis, part.is_time(key))
    label(axes, part.label, key, "effect")


def _far_from_data(chart: Chart, footprint: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Beyond the data's own larger gaps, and a twentieth of their extent, in the first two axes."""
    seen, asked = (
        chart.embed(np.column_stack([each[:, :2], np.tile(chart.centre[2:], (len(each), 1))]))
        for each in (np.unique(footprint[:, :2], axis=0), points)
    )
    tree = KDTree(seen)
    gap = np.quantile(tree.query(seen, k=2)[0][:, 1], 0.9)
    return tree.query(asked)[0] > max(1.5 * gap, 0.05 * np.ptp(seen, axis=0).max())


def _surfaces(part: _Component) -> list[_Draw]:
    assert part.marginal is not None
    chart, (x, y) = part.marginal.chart, part.shown
    assert chart is not None
    east, north = np.meshgrid(part.span(x, _SIDE), part.span(y, _SIDE))
    points = np.column_stack([east.ravel(), north.ravel()])
    footprint = part.fitted.place.footprints[part.marginal.label]
    far = _far_from_data(chart, footprint, points)
    for domain in part.fitted.encoder.domains:
        if domain.term == part.marginal.label:
            far |= domain.excludes({x: points[:, 0], y: points[:, 1]})
    scale = chart.scale_by_axis(
        chart.centre[None], 1e-6 * np.maximum(np.ptp(footprint, axis=0), 1e-6)
    )
    results = {
        c: part.at(held | {x: points[:, 0], y: points[:, 1]}, len(points))
        for c, held in part.slices()
    }
    if part.with_intercept:  # shown about its own mean, as a spline is
        results = {c: (mean - mean[~far].mean(), sd) for c, (mean, sd) in results.items()}
    dotted = len(footprint) <= 500 and not part.marginal.parts  # A field keeps only its cells.
    limit = max(np.abs(mean[~far]).max(initial=1e-12) for mean, _ in results.values())

    def draw(values: np.ndarray, title: str, signed: bool, axes: Any) -> None:
        from matplotlib.ticker import MaxNLocator

        levels = MaxNLocator(12, symmetric=True).tick_values(-limit, limit) if signed else 10
        shown = np.ma.array(values, mask=far).reshape(east.shape)
        filled = axes.contourf(
            east, north, shown, levels=levels, cmap="RdBu_r" if signed else "magma"
        )
        if signed and np.ptp(shown) > 0:
            axes.contour(filled, colors="0.3", linewidths=0.3)
        if dotted:
            axes.plot(
                footprint[:, 0], footprint[:, 1], ".", color="0.15" if signed else "w", markersize=2
            )
        colour_bar(axes, filled)
        axes.set(xlim=part.span(x, 2), ylim=part.span(y, 2))
        if 0.15 < np.ptp(east) * scale[0] / (np.ptp(north) * scale[1]) < 6:
            axes.set_aspect(scale[1] / scale[0])
        tidy_ticks(axes.xaxis, part.is_time(x))
        tidy_ticks(axes.yaxis, part.is_time(y))
        label(axes, title, x, y)

    draws: list[_Draw] = [
        functools.partial(draw, mean, f"{part.label}\n{caption}", True)
        for caption, (mean, _) in results.items()
    ]
    if not part.choices:
        draws.append(
            functools.partial(draw, results[""][1], f"standard error of {part.label}", False)
        )
    return draws


def plot_terms(fitted: Fitted, sample: Rows | None = None) -> Any:
    draws: list[_Draw] = []
    curves = functools.partial(_draw_curves, Marks(fitted, sample))
    for term in fitted.encoder.formula.terms:
        part = _Component(fitted, term)
        if len(part.shown) == 2:
            draws += _surfaces(part)
        else:
            draws.append(functools.partial(curves if part.shown else _draw_levels, part))
    if not draws:
        raise ScalesplineError("The model has no terms to draw.")
    figure, axes = panels(len(draws), fitted.encoder.text)
    for draw, panel in zip(draws, axes, strict=True):
        draw(panel)
    return figure
