"""What `sampling=` may say."""

from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any

from scalespline._errors import ScalesplineError, check_choice

_PRIORS = ("prior_sd", "prior_spread")
KEYS = {"mcml": ("draws",), "mcmc": ("chains", "draws", "warmup", *_PRIORS), "nested": _PRIORS}


@dataclass(frozen=True)
class Settings:
    chains: int = 4
    draws: int = 1000
    warmup: int = 200
    prior_sd: float = 3.0
    prior_spread: float = 1.5


def settings_for(method: str, sampling: Mapping[str, Any]) -> Settings:
    for key, value in sampling.items():
        check_choice(f"setting of {method}", key, KEYS[method])
        kind, least = (Real, 1e-12) if key in _PRIORS else (Integral, 1 if key == "chains" else 20)
        if not isinstance(value, kind) or not least <= float(value) < 1e9:
            wanted = "a positive number" if key in _PRIORS else f"a whole number of {least} or more"
            raise ScalesplineError(f"In sampling, {key} must be {wanted}, not {value!r}.")
    return Settings(**sampling)
