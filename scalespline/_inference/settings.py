"""What `sampling=` may say, and whether there is room for it."""

from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any

from scalespline._basis.design import Design
from scalespline._errors import ScalesplineError, check_choice

_PRIORS = ("prior_sd", "prior_spread")
KEYS = {"mcml": ("draws",), "mcmc": ("chains", "draws", "warmup", *_PRIORS), "nested": _PRIORS}
KEPT_BASES = 40  # by each chain
_BYTES_A_DRAW = 1000  # of the objects around its numbers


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
        if not (isinstance(value, kind) and least <= sampling[key]):
            wanted = "a positive number" if key in _PRIORS else f"a whole number of {least} or more"
            raise ScalesplineError(f"In sampling, {key} must be {wanted}, not {value!r}.")
        # Memory limits the draws and the chains long before this.
        if sampling[key] >= (most := 1e30 if key in ("chains", "draws") else 1e9):
            raise ScalesplineError(f"In sampling, {key} must be below {most:g}, not {value!r}.")
    return Settings(**sampling)


def check_room(method: str, settings: Settings, design: Design) -> None:
    """Refuse, before any work, a method whose model matrices or draws would not fit in memory."""
    basis, shapes = design.basis(), len(design.free)
    # Each kernel parameter takes a chain through about ten bases, and each is held in two forms.
    bases = {"mcmc": min(10**shapes, KEPT_BASES), "mcml": 4 if shapes else 1, "nested": 0}[method]
    matrices = 8.0 * design.summary.n * basis.row_width * (4 + 2 * bases)
    design.memory.require(
        "This method holds the model matrix in memory, and would",
        'Use method="pql", or lower k.',
        one_task=matrices,
        each_task=0 if method == "mcml" else matrices,
    )
    if method != "nested":
        count = int(settings.draws) * (int(settings.chains) if method == "mcmc" else 1)
        design.memory.require(
            f"The {count:,} draws that sampling= asks for would",
            "Ask for fewer.",
            one_task=count * (24.0 * (basis.width + basis.sparse_width) + _BYTES_A_DRAW),
        )
