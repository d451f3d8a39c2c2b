"""`simulate`: lazy surveys of a Matérn field."""

import functools
import math
from numbers import Integral
from typing import Any

import dask.dataframe as dd
import numpy as np
import pandas as pd

from scalespline._errors import ScalesplineError, check_choice
from scalespline._families.family_kinds import FAMILIES

_WAVES, _ROWS, _BATCH = 1000, 100_000, 256


def _field(points: np.ndarray, frequencies: np.ndarray, phases: np.ndarray) -> np.ndarray:
    """√(2/m)·Σ cos(ω'x + φ), whose covariance is ρ when ω follows ρ's spectrum."""
    batches = np.array_split(points, len(points) // _BATCH + 1)
    total = np.concatenate([np.cos(each @ frequencies + phases).sum(axis=1) for each in batches])
    return total * math.sqrt(2 / len(phases))


def _partition(
    index: int, n: int, waves: tuple[np.ndarray, np.ndarray], model: dict[str, Any]
) -> pd.DataFrame:
    rows = pd.RangeIndex(index * _ROWS, min((index + 1) * _ROWS, n))
    generator, count = np.random.default_rng([model["seed"], index + 1]), len(rows)
    points = model["extent"] * generator.random((count, 2))
    field = math.sqrt(model["variance"]) * _field(points, *waves)
    eta = model["mean"] + field + generator.normal(0, math.sqrt(model["nugget"]), count)
    mean = FAMILIES[model["family"]].mean(eta)
    columns: dict[str, Any] = {"x": points[:, 0], "y": points[:, 1], "site": rows}
    if model["family"] == "binomial":
        columns |= {"z": generator.binomial(model["trials"], mean), "trials": model["trials"]}
    elif model["family"] == "poisson":
        columns["z"] = generator.poisson(mean)
    else:
        columns["z"] = generator.normal(mean, model["noise"])
    return pd.DataFrame(columns | {"field": field, "eta": eta}, index=rows)


def simulate(
    n: int,
    *,
    family: str = "gaussian",
    mean: float = 0.0,
    variance: float = 1.0,
    range: float = 0.1,
    nu: float = 1.5,
    nugget: float = 0.0,
    noise: float = 0.5,
    trials: int = 1,
    extent: float = 1.0,
    seed: int = 0,
) -> dd.DataFrame:
    """A lazy survey, at uniform random sites, of η = mean + a Matérn field + a nugget.

    The field is a sum of 1,000 waves drawn from the Matérn spectrum, so every partition sees the
    same one. Its covariance over seeds is exactly the Matérn, and it is nearly Gaussian.

    Parameters
    ----------
    n : int
        The number of sites.
    family : {"gaussian", "binomial", "poisson"}
    mean, variance, range, nu : float
        Of the field, as in ``matern()``.
    nugget : float
        The variance of each site's own effect on η.
    noise : float
        The standard deviation of a Gaussian response about η.
    trials : int
        At each site, for the binomial.
    extent : float
        The side of the square.
    seed : int

    Returns
    -------
    dask.dataframe.DataFrame
        `x`, `y`, `site`, the response `z`, `trials` if binomial, and the true `field` and `eta`.

    Examples
    --------
    >>> import scalespline as ss
    >>> survey = ss.simulate(100, family="binomial", trials=20).compute()
    >>> list(survey.columns)
    ['x', 'y', 'site', 'z', 'trials', 'field', 'eta']
    """
    check_choice("family", family, ("gaussian", "binomial", "poisson"))
    if not (n >= 1 and float(n).is_integer() and isinstance(trials, Integral) and trials >= 1):
        raise ScalesplineError("n and trials must be positive whole numbers.")
    if not (min(range, nu, extent) > 0 and min(variance, nugget, noise) >= 0):
        raise ScalesplineError(
            "range, nu and extent must be positive; variance, nugget and noise not negative."
        )
    generator = np.random.default_rng([seed, 0])
    # The Matérn spectrum is a multivariate t with 2ν degrees of freedom.
    spread = range * np.sqrt(np.maximum(generator.chisquare(2 * nu, _WAVES), 1e-200))
    waves = generator.standard_normal((2, _WAVES)) / spread, generator.uniform(0, 2 * np.pi, _WAVES)
    model = {
        "family": family,
        "mean": mean,
        "variance": variance,
        "nugget": nugget,
        "noise": noise,
        "trials": trials,
        "extent": extent,
        "seed": seed,
    }
    make = functools.partial(_partition, n=int(n), waves=waves, model=model)
    starts = np.arange(0, int(n), _ROWS).tolist()
    return dd.from_map(
        make,
        np.arange(len(starts)).tolist(),
        meta=_partition(0, 1, waves, model)[:0],
        divisions=[*starts, int(n) - 1],
    )
