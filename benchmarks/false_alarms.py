"""How often correctly specified models draw a warning about their rows or residuals."""

import argparse
import warnings
from collections import Counter

import numpy as np
import pandas as pd
from harness import print_table
from scipy.special import expit

import scalespline as ss

CODES = {
    "knots_saturated",
    "correlated_residuals",
    "overdispersion",
    "spikes",
    "skewed_response",
    "uneven_roughness",
    "station_biases",
    "copied_rows",
    "unlike_axes",
    "stray_position",
}
FAMILIES = [
    "gaussian",
    "poisson",
    "binomial",
    "gaussian",
    "negative_binomial",
    "bernoulli",
    "gamma",
    "student_t",
    "tweedie",
    "beta",
    "quasipoisson",
]
SHAPES = ["curve", "series", "additive", "surface", "replicates", "groups", "tracks", "by level"]
SIZES = [60, 150, 400, 1000, 2500, 12_000, 300]


def design(shape, n, rng):
    """The formula's terms, the columns and the true linear predictor."""
    x, y, t = rng.random((3, n))
    phase, pace = rng.uniform(0, 6), rng.uniform(3, 8)
    if shape == "series":
        x = np.arange(n) / n
    if shape == "replicates":
        x = np.sort(rng.random(n // 4)).repeat(4)
        x = np.r_[x, x[: n - len(x)]]
    if shape == "tracks":
        along, track = np.arange(n) * 12 / n % 1, np.arange(n) * 12 // n
        across = rng.random(12)[track] * (1 - along) + rng.random(12)[track] * along
        x, y = np.where(track % 2, [along, across], [across, along])
    level = rng.integers(0, 2 if shape == "by level" else 15, n)
    data = pd.DataFrame({"x": x, "y": y, "t": t, "g": level.astype(str)})
    curve = np.sin(pace * x + phase)
    if shape == "additive":
        return "tps(x) + cubic(y) + t", data, curve + np.cos(3 * y) / 2 + t / 2
    if shape in ("surface", "tracks"):
        return "tps(x, y, k=120)", data, np.sin(pace * x / 2 + phase) * np.cos(3 * y)
    if shape == "groups":
        return "tps(x) + re(g)", data, curve + rng.normal(0, 0.4, 15)[level]
    if shape == "by level":
        return "tps(x, k=30) * g", data, curve + level * np.cos(4 * x) / 2
    return "tps(x)", data, curve


def respond(family, eta, rng):
    """The response, and any further column that the family needs."""
    n, mean = len(eta), np.exp(eta + rng.uniform(-1, 2))
    match family:
        case "gaussian":
            return {"z": eta + rng.normal(0, rng.uniform(0.1, 1), n)}
        case "student_t":
            return {"z": eta + 0.3 * rng.standard_t(4, n)}
        case "bernoulli":
            return {"z": 1 * (rng.random(n) < expit(eta - rng.uniform(0, 2)))}
        case "binomial":
            trials = rng.integers(1, 20, n)
            return {"z": rng.binomial(trials, expit(eta)), "trials": trials}
        case "poisson":
            return {"z": rng.poisson(mean)}
        case "negative_binomial":
            return {"z": rng.negative_binomial(2, 2 / (2 + mean))}
        case "quasipoisson":
            return {"z": rng.negative_binomial(mean / 2, 1 / 3)}
        case "gamma":
            return {"z": rng.gamma(3, mean / 3)}
        case "beta":
            return {"z": rng.beta(12 * expit(eta), 12 * expit(-eta))}
    # A Tweedie with the power 1.5 and the dispersion 1 is a Poisson sum of exponentials.
    return {"z": rng.gamma(rng.poisson(2 * np.sqrt(mean)), np.sqrt(mean) / 2)}


def case(seed):
    return FAMILIES[seed % len(FAMILIES)], SHAPES[seed % len(SHAPES)], SIZES[seed % len(SIZES)]


def alarms(seed):
    (family, shape, n), rng = case(seed), np.random.default_rng(seed)
    terms, data, eta = design(shape, n, rng)
    data = data.assign(**respond(family, eta, rng))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ss.ScalesplineWarning)
        trials = "trials" if "trials" in data else None
        model = ss.fit(f"z ~ {terms}", data, family=family, trials=trials)
    return [each for each in model.warnings if each.code in CODES]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--models", type=int, default=200)
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    options, codes, warned = parser.parse_args(), Counter(), 0
    for seed in range(options.first, options.first + options.models):
        found = alarms(seed)
        warned += bool(found)
        codes.update(each.code for each in found)
        for each in found:
            print(f"seed {seed} {case(seed)}: {each}", flush=True)
    share = f"{warned / options.models:.1%}"
    print_table([{"models": options.models, "warned": warned, "share": share, **codes}])


if __name__ == "__main__":
    main()
