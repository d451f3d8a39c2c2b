"""detail=True in wide gaps, on the MODIS training rows alone: the figures to tune against.

The survey's own cloud mask is flipped or shifted, and the training rows under it are held out.
"""

import numpy as np
import pandas as pd
from harness import SHARED_DATA, print_table, timed
from real_surveys import SURVEYS, ours, scores


def masked_splits():
    data = pd.read_csv(SHARED_DATA / SURVEYS["MODIS"]).set_axis([*"xyz", "test"], axis=1)
    train = data[data.test == 0]
    at = tuple(np.unique(train[axis], return_inverse=True)[1] for axis in "yx")
    clouds = np.ones(np.max(at, axis=1) + 1, bool)
    clouds[at] = False
    masks = [
        clouds[::-1],
        clouds[:, ::-1],
        clouds[::-1, ::-1],
        np.roll(clouds, -110, 0),
        np.roll(clouds[::-1], 200, 1),
        np.roll(clouds, (-170, 250), (0, 1)),
    ]
    return [(train[~mask[at]], train[mask[at]]) for mask in masks]


if __name__ == "__main__":
    splits, rows = masked_splits(), []
    for formula in ("z ~ matern(x, y)", "z ~ tps(x, y)"):
        runs = [scores(*timed(ours, formula, True, kept, held), held.z) for kept, held in splits]
        rows.append({"formula": formula} | pd.DataFrame(runs).mean().to_dict())
    print_table(rows)
