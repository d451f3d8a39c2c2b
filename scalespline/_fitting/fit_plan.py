"""The options of `fit`, checked against each other and with their defaults settled."""

import itertools
from collections.abc import Mapping
from dataclasses import dataclass, replace
from numbers import Integral
from typing import Any, Self

from scalespline._errors import ScalesplineError, check_choice
from scalespline._estimate.constraints.constraint import UNBOUNDED, checked_bounds, shapes_of
from scalespline._estimate.engines import ENGINES
from scalespline._estimate.scores.validation import check_folds
from scalespline._estimate.smoothing.criteria import CRITERIA
from scalespline._families.binomial import Binomial
from scalespline._families.family import Family
from scalespline._families.family_kinds import DELTA_FAMILIES, family_named, spelled
from scalespline._families.measurement import Measurement, check_takes_limits
from scalespline._formula.formula import Formula
from scalespline._formula.one_sided import one_sided, terms_without_offsets
from scalespline._inference.settings import KEYS, Settings, settings_for
from scalespline._terms.field.field_design import with_field
from scalespline._terms.term_kinds import parse

_BEYOND_LAPLACE = tuple(KEYS)
_METHODS = ("auto", "laplace", "pql", *_BEYOND_LAPLACE)


@dataclass(frozen=True)
class FitPlan:
    """An `obstacle` is an option that needs a factor, and so keeps a field from tiles.

    For a delta family this is the plan of the amounts, and `presence` is that of the other part.
    The `iterated_criterion` serves if censored rows turn out to make the fit iterate.
    """

    formula: Formula
    family: Family
    criterion: str
    iterated_criterion: str
    method: str
    settings: Settings
    engine: str
    limits: tuple[float, float]
    obstacle: str | None
    seed: int
    measurement: Measurement
    presence: "FitPlan | None" = None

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
        measurement: Measurement,
        presence: str | None,
    ) -> Self:
        """It refuses all that can be refused before the data are opened."""
        amounts = DELTA_FAMILIES.get(spelled(family))
        parsed, distribution = parse(formula), family_named(amounts or family)
        measurement = _checked_measurement(measurement, parsed, distribution, support)
        gaussian = distribution.quadratic
        limits = checked_bounds(bounds, distribution)
        functionals = _functionals_asked(support, limits != UNBOUNDED, parsed, method, folds)
        if detail:
            parsed = with_field(parsed, parse)
            # Programs may pass these for the knots that the field replaces.
            criterion = "reml" if gaussian and str(criterion).lower() == "gcv" else criterion
            engine = "auto" if engine == "lattice" else engine
        by_gcv = gaussian and support is None and not (measurement.options or amounts)
        chosen = str(criterion or _default_criterion(parsed, by_gcv, method)).lower()
        _check_options(distribution, chosen, method, engine, trials, seed)
        plain = gaussian and distribution.link_name == "identity" and not measurement.censored
        settings = _settings(method, chosen, plain, sampling or {})
        if folds is not None or block is not None:
            check_folds(folds, block)
        if limits != UNBOUNDED and measurement.dispersion and distribution.name == "lognormal":
            raise ScalesplineError(
                "bounds= cannot be combined with dispersion= in the lognormal family, whose mean "
                "depends on its dispersion."
            )
        plan = cls(
            formula=parsed,
            family=distribution,
            criterion=chosen,
            iterated_criterion=chosen if criterion else _default_criterion(parsed, False, method),
            method=method,
            settings=settings,
            engine=engine,
            limits=limits,
            obstacle=functionals or (None if method in ("auto", "pql") else f'method="{method}"'),
            seed=int(seed),
            measurement=measurement,
        )
        if amounts:
            given = {"support=": support, "bounds=": bounds, "censored=": measurement.censored}
            for option in (option for option, value in given.items() if value is not None):
                raise ScalesplineError(f"{option} cannot be combined with a delta family.")
            return plan._with_presence(presence, detail)
        if presence is not None:
            raise ScalesplineError(
                'presence= is for family="delta_gamma" or "delta_lognormal", '
                f"not {distribution.name!r}."
            )
        return plan

    def _with_presence(self, terms: str | None, detail: bool) -> Self:
        """An offset such as the area swept scales the amount, and so stays out of the presence."""
        terms = terms_without_offsets(self.formula) if terms is None else terms
        formula = parse(f"{self.formula.response.text} {one_sided(terms, 'presence')}")
        if detail and formula.terms == parse(self.formula.text).terms:
            formula = with_field(formula, parse)
        beside = Measurement(dispersion=self.measurement.dispersion, beside=self.formula.text)
        presence = replace(
            self, formula=formula, family=Binomial(), measurement=replace(beside, part="presence")
        )
        own = replace(self.measurement, part="amount", beside=formula.text)
        return replace(self, measurement=own, presence=presence)

    @property
    def needs_sample(self) -> bool:
        """Whether the fit starts from a random sample of whole rows."""
        return not self.family.quadratic or self.has_own_scale(0)

    def has_own_scale(self, censored: int) -> bool:
        """Whether the fit's working residuals are not in the response's units and weights."""
        measurement = self.measurement
        logged = self.family.normal and self.family.link_name == "log"
        return bool(censored or measurement.errors or measurement.varies or logged)

    def family_for(self, censored: int, n: int) -> Family:
        """Given how many of the n rows are censored."""
        if censored == n:
            raise ScalesplineError(
                f"Every one of the {n:,} rows is censored, so nothing fixes the response's level "
                "and noise. The fit needs some rows that were measured."
            )
        family, scale = self.family, self.measurement.held_scale
        if censored:
            check_takes_limits(family, "A censored response")
        if censored or self.goes_beyond_laplace:
            family = family.with_limits()
        return family if scale is None else family.with_variance(scale, held=True)

    @property
    def goes_beyond_laplace(self) -> bool:
        return self.method in _BEYOND_LAPLACE


def _checked_measurement(
    measurement: Measurement, formula: Formula, family: Family, support: str | None
) -> Measurement:
    measurement.check_for(family)
    if support is not None:
        others = [each for each in measurement.options if each != "sigma="]
        for other in others + ['family="lognormal"'] * (family.name == "lognormal"):
            raise ScalesplineError(f"support= cannot be combined with {other}.")
    if measurement.sigma is not None:
        measurement = replace(measurement, sigma=float(measurement.sigma))
    if measurement.dispersion is None:
        return measurement
    terms = one_sided(measurement.dispersion, "dispersion")
    own = parse(f"{formula.response.text} {terms}")
    if own.offsets or shapes_of(own):
        raise ScalesplineError(
            "The formula of dispersion= takes no offset() or shape=. Give a known factor of the "
            "precision as weights=."
        )
    if set(formula.response.columns) & set(own.inputs):
        raise ScalesplineError("The formula of dispersion= cannot use the response itself.")
    return replace(measurement, dispersion=terms)


def _default_criterion(formula: Formula, by_gcv: bool, method: str) -> str:
    """GCV is only for plain points. It caps the edf at n/α, which is too few for averages, as they
    hold little noise. And it has no use for what is known of the noise."""
    if method in _BEYOND_LAPLACE:
        return "ml" if method == "mcml" else "reml"
    random = any(atom.traits.random for atom in formula.atoms)
    return "gcv" if by_gcv and not random else "reml"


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
) -> str | None:
    """The first, if any. None goes with an option that takes each row for a free observation."""
    given = {"support=": support is not None, "bounds=": bounded, "shape=": shapes_of(formula)}
    others = {
        f'method="{method}"': method in _BEYOND_LAPLACE or (method == "laplace" and support),
        "folds=": folds is not None,
    }
    for option, other in itertools.product(given, others):
        if given[option] and others[other]:
            raise ScalesplineError(f"{option} cannot be combined with {other}.")
    return next((option for option, asked in given.items() if asked), None)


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
