"""The options of `fit`, checked against each other and with their defaults settled."""

import itertools
from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Integral
from typing import Any, Self

from scalespline._errors import ScalesplineError, check_choice
from scalespline._estimate.constraints.constraint import UNBOUNDED, checked_bounds, shapes_of
from scalespline._estimate.engines import ENGINES
from scalespline._estimate.scores.validation import check_folds
from scalespline._estimate.smoothing.criteria import CRITERIA
from scalespline._families.family import Family
from scalespline._families.family_kinds import family_named
from scalespline._formula.formula import Formula
from scalespline._inference.settings import KEYS, Settings, settings_for
from scalespline._terms.field.field_design import with_field
from scalespline._terms.term_kinds import parse

_BEYOND_LAPLACE = tuple(KEYS)
_METHODS = ("auto", "laplace", "pql", *_BEYOND_LAPLACE)


@dataclass(frozen=True)
class Plan:
    """Only a fit that needs no further solves `may_tile` its field."""

    formula: Formula
    family: Family
    criterion: str
    method: str
    settings: Settings
    engine: str
    limits: tuple[float, float]
    may_tile: bool
    seed: int

    @classmethod
    def of(
        cls,
        formula: str,
        family: str,
        *,
        trials: str | None,
        support: str | None,
        bounds: tuple[float | None, float | None] | None,
        criterion: str | None,
        method: str,
        sampling: Mapping[str, Any] | None,
        engine: str,
        detail: bool,
        folds: int | None,
        block: float | str | None,
        seed: int,
    ) -> Self:
        """It refuses all that can be refused before the data are opened."""
        parsed, distribution = parse(formula), family_named(family)
        gaussian = distribution.quadratic
        limits = checked_bounds(bounds, distribution)
        functionals = _functionals_asked(support, limits != UNBOUNDED, parsed, method, folds)
        if detail:
            parsed = with_field(parsed, parse)
            # Programs may pass these for the knots that the field replaces.
            criterion = "reml" if gaussian and str(criterion).lower() == "gcv" else criterion
            engine = "auto" if engine == "lattice" else engine
        chosen = str(criterion or _default_criterion(parsed, gaussian, method, support)).lower()
        _check_options(distribution, chosen, method, engine, trials, seed)
        settings = _settings(method, chosen, gaussian, sampling or {})
        if folds is not None or block is not None:
            check_folds(folds, block)
        return cls(
            formula=parsed,
            family=distribution,
            criterion=chosen,
            method=method,
            settings=settings,
            engine=engine,
            limits=limits,
            may_tile=not functionals and method in ("auto", "pql"),
            seed=int(seed),
        )

    @property
    def goes_beyond_laplace(self) -> bool:
        return self.method in _BEYOND_LAPLACE


def _default_criterion(formula: Formula, gaussian: bool, method: str, support: str | None) -> str:
    """GCV caps the edf at n/α, which is too few for averages: they hold little noise."""
    if method in _BEYOND_LAPLACE:
        return "ml" if method == "mcml" else "reml"
    random = any(atom.traits.random for atom in formula.atoms)
    return "gcv" if gaussian and not random and support is None else "reml"


def _settings(method: str, criterion: str, gaussian: bool, sampling: Mapping[str, Any]) -> Settings:
    if method not in _BEYOND_LAPLACE:
        if sampling:
            raise ScalesplineError('sampling= is for method="mcml", "mcmc" or "nested".')
        return Settings()
    if gaussian:
        raise ScalesplineError(f'method="{method}" is for families other than the gaussian.')
    if (criterion == "ml") != (method == "mcml"):
        raise ScalesplineError(f'method="{method}" has its own criterion; leave criterion out.')
    return settings_for(method, sampling)


def _functionals_asked(
    support: str | None, bounded: bool, formula: Formula, method: str, folds: int | None
) -> bool:
    """It refuses them beside the options that take each row for a free observation of its own."""
    given = {"support=": support is not None, "bounds=": bounded, "shape=": shapes_of(formula)}
    others = {
        f'method="{method}"': method in _BEYOND_LAPLACE or (method == "laplace" and support),
        "folds=": folds is not None,
    }
    for option, other in itertools.product(given, others):
        if given[option] and others[other]:
            raise ScalesplineError(f"{option} cannot be combined with {other}.")
    return any(given.values())


def _check_options(
    family: Family, criterion: str, method: str, engine: str, trials: str | None, seed: int
) -> None:
    check_choice("criterion", criterion, CRITERIA)
    check_choice("method", method, _METHODS)
    check_choice("engine", engine, ENGINES)
    if family.quasi and method in _BEYOND_LAPLACE:
        raise ScalesplineError(
            f'method="{method}" needs a likelihood, and the {family.name} family has none. '
            'Use family="negative_binomial" or "tweedie".'
        )
    if trials is not None and not family.takes_trials:
        raise ScalesplineError(f'trials= is for family="binomial", not {family.name!r}.')
    if method not in ("auto", "pql") and criterion == "gcv":
        raise ScalesplineError(f'method="{method}" needs criterion="reml" or "ml".')
    if not isinstance(seed, Integral) or not 0 <= seed < 2**62:
        raise ScalesplineError(f"seed must be a whole number that is not negative, not {seed!r}.")
