"""What made format_1.zip. That file is never made again: every later release must open it."""

import shutil
import tempfile
from pathlib import Path

import numpy as np
from surveys import survey

import scalespline as ss

data = survey(60).assign(positive=lambda d: d.z > 0, lon=lambda d: 9 + d.x, lat=lambda d: 45 + d.y)
MODELS = {
    "anova": ("z ~ tps(t) * tps(x, y) + f + offset(u)", data[:14], {"smoothing": [1e-3] * 5}),
    "lattice": (
        "z ~ tps(lon, lat, k=12) + cubic(t, k=4) + cyclic(u, period=1, k=4) + w + re(g)",
        data,
        {"engine": "lattice", "crs": 4326, "weights": "w", "folds": 2},
    ),
    "kernels": (
        "z ~ sphere(lon, lat, k=5) + lines(t, k=2) + powexp(u, k=4, range=1) "
        '+ matern(x, y, k=9, range=1, basis="convolution")',
        data,
        {"smoothing": [1e-7, 1e-2, 1e-2, 1e-2]},
    ),
    "mcmc": (
        "positive ~ matern(x, y, k=6, range=0.5)",
        data,
        {"family": "binomial", "method": "mcmc", "sampling": {"chains": 2, "draws": 300}},
    ),
    "detail": ("z ~ u + matern(x, y, k=8, nu=1.5)", data, {"detail": True}),
}

if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        new = data[50:].assign(x=np.linspace(0, 1.3, 10))
        new.to_csv(f"{folder}/rows.csv", index=False)
        for name, (formula, rows, options) in MODELS.items():
            model = ss.fit(formula, rows, **options)
            model.save(f"{folder}/{name}.zarr")
            model.predict(new, se=True, interval="confidence").to_csv(
                f"{folder}/{name}.csv", index=False
            )
        model.to_zarr(ss.grid(x=(0, 1, 0.5), y=(1, 0, -1), u=0.5), f"{folder}/map.zarr")
        shutil.make_archive(str(Path(__file__).with_suffix("")), "zip", folder)
