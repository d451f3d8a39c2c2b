"""Huang's (2018) simulation: n = 1,600, 10 trials a site, σ² = 1, φ = 25, τ² = 1, ν = 1, β₀ = 1.2.

The paper gives no domain; this takes a square of side 200. Errors and coverage are of the logit:
at the fitted sites with their nuggets, and of β₀ + S(x) alone at 400 other sites.
"""

import argparse
import warnings

from harness import print_table, rmse, timed

import scalespline as ss

RUNS = [
    *(("laplace", f"k={k}") for k in (25, 100, 400)),
    ("laplace", 'k=400, basis="convolution"'),
    *((method, f"k={k}") for method in ("pql", "nested", "mcml", "mcmc") for k in (25, 100)),
]
SAMPLING = {"mcml": {"draws": 400}, "mcmc": {"chains": 2, "draws": 600}}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=0)
    warnings.simplefilter("ignore", ss.ScalesplineWarning)  # the table says what converged
    truth = {
        "mean": 1.2,
        "range": 25,
        "nu": 1,
        "nugget": 1,
        "extent": 200,
        "seed": parser.parse_args().seed,
    }
    sites = ss.simulate(2000, family="binomial", trials=10, **truth).compute()
    data, new, rows = sites[:1600], sites[1600:], []
    for method, rank in RUNS:
        formula = f"z ~ matern(x, y, nu=1, {rank}) + re(site)"
        options = {"family": "binomial", "trials": "trials", "sampling": SAMPLING.get(method)}
        seconds, model = timed(ss.fit, formula, data, method=method, **options)
        at_sites = model.predict(data, scale="link", interval="confidence")
        surface = model.predict(new, terms=["Intercept", "matern(x, y)"], interval="confidence")
        field, nugget = model.covariance_parameters.itertuples()
        rows.append(
            {
                "method": method,
                "rank": rank,
                "site RMSE": rmse(at_sites.estimate, data.eta),
                "site coverage": data.eta.between(at_sites.lower, at_sites.upper).mean(),
                "surface RMSE": rmse(surface.estimate, 1.2 + new.field),
                "surface coverage": (1.2 + new.field).between(surface.lower, surface.upper).mean(),
                "σ²": field.variance,
                "φ": field.range,
                "τ²": nugget.variance,
                "converged": str(model.converged),
                "seconds": seconds,
            }
        )
    print_table(rows)
