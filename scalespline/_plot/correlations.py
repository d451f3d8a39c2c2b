"""The correlations across a joint model's responses, as a panel for each term and the noise."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from scalespline._plot.canvas import colour_bar, label, literal, panels


def plot_correlations(formula: str, correlations: Mapping[str, pd.DataFrame]) -> Any:
    figure, axes = panels(len(correlations), formula, (4.8, 4.2))
    for (term, table), panel in zip(correlations.items(), axes, strict=True):
        names, many = [literal(each, 16) for each in table.index], len(table) > 4
        colour_bar(panel, panel.imshow(table.to_numpy(), cmap="RdBu_r", vmin=-1, vmax=1))
        for (i, j), value in np.ndenumerate(table.to_numpy()):
            style = {"color": "white" if abs(value) > 0.6 else "black", "size": 7 if many else 10}
            panel.text(j, i, f"{value:z.2f}", ha="center", va="center", **style)
        panel.set_xticks(range(len(names)), names, rotation=90 * many)
        panel.set_yticks(range(len(names)), names)
        label(panel, f"correlations of {term}")
    return figure
