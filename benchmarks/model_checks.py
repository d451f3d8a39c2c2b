"""The level of `anova` under true nulls, Student's t among spikes, and the Tweedie on real data."""

import argparse
import warnings

import numpy as np
import pandas as pd
from harness import SHARED_DATA, print_table, rmse
from scipy.special import expit

import scalespline as ss

RESPONSES = {
    "gaussian": lambda eta, rng: rng.normal(eta, 0.5),
    "student_t": lambda eta, rng: eta + 0.5 * rng.standard_t(4, len(eta)),
    "binomial": lambda eta, rng: rng.binomial(1, expit(eta)),
    "beta": lambda eta, rng: rng.beta(8 * expit(eta), 8 * expit(-eta)),
    "poisson": lambda eta, rng: rng.poisson(np.exp(eta)),
    "negative_binomial": lambda eta, rng: rng.poisson(rng.gamma(3, np.exp(eta) / 3)),
    "quasipoisson": lambda eta, rng: rng.poisson(rng.gamma(np.exp(eta + 1) / 2, 2)),
    "gamma": lambda eta, rng: rng.gamma(3, np.exp(eta) / 3),
    "tweedie": lambda eta, rng: rng.gamma(rng.poisson(np.exp(eta / 2)), np.exp(eta / 2)),
}
NULLS = {
    "tps(u)": "tps(u, k=10)",
    "tps(x, y)": "tps(x, y, k=20)",
    "cyclic(v)": "cyclic(v, period=1, k=8)",
    "f": "f",
    "re(g)": "re(g)",
    "re(pair)": "re(pair)",
}


def null_survey(family, seed, swing, n=300):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(rng.random((n, 5)), columns=list("tuvxy"))
    groups = {"f": rng.choice(list("abc"), n), "g": np.arange(n) % 15, "pair": np.arange(n) // 2}
    return data.assign(z=RESPONSES[family](0.5 + swing * np.sin(6 * data.t), rng), **groups)


def levels(options):
    """Only tps(t) matters. The first row has no random terms, and so uses GCV."""
    chosen = [NULLS[name] for name in options.terms]
    splines = [each for each in chosen if "re(" not in each]
    cases = [("gaussian", splines), *((name, chosen) for name in RESPONSES)]
    rows = []
    for family, terms in (case for case in cases if case[0] in options.families):
        formula = " + ".join(["z ~ tps(t, k=10)", *terms])
        fits = (
            ss.fit(formula, null_survey(family, i, options.swing), family=family)
            for i in range(options.seeds)
        )
        rejected = pd.DataFrame([each.anova.p_value[1:] < 0.05 for each in fits]).mean()
        name = family + ", GCV" * (terms is splines)
        rows.append({"family": name, "all": round(rejected.mean(), 3), **rejected.round(3)})
    print_table(rows)


def spikes(_):
    """The error over that of a Gaussian fit to the clean rows, on average over ten surveys."""
    shapes = {
        "tps(x, k=30)": lambda x, y: np.sin(7 * x),
        "tps(x, y, k=80)": lambda x, y: np.sin(4 * x) * np.cos(3 * y) + x,
        "cyclic(x, period=1)": lambda x, y: np.cos(2 * np.pi * x),
        "cubic(x) + tps(y)": lambda x, y: np.exp(-((x - 0.4) ** 2) / 0.002) + y**2,
    }
    rows = []
    for (term, truth), n in ((shape, n) for shape in shapes.items() for n in (500, 5000)):
        errors = []
        for rng in map(np.random.default_rng, range(10)):
            data = pd.DataFrame(rng.random((n, 2)), columns=["x", "y"])
            data["z"] = truth(data.x, data.y) + rng.normal(0, 0.1, n)
            data.loc[: n // 50 - 1, "z"] += 100
            fits = [
                ss.fit(f"z ~ {term}", used, family=family, criterion=criterion)
                for used, family in ((data[n // 50 :], "gaussian"), (data, "student_t"))
                for criterion in ("gcv", "reml")
            ]
            errors.append([rmse(m.predict(data).estimate, truth(data.x, data.y)) for m in fits])
        gcv, reml, t_gcv, t_reml = np.mean(errors, axis=0)
        ratios = {"defaults": t_reml / gcv, "both REML": t_reml / reml, "both GCV": t_gcv / gcv}
        rows.append({"term": term, "n": n, **{k: round(v, 2) for k, v in ratios.items()}})
    print_table(rows)


def real(_):
    cases = {
        "mackerel": "eggs ~ tps(lon, lat, k=100) + offset(log(net_area))",
        "pacific_cod": "density ~ tps(depth, k=10) + matern(X, Y, nu=1, k=150)",
    }
    rows = []
    for name, formula in cases.items():
        model = ss.fit(formula, SHARED_DATA / f"{name}.csv", family="tweedie")
        rows.append({"data": name, **model.family_parameters, "edf": model.edf})
    print_table(rows)


def main():
    parts = {each.__name__: each for each in (levels, spikes, real)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--parts", nargs="+", choices=parts, default=list(parts))
    parser.add_argument("--families", nargs="+", choices=RESPONSES, default=list(RESPONSES))
    parser.add_argument("--terms", nargs="+", choices=NULLS, default=list(NULLS))
    parser.add_argument("--swing", type=float, default=1, help="the real curve's amplitude")
    parser.add_argument("--seeds", type=int, default=200)
    options = parser.parse_args()
    warnings.simplefilter("ignore", ss.ScalesplineWarning)
    for name in options.parts:
        parts[name](options)


if __name__ == "__main__":
    main()
