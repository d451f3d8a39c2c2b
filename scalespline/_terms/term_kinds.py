"""The register of terms. A new kind is one file, and one entry here."""

from scalespline._formula.formula import PLAIN, Formula
from scalespline._formula.parser import parse_with
from scalespline._terms.copied_factor import CopiedFactor
from scalespline._terms.field.field_design import FIELD
from scalespline._terms.markov_field import MRF
from scalespline._terms.parametric import FACTOR, LINEAR
from scalespline._terms.random_effect import RE
from scalespline._terms.serial import AR1, RW
from scalespline._terms.splines.kinds import SPLINES
from scalespline._terms.term import Marginal

TERMS = {each.name: each for each in (LINEAR, FACTOR, *SPLINES, RE, MRF, FIELD, AR1, RW)}


def parse(text: str) -> Formula:
    return parse_with(text, {name: kind.syntax for name, kind in TERMS.items() if name != PLAIN})


def marginal_class(stored_kind: str) -> type[Marginal]:
    classes: list[type[Marginal]] = [*(kind.marginal for kind in TERMS.values()), CopiedFactor]
    return {each.kind: each for each in classes}[stored_kind]
