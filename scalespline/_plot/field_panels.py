"""What an adaptive field found: its local prior, and how its intervals held at each distance."""

from typing import Any

import numpy as np
from scipy.spatial import KDTree

from scalespline._errors import ScalesplineError
from scalespline._fitted.fitted import Fitted
from scalespline._plot.canvas import BLUE, RED, colour_bar, label, panels, tidy_ticks
from scalespline._terms.field.field_term import Field

_PIXELS, _STROKES = 300, 45  # along the longer side
_SHOWN_CELLS = 4  # from the data


def _grid(fitted: Fitted, field: Field, count: int) -> tuple[np.ndarray, np.ndarray, float]:
    """Points in a raster's shape, which of them are near the data, and the panel's aspect."""
    ends, ground = np.array([fitted.place.extent[key] for key in field.axes]), field.fine.ground
    scale = ground / field.fine.step
    sides = np.ptp(ends, axis=1) * scale
    counts = np.maximum(count * sides / sides.max(), 2).astype(int)
    axes = (np.linspace(a, b, n) for (a, b), n in zip(ends, counts, strict=True))
    points, embed = np.stack(np.meshgrid(*axes), axis=-1), field.chart.embed
    reach = max(_SHOWN_CELLS * field.fine.cell_size, sides.max() / count)
    tree = KDTree(embed(fitted.place.footprints[field.label]))
    near = np.isfinite(tree.query(embed(points.reshape(-1, 2)), distance_upper_bound=reach)[0])
    return points, near.reshape(points.shape[:2]), scale[1] / scale[0]


def _strokes(axes: Any, fitted: Fitted, field: Field) -> None:
    assert field.grain is not None
    points, near, _ = _grid(fitted, field, _STROKES)
    elongation, shear = field.grain.at(points[near])[:2]
    angle, size = np.arctan2(shear, elongation) / 2, np.hypot(elongation, shear)
    plain = {"headlength": 0, "headaxislength": 0, "headwidth": 1, "pivot": "middle"}
    scale = 1.2 * size.max(initial=1e-9) * points.shape[1]
    along = size * np.cos(angle), size * np.sin(angle)
    axes.quiver(*points[near].T, *along, color="0.1", width=0.003, scale=scale, **plain)


def plot_local_prior(fitted: Fitted) -> Any:
    from matplotlib.colors import CenteredNorm

    fields = fitted.basis.fields.values()
    field = next((k for k in fields if k.grain or k.parts[-1].varying), None)
    if field is None:
        raise ScalesplineError("The model has no field whose prior varies from place to place.")
    points, near, aspect = _grid(fitted, field, _PIXELS)
    flat, layers = points.reshape(-1, 2), {}
    if field.grain:
        layers["grain (strokes), and steps (shade)"] = field.grain.at(flat)[2]
    for name, factor in (("roughness", field.parts[-1].varying), ("noise", field.noise)):
        if factor:
            layers[f"log₂ of the factor on the {name}"] = np.log2(factor.at(flat))
    figure, axes = panels(len(layers), field.label, (5.6, 4.7))
    for panel, (title, values) in zip(axes, layers.items(), strict=True):
        colours: Any = {"cmap": "RdBu_r", "norm": CenteredNorm()}
        if title.startswith("grain"):
            colours = {"cmap": "Oranges", "vmin": 0, "vmax": 1, "alpha": 0.5}
        shown = np.ma.array(values.reshape(near.shape), mask=~near)
        colour_bar(panel, panel.pcolormesh(*points.T.swapaxes(1, 2), shown, **colours))
        label(panel, title, *field.axes)
        panel.set_aspect(aspect)
        for axis in (panel.xaxis, panel.yaxis):
            tidy_ticks(axis, False)
    if field.grain:
        _strokes(axes[0], fitted, field)
    return figure


def plot_coverage(fitted: Fitted) -> Any:
    found = [(k.label, k.calibration.bands) for k in fitted.basis.fields.values() if k.calibration]
    if not found or not found[0][1]:
        raise ScalesplineError(
            "The model has no field whose intervals were checked on held-out rows. That takes an "
            "adaptive field, a Gaussian response and a few hundred rows."
        )
    name, bands = found[0]
    figure, (left, right) = panels(2, name)
    distance, caption = bands["distance"], "distance from the data"
    left.axhline(95, color="0.6", linewidth=0.8)
    left.plot(distance, 100 * bands["before"], "o--", color=RED, label="as fitted")
    left.plot(distance, 100 * bands["after"], "o-", color=BLUE, label="calibrated")
    left.legend(frameon=False)
    label(left, "held-out rows within 95% intervals", caption, "%")
    right.axhline(1, color="0.6", linewidth=0.8)
    right.plot(distance, bands["factor"], "o-", color=BLUE)
    label(right, "factor on standard errors", caption)
    return figure
