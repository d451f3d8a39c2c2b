"""What made format_1_terms.tar.xz: a model of every term, family and method, with its answers.

It was run with the release that wrote format 1, and is never run again. The test puts the same
questions to the same models.
"""

import json
import tarfile
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from surveys import survey

import scalespline as ss


class Multiquadric:
    order = 1

    def __call__(self, distance):
        return -np.sqrt(0.1 + distance**2)


KERNELS = {"mq": Multiquadric()}
_CHAINS = {"chains": 2, "draws": 60, "warmup": 40}
_TRIALS = {"family": "binomial", "trials": "trials"}
MODELS = {
    "parametric": ("log(size) ~ x + I(y^2) + factor(h) * t + f + offset(u)", {"weights": "w"}),
    "one_axis": (
        "z ~ tps(x, m=3, k=7) + cubic(y, k=6, domain=(-1, 2)) + lines(t, k=4)"
        " + cyclic(u, period=1, m=3, k=5)",
        {"knots": "kmeans", "criterion": "ml"},
    ),
    "stretch": (
        'z ~ tps(x, y, t, k=12, stretch=0.5) + matern(u, w, k=6, range=1, stretch="estimate")',
        {},
    ),
    "fields": (
        'z ~ matern(x, y, k=10, nu="estimate") + powexp(t, k=5, power=1.5, range=0.5)',
        {},
    ),
    "convolution": ('z ~ matern(x, y, k=16, range=0.4, basis="convolution")', {}),
    "radial": ('z ~ radial(x, y, kernel="mq", k=9, stretch=(1, 2))', {"kernels": KERNELS}),
    "interactions": (
        "z ~ tps(t, k=5) + tps(x, y, k=10) + tps(t, k=4):tps(x, y, k=6) + u + u:tps(x, y, k=6)",
        {"smoothing": {"tps(t):tps(x, y)[ss]": np.inf}},
    ),
    "by_factor": ("z ~ factor(f) * cubic(x, k=5)", {"mesh": {"cubic(x)": np.linspace(0, 1, 9)}}),
    "one_effect": ("z ~ tps(x, y, k=9) + re(g)", {"weights": "w"}),
    "two_effects": ("z ~ x + re(g) + re(f, variance=0.2)", {}),
    "joint_effect": ("z ~ matern(x, y, k=8, range=0.5) + re(f, h)", {"criterion": "ml"}),
    "dates": ("z ~ tps(date, k=5) + cyclic(when, period=365.25, k=5)", {}),
    "geographic": ("z ~ tps(lon, lat, k=12)", {"crs": 4326}),
    "chordal": ("z ~ matern(lon, lat, k=10)", {"crs": 4326}),
    "great_circle": (
        'z ~ powexp(lon, lat, k=10, range=2e5, distance="great_circle")',
        {"crs": 4269},
    ),
    "sphere": ("z ~ sphere(far_lon, far_lat, k=12)", {}),
    "projected": ("z ~ tps(east, north, k=12) + t", {"crs": 32611, "folds": 3, "block": 2e4}),
    "lattice": ("z ~ tps(x, y, k=10) + t + re(g)", {"engine": "lattice"}),
    "lattice_poisson": ("count ~ tps(x, y, k=8)", {"engine": "lattice", "family": "poisson"}),
    "detail_tps": ("z ~ tps(lon, lat, k=8) + t", {"detail": True, "crs": 4326}),
    "detail_matern": ("z ~ matern(x, y, k=8) + re(g)", {"detail": True, "weights": "w"}),
    "binomial_pql": ("cases ~ tps(x, y, k=8) + re(g)", {**_TRIALS, "method": "pql"}),
    "poisson_laplace": (
        "count ~ matern(x, y, k=8) + re(g) + re(f) + offset(log(w))",
        {"family": "poisson", "method": "laplace"},
    ),
    "negative_binomial": ("count ~ tps(x, k=6)", {"family": "negative_binomial"}),
    "gamma": ("size ~ tps(x, k=6) + f", {"family": "gamma", "method": "pql", "criterion": "gcv"}),
    "mcml": (
        "cases ~ matern(x, y, k=6)",
        {**_TRIALS, "method": "mcml", "sampling": {"draws": 200}},
    ),
    "mcmc": ("count ~ x + re(g)", {"family": "poisson", "method": "mcmc", "sampling": _CHAINS}),
    "nested": ("cases ~ matern(x, y, k=6, variance=1)", {**_TRIALS, "method": "nested"}),
}
_FIGURES = (
    *("formula", "family", "engine", "n", "dropped", "edf", "sigma", "dispersion", "score"),
    *("log_likelihood", "converged", "smoothing", "coefficients", "covariance_parameters"),
    *("cross_validation", "parameters", "knots", "coords", "extent", "terms", "edf_by_term"),
)


def rows(n, seed):
    data, rng = survey(n, seed), np.random.default_rng([seed, 1])
    data["h"] = rng.integers(3, size=n)
    signal = data.truth + 0.5 * np.sin(3.0 * data.g) + 0.4 * (data.f == "b") + 0.3 * data.h
    return data.assign(
        z=data.z - data.truth + signal + np.sin(5 * data.t) * data.x + 0.5 * np.cos(6 * data.u),
        lon=(359 + 3 * data.x) % 360 - 180,  # across the date line
        lat=50 + 2 * data.y,
        far_lon=360 * data.x,
        far_lat=160 * data.y - 80,
        east=4e5 + 1e5 * data.x,
        north=3e6 + 1e5 * data.y,
        date=pd.Timestamp("2020-01-01") + pd.to_timedelta((900 * data.t).round(), "D"),
        when=pd.Timestamp("2021-01-01", tz="UTC") + pd.to_timedelta((8760 * data.u).round(), "h"),
        trials=10,
        cases=rng.binomial(10, 1 / (1 + np.exp(-signal))),
        count=rng.poisson(np.exp(1 + signal)),
        size=rng.gamma(5, np.exp(signal) / 5),
    )


def figures(model):
    return {name: getattr(model, name) for name in _FIGURES} | {
        "crs": model.crs and model.crs.to_epsg(),
        "search": {
            name: np.r_[each.shape, each.values.ravel()[:: 1 + each.size // 20]]
            for name, each in model.search.items()
        },
        "posterior": model.posterior and {k: each.values for k, each in model.posterior.items()},
    }


def questions(model, new, more):
    """By name, each function that gives an answer. The last of the `new` rows have new levels."""

    def solved(again):
        kept = {name: getattr(again, name) for name in ("n", "edf", "sigma", "score")}
        return kept | {"predicted": again.predict(new, se=True)}

    constant = model.coefficients.index.intersection(["Intercept"])
    components = dict.fromkeys([*constant, *model.terms, *model.smoothing.index])
    return {
        "figures": lambda: figures(model),
        "summary": lambda: str(model.summary()),
        "mean": lambda: model.predict(new, se=True, interval="confidence", exceed=0.6),
        "link": lambda: model.predict(new, se=True, scale="link"),
        "observation": lambda: model.predict(new, interval="prediction", level=0.8),
        "no_group": lambda: model.predict(new.drop(columns="g"), se=True),
        "near": lambda: model.predict(new, max_distance=1e4 if model.crs else 0.1),
        "terms": lambda: {each: model.predict(new, se=True, terms=each) for each in components},
        "draws": lambda: model.predict(new, draws=3, seed=7),
        "refit": lambda: solved(model.refit(criterion="reml")),
        "refit_fixed": lambda: solved(model.refit(smoothing=(2 * model.smoothing).to_dict())),
        "update": lambda: solved(model.update(more)),
    }


def flattened(answer, path=""):
    """An answer as JSON holds it: a flat list of numbers or of words under each path."""
    if isinstance(answer, pd.DataFrame | pd.Series):
        answer = answer.to_dict()
    if isinstance(answer, dict):
        parts = (flattened(value, f"{path}/{key}") for key, value in answer.items())
        return {key: value for part in parts for key, value in part.items()}
    return {path: np.ravel(answer).tolist()}


def archive(script, models, data, more, new):
    """Store the models and their answers in an archive beside the script."""
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        new.to_parquet(folder / "new.parquet")
        more.to_parquet(folder / "more.parquet")
        for name, (formula, options) in models.items():
            # One combination of f and h is left out, so that it is a new level of re(f, h).
            unseen = (data.f == new.f[7]) & (data.h == new.h[7]) & (name == "joint_effect")
            ss.fit(formula, data[~unseen], **options).save(folder / f"{name}.zarr")
            model, answers = ss.load(folder / f"{name}.zarr", kernels=KERNELS), {}
            for question, ask in questions(model, new, more).items():
                try:
                    answers[question] = flattened(ask())
                except ss.ScalesplineError as refusal:
                    print(f"{name} has no {question}: {refusal}")
            (folder / f"{name}.json").write_text(json.dumps(answers))
        with tarfile.open(Path(script).with_suffix(".tar.xz"), "w:xz") as packed:
            for path in sorted(folder.iterdir()):
                packed.add(path, path.name)


if __name__ == "__main__":
    data, more, new = rows(120, 0), rows(30, 1), rows(8, 2)
    data.loc[3, ["x", "t"]] = np.nan
    new.loc[5, ["x", "lon", "east"]] = 1.2, -177.5, 5.2e5
    new.loc[6:, "g"] = 98, 99
    archive(__file__, MODELS, data, more, new)
