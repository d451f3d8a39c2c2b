"""The register of families. A new one is one file, and one entry here."""

from scalespline._errors import check_choice
from scalespline._families.binomial import Binomial
from scalespline._families.family import Family
from scalespline._families.gamma import Gamma
from scalespline._families.gaussian import Gaussian
from scalespline._families.negative_binomial import NegativeBinomial
from scalespline._families.poisson import Poisson

FAMILIES: dict[str, Family] = {
    each.name: each for each in (Gaussian(), Binomial(), Poisson(), NegativeBinomial(), Gamma())
}
"""Each at the values from which its parameters are estimated."""


def family_named(name: str) -> Family:
    key = str(name).lower().replace("-", "_").replace(" ", "_")
    key = next((each.name for each in FAMILIES.values() if key in each.aliases), key)
    check_choice("family", key, FAMILIES)
    return FAMILIES[key]
