"""What made format_2.tar.xz: a model of each kind that format 1 could not hold, with its answers.

It was run with the first release that wrote format 2, and is never run again.
"""

import numpy as np
import pandas as pd
import shapely
from store.format_1_terms import archive, rows

RING = pd.DataFrame({"one": np.arange(12), "other": (np.arange(12) + 1) % 12})
LAKE = shapely.box(-0.1, -0.1, 1.3, 1.1) - shapely.box(0.499, 0.3, 0.501, 1.2)
FIELD = "field(x, y, resolution=0.25)"
MODELS = {
    "field": (f"z ~ {FIELD} + t + re(g)", {}),
    "varying": (f"count ~ t + t:{FIELD}", {"family": "poisson"}),
    "globe": ("z ~ field(far_lon, far_lat, resolution=4e6)", {"crs": 4326}),
    "lake": ('z ~ field(x, y, resolution=0.25, within="lake")', {"objects": {"lake": LAKE}}),
    "regions": ('z ~ mrf(region, neighbours="ring") + re(g)', {"objects": {"ring": RING}}),
    "steps": ("z ~ rw(step) + matern(x, y, k=6, range=0.5):ar1(step)", {}),
    "surfaces": ("z ~ tps(x, y, k=6):re(h)", {}),
    "tweedie": ("count ~ tps(x, k=6)", {"family": "tweedie"}),
    "student_t": ("z ~ 0 + f + tps(x, k=6)", {"family": "student_t"}),
    "beta": ("share ~ tps(x, k=6)", {"family": "beta"}),
    "quasipoisson": ("count ~ tps(x, k=6)", {"family": "quasipoisson"}),
    "bounded": ("z ~ tps(x, y, k=10)", {"bounds": (0.5, None)}),
    "shaped": ('z ~ cubic(x, k=6, shape="increasing")', {}),
    "areas": ("average ~ tps(x, y, k=8)", {"support": "zone"}),
}


def more_rows(n, seed):
    data = rows(n, seed)
    zone = 100 * seed + (6 * data.x).astype(int) + 6 * (6 * data.y).astype(int)
    return data.assign(
        region=(12 * data.x).astype(int),
        step=(8 * data.t).astype(int),
        share=data["size"] / (1 + data["size"]),
        zone=zone,
        average=data.z.groupby(zone).transform("mean"),
    )


if __name__ == "__main__":
    archive(__file__, MODELS, more_rows(150, 0), more_rows(30, 1), more_rows(8, 2))
