"""field(x, y) with default settings: its accuracy on real and simulated surveys.

Real surveys are fitted on test = 0 and scored on test = 1. Make design choices with `masks` and
`runs`, which hold out training rows alone.
"""

import argparse

import numpy as np
import pandas as pd
from harness import SHARED_DATA, print_table, rmse, surface, survey, timed
from real_surveys import SURVEYS, scores
from scipy.spatial.distance import cdist

import scalespline as ss
from scalespline._cli.demo import terrain, terrain_survey

FORMULA = "z ~ field(x, y)"


def split(file):
    data = pd.read_csv(SHARED_DATA / file).set_axis([*"xyz", "test"], axis=1)
    return data[data.test == 0], data[data.test == 1]


def scored(train, test):
    seconds, model = timed(ss.fit, FORMULA, train)
    new = model.predict(test, interval="prediction")
    prediction = new.estimate, (new.upper - new.lower) / (2 * 1.959964)
    return {"MAE": (new.estimate - test.z).abs().mean()} | scores(seconds, prediction, test.z)


def real():
    return [{"data": name} | scored(*split(file)) for name, file in SURVEYS.items()]


def masked_splits():
    """MODIS's own cloud mask is flipped or shifted, and the training rows under it are held out."""
    train = split(SURVEYS["MODIS"])[0]
    at = tuple(np.unique(train[axis], return_inverse=True)[1] for axis in "yx")
    clouds = np.ones(np.max(at, axis=1) + 1, bool)
    clouds[at] = False
    shifted = [
        clouds[::-1],
        clouds[:, ::-1],
        clouds[::-1, ::-1],
        np.roll(clouds, -110, 0),
        np.roll(clouds[::-1], 200, 1),
        np.roll(clouds, (-170, 250), (0, 1)),
    ]
    return [(train[~mask[at]], train[mask[at]]) for mask in shifted]


def runs():
    """Of Baja's training rows: a ninth of the runs of ten is held out, in three ways."""
    train = split(SURVEYS["Baja"])[0]
    ninths = np.arange(len(train)) // 10 % 9
    scores = [scored(train[ninths != each], train[ninths == each]) for each in (1, 4, 7)]
    return [{"data": "Baja, three splits"} | pd.DataFrame(scores).mean().to_dict()]


def masks():
    scores = [scored(*each) for each in masked_splits()]
    return [{"data": "MODIS, six masks"} | pd.DataFrame(scores).mean().to_dict()]


def cloud():
    (train, test), rows = split("modis_cloud.csv.xz"), []
    for formula in (FORMULA, "z ~ tps(x, y, k=2000)"):
        seconds, model = timed(ss.fit, formula, train, family="binomial")
        brier = rmse(model.predict(test).estimate, test.z) ** 2
        rows.append({"formula": formula, "Brier score": brier, "seconds": seconds})
    return rows


def smooth():
    """Against the truth."""
    names = {"lon": "x", "lat": "y", "elevation": "z"}
    ground = [each.rename(columns=names) for each in terrain_survey(terrain())]
    new = survey(2000, 1).assign(truth=lambda d: surface(d.x, d.y))
    cases = {"synthetic": (survey(1_000_000), new, None), "terrain": (*ground, 4326)}
    rows = []
    for name, (train, test, crs) in cases.items():
        seconds, model = timed(ss.fit, FORMULA, train, crs=crs)
        error = rmse(model.predict(test).estimate, test.truth)
        rows.append({"data": name, "RMSE": error, "seconds": seconds})
    return rows


def covariate(surveys=50, n=1500):
    """The covariate and the field are independent, with the same exponential covariance."""
    places = survey(n)[["x", "y"]]
    root, errors = np.linalg.cholesky(np.exp(-cdist(places, places) / 0.1)), []
    for seed in range(surveys):
        generator = np.random.default_rng(seed)
        u, field = (root @ generator.standard_normal((n, 2))).T
        data = places.assign(u=u, z=2 * u + field + generator.normal(0, 0.2, n))
        estimate, se = ss.fit("z ~ u + field(x, y)", data).coefficients.loc["u", ["estimate", "se"]]
        errors.append(abs(estimate - 2) / se)
    covered = int(np.sum(np.array(errors) < 1.96))
    return [{"surveys": surveys, "95% intervals that cover": covered, "worst (se)": max(errors)}]


CASES = {each.__name__: each for each in (real, masks, runs, cloud, smooth, covariate)}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", nargs="*", choices=CASES, default=CASES)
    cases = parser.parse_args().cases
    ss.fit(FORMULA, survey(3000)).predict(survey(10), se=True)  # loads the compiled loops
    for case in cases:
        print_table(CASES[case]())
