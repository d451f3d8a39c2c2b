"""Plain linear interpolation on Delaunay triangles, as a peer on the real surveys.

A place outside the training rows' hull takes the nearest row's value. The time is that of one
core, and includes the cells of the map where the other programs make one.
"""

import argparse
import sys
import time

import numpy as np
from field_accuracy import split
from harness import SHARED_DATA, print_table, rmse
from real_surveys import SURVEYS
from scipy.interpolate import LinearNDInterpolator
from scipy.spatial import KDTree

FILES = SURVEYS | {"quarry": "quarry.csv.xz"}
CELLS = {"colorado": (2221, 1381), "world": (4321, 2161), "Baja": (2001, 2001)}


def rows_of(name):
    if name in FILES:
        return split(FILES[name])
    sys.path.insert(0, str(SHARED_DATA))
    import big_surveys

    train, test = getattr(big_surveys, name)()
    return train, test[~test.gap].assign(z=lambda rows: rows.truth) if "gap" in test else test


def scored(name):
    train, test = rows_of(name)
    old, new = (each.iloc[:, :2].to_numpy() for each in (train, test))
    start = time.process_time()
    surface = LinearNDInterpolator(old, train.z)
    if name in CELLS:
        surface(*np.meshgrid(*map(np.linspace, old.min(axis=0), old.max(axis=0), CELLS[name])))
    # Each search for a triangle starts from the last, so neighbours should come together.
    order, found = KDTree(new).indices, np.empty(len(new))
    found[order] = surface(new[order])
    seconds, outside = time.process_time() - start, np.isnan(found)
    found[outside] = train.z.to_numpy()[KDTree(old).query(new[outside])[1]]
    errors = {"RMSE": rmse(found, test.z), "MAE": float(np.abs(found - test.z).mean())}
    return {"survey": name, "seconds": seconds, **errors, "outside the hull": int(outside.sum())}


if __name__ == "__main__":
    names = list(CELLS | FILES)
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=names, default=names)
    for name in parser.parse_args().only:
        print_table([scored(name)])
