"""Pictures of the search, the residuals and the variogram."""

from typing import Any

import numpy as np
from scipy.special import ndtri

from scalespline._diagnostics.residuals import ResidualPredictor
from scalespline._diagnostics.variogram import variogram
from scalespline._estimate.scores.quantile_residuals import quantile_residuals
from scalespline._fitted.fitted import Fitted
from scalespline._plot.canvas import BLUE, RED, label, literal, panels, tidy_ticks
from scalespline._survey.rows import Rows


def plot_search(fitted: Fitted) -> Any:
    from matplotlib.ticker import LogLocator

    search, report = fitted.report.search, fitted.report
    name = fitted.rule.criterion.upper()
    figure, (grid, path, smoothing) = panels(3, fitted.encoder.text)
    scores, edf = search["score"].values, search["edf"].values
    if np.isfinite(scores).any():
        for i, (along, values) in enumerate(zip(edf, scores, strict=True)):
            grid.plot(
                along,
                np.where(np.isfinite(values), values, np.nan),
                color=BLUE,
                alpha=0.5,
                linewidth=0.9,
                label="one θ of the grid" * (i == 0),
            )
        low, top = scores.min(), np.quantile(scores[np.isfinite(scores)], 0.6)
        if fitted.family.quadratic:  # else the grid scored a working model
            grid.plot(fitted.edf, report.score, "*", color=RED, markersize=12, label="the fit")
            low = min(low, report.score)
        if top > low:
            grid.set_ylim(low - 0.08 * (top - low), top)
        grid.set_xscale("log")
        grid.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
        grid.xaxis.set_major_formatter("{x:g}")
        grid.minorticks_off()
        grid.legend(fontsize="small", frameon=False)
    label(grid, "The grid" if scores.size else "No grid was searched", "edf", name)
    path.plot(search["newton_score"].values, "o-", color=RED)
    label(path, "The Newton path", "step", name)
    path.ticklabel_format(axis="y", useOffset=False)
    for subspace in search["subspace"].values:
        steps = np.log10(search["newton_smoothing"].sel(subspace=subspace).values)
        dropped = " → ∞" if np.isinf(fitted.subspaces.loc[subspace, "smoothing"]) else ""
        smoothing.plot(
            np.where(np.isfinite(steps), steps, np.nan), ".-", label=literal(subspace + dropped)
        )
    if search.sizes["subspace"]:
        smoothing.legend(fontsize="x-small", framealpha=0.6)
    label(smoothing, "Smoothing parameters", "step", "log₁₀ λ")
    for axes in (path, smoothing):
        axes.xaxis.get_major_locator().set_params(integer=True)
    return figure


def plot_residuals(fitted: Fitted, sample: Rows) -> Any:
    of_rows, coords = ResidualPredictor(fitted), fitted.place.coords
    misfit = of_rows.misfit(sample)
    residuals = quantile_residuals(fitted.family, of_rows.weighted(sample), misfit.eta)
    placed = coords is not None and set(coords) <= set(sample.variables)
    figure, axes = panels(3 + placed, fitted.encoder.text)
    dots = {"s": max(2, 14 - len(sample) / 200), "linewidths": 0, "rasterized": True}
    for panel, values, name in (
        (axes[0], misfit.eta, "linear predictor"),
        (axes[2], misfit.leverage, "leverage"),
    ):
        panel.scatter(values, residuals, color=BLUE, alpha=0.6, **dots)
        panel.axhline(0, color="0.4", linewidth=0.8)
        label(panel, f"Against the {name}", name, "quantile residual")
    axes[1].scatter(
        ndtri((np.arange(len(sample)) + 0.5) / len(sample)),
        np.sort(residuals),
        color=BLUE,
        **dots,
    )
    axes[1].axline((0, 0), slope=1, color="0.4", linewidth=0.8)
    label(axes[1], "Normal quantiles", "expected", "quantile residual")
    if placed and coords:
        x, y = (sample.variables[name] for name in coords)
        figure.colorbar(
            axes[3].scatter(x, y, c=residuals, cmap="coolwarm", vmin=-3, vmax=3, **dots),
            ax=axes[3],
        )
        tidy_ticks(axes[3].xaxis, False)
        label(axes[3], "In space", coords[0], coords[1])
    return figure


def plot_variogram(fitted: Fitted, sample: Rows) -> Any:
    table = variogram(fitted, sample, 15)
    figure, (axes,) = panels(1, fitted.encoder.text, (6, 4))
    axes.plot(table["distance"], table["fitted"], color=RED, label="fitted")
    sizes = 10 + 50 * table["pairs"] / table["pairs"].max()
    axes.scatter(table["distance"], table["empirical"], s=sizes, color=BLUE, label="empirical")
    axes.set(xlim=(0, None), ylim=(0, 1.15 * table[["empirical", "fitted"]].max(axis=None) or 1))
    axes.legend(frameon=False, loc="lower right")
    label(axes, "", "distance", "semivariance")
    return figure
