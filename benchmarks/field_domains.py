"""field() on the globe and within a coast, beside the splines that serve without it.

python benchmarks/field_domains.py [globe] [wide] [coast]
"""

import sys
import time
import warnings

import numpy as np
import pandas as pd
import shapely
from harness import SHARED_DATA, print_table, rmse
from scipy.spatial.transform import Rotation

import scalespline as ss

warnings.filterwarnings("ignore", category=ss.ScalesplineWarning)
GLOBE = {"crs": "EPSG:4326"}
FIELD, SPLINE = "z ~ field(lon, lat)", "z ~ sphere(lon, lat)"
TURNS = {"100° about the axis": [0, 0, 100], "the poles to the equator": [90, 0, 0]}
TURNS |= {"62° about a slanted axis": [40, -30, 36]}
REGIONS = {
    "a hemisphere": (-90, 90, -90, 90),
    "a polar cap": (-180, 180, 70, 90),
    "a band round the equator": (-180, 180, -10, 10),
    "a continent across the date line": (120, 220, 30, 75),
}


def vectors_of(rows):
    lon, lat = np.radians([rows.lon, rows.lat])
    return np.column_stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)])


def turned(rows, turn):
    x, y, z = Rotation.from_rotvec(turn, degrees=True).apply(vectors_of(rows)).T
    lon, lat = np.degrees([np.arctan2(y, x), np.arctan2(z, np.hypot(x, y))])
    return rows.assign(lon=lon, lat=lat)


def compared(name, formulas, data, new, **options):
    """A table's row for each formula, and the last one's predictions."""
    rows, first = [], None
    for formula in formulas:
        ss.fit(formula, data[:: len(data) // 100], **options)  # loads the compiled loops
        start = time.process_time()
        predicted = ss.fit(formula, data, **options).predict(new, se=True)
        seconds = time.process_time() - start
        first = first or seconds
        covered = np.mean(np.abs(predicted.estimate - new.truth) < 1.96 * predicted.se)
        figures = {"RMSE": rmse(predicted.estimate, new.truth), "95% cover": covered}
        rows.append({"survey": name, "model": formula[4:], **figures, "CPU ratio": seconds / first})
    return rows, predicted


def globe():
    every = pd.read_csv(SHARED_DATA / "global_co2.csv.xz").rename(columns={"co2": "z"})
    data, new = every[every.test == 0], every[every.test == 1]
    rows, before = compared("global CO₂", [SPLINE, FIELD], data, new, **GLOBE)
    print_table(rows)
    rows = []
    for name, turn in TURNS.items():
        after = ss.fit(FIELD, turned(data, turn), **GLOBE).predict(turned(new, turn))
        change = (after.estimate - before.estimate) / before.se
        rows.append({"turn": name, "rms change, in se": rmse(change, 0)})
    print_table(rows)


def wide():
    """Sums of random waves, with noise of sd 0.3, at 4,000 points."""
    rng, rows = np.random.default_rng(0), []
    for name, (west, east, south, north) in REGIONS.items():
        heights = np.sin(np.radians([south, north]))
        lat = np.degrees(np.arcsin(rng.uniform(*heights, 6000)))
        every = pd.DataFrame({"lon": rng.uniform(west, east, 6000), "lat": lat})
        side = np.sqrt(np.radians(east - west) * np.ptp(heights))
        waves = rng.standard_t(3, (300, 3)) * 8 / side
        truth = np.cos(vectors_of(every) @ waves.T + rng.uniform(0, 2 * np.pi, 300)).sum(axis=1)
        every["truth"] = truth / np.sqrt(150)
        every["z"] = every.truth + rng.normal(0, 0.3, 6000)
        rows += compared(name, [SPLINE, FIELD], every[:4000], every[4000:], **GLOBE)[0]
    print_table(rows)


def coast():
    every = pd.read_csv(SHARED_DATA / "horseshoe.csv")
    objects = {"coast": shapely.Polygon(pd.read_csv(SHARED_DATA / "horseshoe_boundary.csv").values)}
    formulas = ["z ~ tps(x, y)", "z ~ field(x, y)", 'z ~ field(x, y, within="coast")']
    data, new = every[every.test == 0], every[every.test == 1]
    print_table(compared("horseshoe", formulas, data, new, objects=objects)[0])


if __name__ == "__main__":
    for part in (globe, wide, coast):
        if part.__name__ in sys.argv[1:] or not sys.argv[1:]:
            part()
