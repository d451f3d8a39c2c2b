"""Sparse terms at full size: `mrf` with `re` over many regions, and two large crossed effects.

python benchmarks/sparse_terms.py [--size 100000] [CASE ...]
"""

import argparse
import time

import numpy as np
import pandas as pd
from harness import in_child, print_table, report, rmse, timed
from scipy import fft, spatial

import scalespline as ss


def regions(size, rng):
    """Counts in the cells of a square board. The field is drawn from the prior, by its spectrum."""
    side = int(np.ceil(np.sqrt(size)))
    cells = np.arange(side**2).reshape(side, side)
    pairs = np.vstack([np.c_[each[:-1].ravel(), each[1:].ravel()] for each in (cells, cells.T)])
    line = 2 - 2 * np.cos(np.pi * np.arange(side) / side)
    spectrum = line[:, None] + line
    spectrum[0, 0] = np.inf
    field = fft.idctn(rng.normal(size=spectrum.shape) / np.sqrt(spectrum), norm="ortho").ravel()
    eta = np.sqrt(0.2) * field + rng.normal(0, np.sqrt(0.05), side**2)
    data = pd.DataFrame({"region": cells.ravel(), "expected": rng.uniform(5, 40, side**2)})
    data["y"] = rng.poisson(data.expected * np.exp(eta))
    formula = 'y ~ mrf(region, neighbours="map") + re(region) + offset(log(expected))'
    options = {"family": "poisson", "objects": {"map": pairs}}
    return formula, data, options, eta + np.log(data.expected), (0.2, 0.05)


def crossed(size, rng):
    """Pupils of schools who live in districts. A row's two levels are near each other."""
    levels, n = size // 2, 5 * size
    places = rng.random((n, 2))
    a, b = (
        spatial.KDTree(rng.random((levels, 2))).query(places + blur)[1]
        for blur in (0, rng.normal(0, 0.3 / np.sqrt(levels), (n, 2)))
    )
    eta = rng.normal(0, 1, levels)[a] + rng.normal(0, 0.5, levels)[b]
    data = pd.DataFrame({"a": a, "b": b, "y": eta + rng.normal(size=n)})
    return "y ~ re(a) + re(b)", data, {}, eta, (1, 0.25)


CASES = {"regions": regions, "crossed": crossed}


def measure(case, size):
    def fit(size):
        formula, data, options, eta, variances = CASES[case](size, np.random.default_rng(0))
        start = time.process_time()
        seconds, model = timed(ss.fit, formula, data, **options)
        return model, data, eta, variances, seconds, time.process_time() - start

    fit(1000)  # so that compiling is not timed
    model, data, eta, variances, seconds, processor = fit(size)
    found = model.predict(data, se=True, scale="link")
    figures = {
        "rows": len(data),
        "seconds": seconds,
        "CPU seconds": processor,
        "converged": "yes" if model.converged else "no",
        "true variances": ", ".join(map(str, variances)),
        "estimated": ", ".join(f"{each:.4f}" for each in model.covariance_parameters.variance),
        "RMSE": rmse(found.estimate, eta),
        "95% coverage": float(np.mean(abs(found.estimate - eta) < 1.96 * found.se)),
    }
    report(case=case, **figures)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", metavar="CASE", help=" or ".join(CASES))
    parser.add_argument("--size", type=int, default=100_000, help="regions, or levels in all")
    parser.add_argument("--child", action="store_true", help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.child:
        measure(*options.cases, options.size)
    else:
        cases = options.cases or CASES
        print_table([in_child(__file__, case, "--size", options.size) for case in cases])
