"""What the user fixed of the smoothing parameters, and what is to choose the rest."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from scalespline._basis.basis import Basis
from scalespline._cluster.runner import Runner
from scalespline._cluster.spread import TaskSpread
from scalespline._errors import ScalesplineError, check_choice
from scalespline._estimate.smoothing.criteria import CRITERIA, Criterion
from scalespline._estimate.smoothing.problem import Problem
from scalespline._formula.formula import Formula, find_label, term_label
from scalespline._passes.sums import Sums
from scalespline._solvers.layout import layout_of
from scalespline._solvers.solver import Resources


def resources_of(runner: Runner) -> Resources:
    return Resources(runner.memory, TaskSpread(runner.client, runner.progress))


def subspaces_in_order(formula: Formula, basis: Basis) -> list[str]:
    """Subspace labels in the formula's order, which is the one that users see."""
    term_of = {block.label: block.term for block in basis.penalised_blocks}
    terms = [term_label(term) for term in formula.terms]
    return sorted(basis.subspaces, key=lambda label: terms.index(term_of[label]))


@dataclass(frozen=True)
class SmoothingSpec:
    """By subspace label: fixed λ, starting λ, and fixed prior variances.

    `scale` is a Gaussian fit's noise variance, where that is known.
    """

    criterion: str
    alpha: float
    smoothing: dict[str, float]
    start: dict[str, float]
    variances: dict[str, float]
    scale: float | None = None

    def variances_in(self, basis: Basis) -> dict[str, float]:
        """With those that its terms hold themselves."""
        own = {b.label: b.marginals[0].held_variance for b in basis.sparse_blocks}
        return {k: v for k, v in (own | self.variances).items() if v and k in basis.subspaces}

    def pinned(self, basis: Basis, n: int, scale: float | None) -> np.ndarray:
        """nλ for the subspaces that do not move, else NaN. A prior variance is scale / nλ."""
        fixed = {label: n * value for label, value in self.smoothing.items()}
        fixed |= {label: value for label, value in self.start.items() if math.isinf(value)}
        fixed |= {
            label: (scale or 1.0) / value for label, value in self.variances_in(basis).items()
        }
        return np.array([fixed.get(label, np.nan) for label in basis.subspaces])

    def problem(self, basis: Basis, sums: Sums, scale: float | None, runner: Runner) -> Problem:
        criterion = Criterion(self.criterion, self.alpha, scale)
        pinned = self.pinned(basis, sums.n, scale)
        return Problem(sums, layout_of(basis), criterion, pinned, resources_of(runner))

    def first_rho(self, basis: Basis, problem: Problem) -> np.ndarray | None:
        """Where Newton starts if there is to be no grid."""
        if not self.start and problem.free.any():
            return None
        given = np.array([self.start.get(label, np.nan) for label in basis.subspaces])
        return np.nan_to_num(np.log(problem.sums.n * given / problem.strengths), nan=-3.0)


def fixed_variances(formula: Formula) -> dict[str, float]:
    return {a.label: a.options["variance"] for a in formula.atoms if "variance" in a.options}


def make_rule(
    formula: Formula, basis: Basis, criterion: str, alpha: float, smoothing: Any, start: Any
) -> SmoothingSpec:
    check_choice("criterion", criterion, CRITERIA)
    if not isinstance(alpha, int | float | np.number) or not 0 < alpha < math.inf:
        raise ScalesplineError(f"alpha must be a positive number, not {alpha!r}.")
    labels = subspaces_in_order(formula, basis)
    variances = fixed_variances(formula)
    for label in variances.keys() - {*labels, *detailed_terms(basis)}:
        raise ScalesplineError(f"variance= applies to {label} only as a term of its own.")
    if variances and criterion == "gcv":
        raise ScalesplineError('A fixed variance= needs criterion="reml" or "ml".')
    smoothing, start = (_without_detail(each, basis, labels) for each in (smoothing, start))
    rule = SmoothingSpec(
        criterion, float(alpha), _by_label(smoothing, labels, "smoothing"), {}, variances
    )
    for label in rule.smoothing.keys() & variances.keys():
        raise ScalesplineError(f"{label} has both variance= and a fixed smoothing; give one.")
    return replace(rule, start=_by_label(start, labels, "start"))


def detailed_terms(basis: Basis) -> list[str]:
    """The smooths that detail=True has made fields."""
    return [label for label, each in basis.fields.items() if each.stands_in]


def _without_detail(given: Any, basis: Basis, labels: list[str]) -> Any:
    """A λ for the whole of such a term is that of knots, which it does not have."""
    if given is None or not (terms := detailed_terms(basis)):
        return given
    (term,) = terms
    if not hasattr(given, "items"):
        whole = list(dict.fromkeys(term if k.startswith(f"{term}[") else k for k in labels))
        if len(values := np.atleast_1d(np.asarray(given, dtype=object)).ravel()) != len(whole):
            return given
        given = dict(zip(whole, values, strict=True))
    return {k: v for k, v in given.items() if "".join(str(k).split()) != "".join(term.split())}


def _by_label(given: Any, labels: list[str], option: str) -> dict[str, float]:
    if given is None:
        return {}
    if isinstance(given, Mapping) or hasattr(given, "items"):
        # A term's own label will do where it has a single subspace.
        terms = [label.removesuffix("]").rpartition("[")[0] for label in labels]
        names = {a: b for a, b in zip(terms, labels, strict=True) if a and terms.count(a) == 1}
        names |= {label: label for label in labels}
        pairs = [(names[find_label(key, names, "subspace")], value) for key, value in given.items()]
    else:
        values = np.atleast_1d(np.asarray(given, dtype=object)).ravel()
        if len(values) != len(labels):
            raise ScalesplineError(
                f"{option} has {len(values)} value(s), and the model has {len(labels)} "
                f"subspace(s): {'; '.join(labels)}."
            )
        pairs = list(zip(labels, values, strict=True))
    for label, value in pairs:
        if not isinstance(value, int | float | np.number) or not value > 0:
            raise ScalesplineError(f"{option} for {label} must be positive or inf, not {value!r}.")
    return {label: float(value) for label, value in pairs}
