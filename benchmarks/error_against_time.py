"""Draw the picture of docs/benchmarks.md, and rewrite its first table, from real_surveys.csv.

Those figures come from against_gmt.py, field_speed.py, field_accuracy.py, real_surveys.py,
local_prior.py and triangles.py. Put new ones in the CSV file, and run this again.
"""

import re
from pathlib import Path

import matplotlib.pyplot as plt
import pandas as pd

HERE = Path(__file__).resolve().parent
DOCS = HERE.parent / "docs"
SCORES = {
    "Colorado": "RMSE (m)",
    "world": "RMSE (m)",
    "Baja": "MAE (m)",
    "quarry": "MAE (m)",
    "MODIS": "RMSE (°C)",
}
COLOURS = {"field": "#00796b", "tps": "#4db6ac", "GMT": "#e64a19", "GPBoost": "#7b1fa2"}
TABLE = re.compile(r"^\| survey \| program \|.*?\n\n", re.DOTALL | re.MULTILINE)


def draw(figures):
    figure, panels = plt.subplots(1, len(SCORES), figsize=(11, 3), layout="constrained")
    for axes, (survey, score) in zip(panels, SCORES.items(), strict=True):
        rows = figures[figures.survey == survey].set_index("program")
        seconds, errors = rows.seconds.astype(float), rows[score.split()[0]].astype(float)
        for program, place in zip(rows.index, zip(seconds, errors, strict=True), strict=True):
            colour = COLOURS.get(program, "#616161")
            axes.plot(*place, "o", color=colour, markersize=8, clip_on=False)
            offset, side = ((8, 0), "left") if place[0] < seconds.max() / 2 else ((-8, 0), "right")
            style = {"textcoords": "offset points", "ha": side, "va": "center", "color": colour}
            axes.annotate(program, place, offset, **style)
        axes.set(title=survey, xlabel="seconds", ylabel=score, xlim=(0, 1.1 * seconds.max()))
        axes.margins(y=0.25)
        axes.locator_params(nbins=5)
        axes.spines[["top", "right"]].set_visible(False)
    figure.savefig(DOCS / "benchmarks.png", dpi=100)


def tabulate(figures):
    lines = [figures.columns, ["---"] * figures.shape[1], *figures.to_numpy()]
    table = "".join(f"| {' | '.join(line)} |\n" for line in lines)
    page = DOCS / "benchmarks.md"
    page.write_text(TABLE.sub(f"{table}\n", page.read_text("utf-8"), count=1), "utf-8")


if __name__ == "__main__":
    figures = pd.read_csv(HERE / "real_surveys.csv", dtype=str, keep_default_na=False)
    draw(figures)
    tabulate(figures)
