"""The register of families. A new one is one file, and one entry here."""

import numpy as np

from scalespline._errors import ScalesplineError, check_choice
from scalespline._families.beta import Beta
from scalespline._families.binomial import Binomial
from scalespline._families.family import Family
from scalespline._families.gamma import Gamma
from scalespline._families.gaussian import Gaussian
from scalespline._families.lognormal import Lognormal
from scalespline._families.negative_binomial import NegativeBinomial
from scalespline._families.poisson import Poisson
from scalespline._families.quasipoisson import QuasiPoisson
from scalespline._families.student_t import StudentT
from scalespline._families.tweedie import Tweedie

_KINDS = (
    *(Binomial, Beta, Poisson, NegativeBinomial, Gamma, Lognormal),
    *(Tweedie, QuasiPoisson, Gaussian, StudentT),
)
FAMILIES: dict[str, Family] = {kind.name: kind() for kind in _KINDS}
"""From the narrowest range of responses to the widest."""

DELTA_FAMILIES = {"delta_gamma": "gamma", "delta_lognormal": "lognormal"}
"""Each is a binomial model of presence, and a model of the positive amounts in this family."""


def spelled(name: str) -> str:
    return str(name).lower().replace("-", "_").replace(" ", "_")


def family_named(name: str) -> Family:
    key = spelled(name)
    key = next((each.name for each in FAMILIES.values() if key in each.aliases), key)
    check_choice("family", key, [*FAMILIES, *DELTA_FAMILIES])
    return FAMILIES[key]


def check_response(
    family: Family, y: np.ndarray, trials: np.ndarray | None, column: str, trials_column: str | None
) -> None:
    if trials is not None and (odd := trials[(trials < 0) | (trials != np.floor(trials))]).size:
        raise ScalesplineError(
            f"The trials in column {trials_column!r} must be whole and not negative; "
            f"found {odd[0]:g}."
        )
    faults, wanted = family.fault(y, 1.0 if trials is None else trials)
    if faults.any():
        row = faults.argmax()
        of = "" if trials is None else f" where {trials_column!r} is {trials[row]:g}"
        *others, last = [f'"{k}"' for k, f in FAMILIES.items() if not f.fault(y, 1.0)[0].any()][:3]
        if (delta := f"delta_{family.name}") in DELTA_FAMILIES and y.min() == 0:
            others = [f'"{delta}"', *others]
        raise ScalesplineError(
            f"For the {family.name} family, {column!r} must hold {wanted}; "
            f"found {y[row]:.15g}{of}. "
            f"{'The' if trials is None else 'Without trials=, the'} family {', '.join(others)} or "
            f"{last} would take it."
        )
