"""A conditional autoregression against a radial smooth of the regions' centres.

    python examples/regions.py [-o PICTURE] [REGIONS.csv PAIRS.csv]

Hodges' notes propose the comparison: fit both by REML, and then give both the same prior on their
degrees of freedom. The first table's first two columns are the region and the response, and it has
x and y, as in the Columbus crime data of R's mgcv. Without tables, regions are simulated.
"""

import argparse

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import shapely
from scipy.spatial import Delaunay

import scalespline as ss

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("tables", nargs="*")
parser.add_argument("-o", "--output", default="regions.png")
options = parser.parse_args()

if options.tables:
    data, pairs = map(pd.read_csv, options.tables)
    data = data.assign(region=data.iloc[:, 0], z=data.iloc[:, 1])
else:
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.random((120, 2)), columns=["x", "y"]).assign(region=range(120))
    data["z"] = np.sin(6 * data.x) * np.cos(4 * data.y) + rng.normal(0, 0.4, 120)
    triangles = Delaunay(data[["x", "y"]]).simplices
    pairs = np.c_[triangles.ravel(), np.roll(triangles, 1, axis=1).ravel()]

# The thin plate leaves a plane unpenalised, so the autoregression gets one too.
models = {
    "mrf": ss.fit('z ~ x + y + mrf(region, neighbours="map")', data, objects={"map": pairs}),
    "tps": ss.fit("z ~ tps(x, y)", data, criterion="reml"),
}

centres = shapely.points(data[["x", "y"]])
outline = shapely.multipoints(centres).convex_hull.buffer(0.04 * np.ptp(data.x))
cells = shapely.get_parts(shapely.voronoi_polygons(shapely.multipoints(centres)))
cells = shapely.intersection(cells[shapely.STRtree(cells).nearest(centres)], outline)
colours = plt.cm.ScalarMappable(plt.Normalize(data.z.min(), data.z.max()), "viridis")
figure, panels = plt.subplots(1, 4, figsize=(15, 3.9), layout="constrained")


def draw(axes, values, title):
    for cell, colour in zip(cells, colours.to_rgba(np.asarray(values)), strict=True):
        axes.fill(*cell.exterior.xy, facecolor=colour, edgecolor="white", linewidth=0.4)
    axes.set(title=title, aspect=1)
    axes.set_axis_off()


draw(panels[0], data.z, "Observed, in Voronoi cells")
for axes, (name, model) in zip(panels[1:], models.items(), strict=False):
    fitted = model.predict(data, se=True)
    left_out = (data.z - fitted.estimate) / (1 - (fitted.se / model.sigma) ** 2)
    error = np.sqrt(np.mean(left_out**2))
    print(f"{name}: edf {model.edf:.1f}, sigma {model.sigma:.3g}, leave-one-out RMSE {error:.3g}")
    draw(axes, fitted.estimate, f"{name} by REML: edf {model.edf:.1f}")

    # With a flat prior on the edf and on log σ, the restricted likelihood is the edf's posterior.
    multiples = np.geomspace(1e3, 1e-3, 61)
    path = [model.refit(smoothing=model.smoothing * each) for each in multiples]
    edf = np.array([each.edf for each in path])
    density = np.exp([each.log_likelihood - model.log_likelihood for each in path])
    panels[3].plot(edf, density / np.trapezoid(density, edf), label=name)

figure.colorbar(colours, ax=panels[:3], shrink=0.8)
panels[3].set(title="Under one flat prior", xlabel="degrees of freedom", ylabel="posterior density")
panels[3].legend(frameon=False)
figure.savefig(options.output)
