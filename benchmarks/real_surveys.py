"""What a field is compared with on MODIS and Baja: knots and GPBoost. Also detail=True at scale.

Every fit uses the rows with test = 0 and default settings. Scores are on test = 1.
"""

import argparse
import sys

import numpy as np
import pandas as pd
from harness import SHARED_DATA, in_child, print_table, report, rmse, surface, survey, timed
from scipy.stats import norm

import scalespline as ss

SURVEYS = {"MODIS": "modis_temperature.csv.xz", "Baja": "baja_bathymetry.csv.xz"}


def knots(train, test):
    model = ss.fit("z ~ tps(x, y, k=2000)", train)
    predicted = model.predict(test, se=True)
    return predicted.estimate, np.hypot(predicted.se, model.sigma)


def gpboost(train, test):
    """Vecchia with 20 neighbours, an exponential covariance and a linear trend."""
    from gpboost import GPModel

    old, new = (each[["x", "y"]].to_numpy() for each in (train, test))
    old_trend, new_trend = (np.c_[np.ones(len(each)), each] for each in (old, new))
    model = GPModel(
        gp_coords=old, cov_function="exponential", gp_approx="vecchia", num_neighbors=20
    )
    model.fit(y=train.z.to_numpy(), X=old_trend)
    predicted = model.predict(
        gp_coords_pred=new, X_pred=new_trend, predict_var=True, predict_response=True
    )
    return predicted["mu"], np.sqrt(predicted["var"])


def scores(seconds, prediction, observed):
    mean, spread = map(np.asarray, prediction)
    z = (observed.to_numpy() - mean) / spread
    crps = spread * (z * (2 * norm.cdf(z) - 1) + 2 * norm.pdf(z) - np.pi**-0.5)
    return {
        "RMSE": rmse(mean, observed),
        "CRPS": crps.mean(),
        "95% coverage": np.mean(np.abs(z) < 1.96),
        "seconds": seconds,
    }


def scaling(n):
    ss.fit("z ~ tps(x, y, k=20)", survey(3000), detail=True)  # loads the compiled loops
    data, new = survey(int(n)), survey(2000, 1)
    seconds, model = timed(ss.fit, "z ~ tps(x, y)", data, detail=True)
    report(n=int(n), seconds=seconds, RMSE=rmse(model.predict(new).estimate, surface(new.x, new.y)))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--gpboost", nargs="*", choices=SURVEYS, default=["MODIS"])
    parser.add_argument("--scaling", nargs="*", type=float, default=[1e6, 1e7])
    options, rows = parser.parse_args(), []
    ss.fit("z ~ tps(x, y, k=20)", survey(40_000))  # compiles the loops
    for name, file in SURVEYS.items():
        data = pd.read_csv(SHARED_DATA / file).set_axis([*"xyz", "test"], axis=1)
        train, test = data[data.test == 0], data[data.test == 1]
        runs = {"tps, k = 2000": timed(knots, train, test)}
        if name in options.gpboost:
            runs["GPBoost"] = timed(gpboost, train, test)
        rows += [{"data": name, "method": k} | scores(*run, test.z) for k, run in runs.items()]
    print_table(rows)
    if options.scaling:
        print_table([in_child(__file__, int(n)) for n in options.scaling])


if __name__ == "__main__":
    scaling(sys.argv[2]) if "--child" in sys.argv else main()
