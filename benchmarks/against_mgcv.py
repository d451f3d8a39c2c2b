"""Whole fits from memory, beside mgcv's bam. Needs R with mgcv (Debian: r-cran-mgcv)."""

import argparse
import os
import sys
import tempfile

import numpy as np
from harness import in_child, in_r, print_table, report, rmse, surface, survey, timed
from scipy.special import expit

import scalespline as ss

CASES = {
    "surface": ("z ~ tps(x, y, k=500)", "gaussian", "z ~ s(x, y, k=500)"),
    "interaction": (
        "z ~ tps(x, y, k=500) * tps(t)",
        "gaussian",
        "z ~ s(x, y, k=500) + s(t, k=20) + ti(x, y, t, d=c(2, 1), k=c(50, 8))",
    ),
    "binomial": ("z ~ tps(x, y, k=500)", "binomial", "z ~ s(x, y, k=500)"),
    "tweedie": ("z ~ tps(x, y, k=500)", "tweedie", "z ~ s(x, y, k=500)"),
}


def make(case, n, seed):
    data, rng = survey(n, seed), np.random.default_rng(seed + 100)
    truth = surface(data.x, data.y)
    if case == "interaction":
        t = rng.random(n)
        added = np.sin(7 * t) + np.sin(4 * data.x + 3 * t) * np.cos(3 * data.y - 5 * t)
        return data.assign(t=t, z=data.z + added), truth + added
    if case == "binomial":
        return data.assign(z=1.0 * (rng.random(n) < expit(truth))), truth
    if case == "tweedie":  # of power 1.5 and dispersion 2
        root = np.exp(truth / 2)
        return data.assign(z=rng.gamma(rng.poisson(root), root)), truth
    return data, truth


def first_calls():
    data, fit = survey(1_000_000), ss.fit
    report(
        first=timed(fit, CASES["surface"][0], data)[0],
        second=timed(fit, CASES["surface"][0], data)[0],
    )


def compare(case, n, with_peer):
    formula, family, peer = CASES[case]
    (data, _), (new, truth) = make(case, n, 0), make(case, 100_000, 1)
    ss.fit(formula, data[:50_000], family=family, engine="lattice")  # compiles the loops
    runs = [timed(ss.fit, formula, data, family=family) for _ in range(3)]
    seconds, model = sorted(runs, key=lambda run: run[0])[1]
    error = rmse(model.predict(new, scale="link").estimate, truth)
    row = {"case": case, "n": n, "seconds": seconds, "RMSE": error}
    if not with_peer:
        return row
    peer_family = {"tweedie": "tw()"}.get(family, family)
    call = f"bam({peer}, data=d, family={peer_family}, discrete=TRUE, nthreads=2)"
    peer_seconds, predicted = in_r("mgcv", call, "predict(m, new, discrete=FALSE)", data, new)
    peer_error = rmse(predicted, truth)
    return row | {
        "bam seconds": peer_seconds,
        "bam RMSE": peer_error,
        "times faster": peer_seconds / seconds,
        "RMSE ratio": error / peer_error,
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", nargs="+", choices=CASES, default=list(CASES))
    parser.add_argument("--n", type=float, default=1e6)
    parser.add_argument("--alone", action="store_true", help="skip bam, and the compile time")
    options = parser.parse_args()
    print_table([compare(case, int(options.n), not options.alone) for case in options.cases])
    if not options.alone:
        with tempfile.TemporaryDirectory() as os.environ["NUMBA_CACHE_DIR"]:
            calls = in_child(__file__)
        print(f"Compiling on the very first call: {calls['first'] - calls['second']:.1f} s")


if __name__ == "__main__":
    first_calls() if "--child" in sys.argv else main()
