"""What each method returns."""

from dataclasses import dataclass

import pandas as pd
import xarray as xr

from scalespline._posterior.posterior import Posterior


@dataclass(frozen=True)
class Result:
    """`parameters` has `estimate` and `sd` by name. `failure` says why it did not converge."""

    posteriors: tuple[Posterior, ...]
    parameters: pd.DataFrame
    failure: str | None = None
    draws: xr.Dataset | None = None
