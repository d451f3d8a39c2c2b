"""A map's layers as panels."""

import math
import re
from typing import Any

import numpy as np
import xarray as xr

from scalespline._data.columns import label_of
from scalespline._errors import ScalesplineError
from scalespline._maps.georeference import crs_of
from scalespline._maps.names import kind_of_layer
from scalespline._plot.canvas import colour_bar, label, literal, panels, tidy_ticks
from scalespline._plot.relief import shade_of

_PIXELS, _SLICES = 640, 3
_VEIL = 0.6  # the opacity of the deepest shade
_PLACE = r" (?=\S+=)"  # A cube's GeoTIFF has bands such as "estimate year=2020".
_COLOURS = {"se": "magma", "exceedance": "RdYlBu_r"}


def _slices(bands: list[xr.DataArray], count: int) -> list[tuple[str, xr.DataArray]]:
    """A few places along the dimensions before (y, x), thinned to what a picture can show."""

    def sliced(band: xr.DataArray, at: tuple[int, ...]) -> tuple[str, xr.DataArray]:
        held = re.split(_PLACE, str(band.name))[1:]
        held += [f"{k}={label_of(band[k].values[i])}" for k, i in zip(band.dims, at, strict=False)]
        strides = {dim: math.ceil(band.sizes[dim] / _PIXELS) for dim in band.dims[-2:]}
        return ", ".join(held).replace("=", " = "), band[at].thin(strides).compute()

    places = [(band, at) for band in bands for at in np.ndindex(band.shape[:-2])]
    chosen = np.unique(np.linspace(0, len(places) - 1, count).astype(int))
    return [sliced(*places[i]) for i in chosen]


def _positions(layer: xr.DataArray, dim: Any) -> np.ndarray:
    values = layer[dim].values
    return values if values.dtype.kind in "fiuM" else np.arange(len(values))


def _shade(panel: Any, values: np.ndarray, x: np.ndarray, y: np.ndarray, aspect: float) -> None:
    """Black over the slopes that face away from the light, and a little white over the others."""
    if (shade := shade_of(values, x.astype(float), y * aspect)) is not None:
        shade = np.nan_to_num(shade)
        veil = np.stack([*[shade > 0] * 3, _VEIL * np.abs(shade)], axis=-1)
        panel.pcolormesh(x, y, veil, rasterized=True)


def plot_map(dataset: xr.Dataset) -> Any:
    bands: dict[str, list[xr.DataArray]] = {}
    for key, band in dataset.data_vars.items():
        if band.size > 1:
            bands.setdefault(re.split(_PLACE, str(key))[0], []).append(band.squeeze())
    names = sorted(
        bands, key=lambda k: (kind_of_layer(k) != "estimate", kind_of_layer(k) != "se", k)
    )
    count = _SLICES * (2 if len(names) <= 2 else 1)
    shown = max(6, [*map(kind_of_layer, names)].count("estimate"))
    layers = {k: _slices(bands[k], count) for k in names[:shown]}
    if not layers:
        raise ScalesplineError("The map has a single cell, so there is nothing to draw.")
    figure, axes = panels(
        sum(map(len, layers.values())), dataset.attrs.get("formula", ""), (5.6, 4.7)
    )
    crs, unused = crs_of(dataset), iter(axes)
    for name, parts in layers.items():
        kind = kind_of_layer(name)
        known = np.concatenate([part.values[np.isfinite(part.values)] for _, part in parts])
        limits = (
            np.quantile(known, [0, 0.995] if kind == "se" else [0, 1]) if known.size else (0, 1)
        )
        subject = parts[0][1].attrs.get("long_name", "standard error" if name == "se" else name)
        for (caption, part), panel in zip(parts, unused, strict=False):
            title, x = f"{subject}\n{caption}", part.dims[-1]
            if part.ndim == 1:
                panel.plot(_positions(part, x), part.values)
                label(panel, title, x)
                continue
            y, (low, high) = part.dims[0], (0, 1) if name == "exceedance" else limits
            colours = _COLOURS.get(kind, "viridis")
            mesh = panel.pcolormesh(
                _positions(part, x),
                _positions(part, y),
                part.values,
                cmap=colours,
                # Errors beyond the survey can dwarf those within it.
                norm="log" if kind == "se" and 0 < 30 * low < high else "linear",
                vmin=low,
                vmax=high,
                rasterized=True,
            )
            geographic = crs is not None and crs.is_geographic
            is_plane = all(part[dim].dtype.kind in "fiu" for dim in (x, y))
            aspect = 1.0
            if is_plane and geographic:
                aspect /= max(math.cos(math.radians(part[y].mean())), 0.1)
            if is_plane and kind == "estimate":
                _shade(panel, part.values, part[x].values, part[y].values, aspect)
            if is_plane and 0.1 < np.ptp(part[x].values) / np.ptp(part[y].values) < 10:
                panel.set_aspect(aspect)
            colour_bar(panel, mesh, extend="max" if kind == "se" else "neither")
            label(panel, title, x, y)
            kinds = [part[dim].dtype.kind for dim in (x, y)]
            for axis, dim, kind in zip((panel.xaxis, panel.yaxis), (x, y), kinds, strict=True):
                if kind in "fiuM":
                    tidy_ticks(axis, kind == "M")
                else:
                    axis.set_ticks(
                        _positions(part, dim), [literal(each) for each in part[dim].values]
                    )
    return figure
