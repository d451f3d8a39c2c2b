"""From a scanned survey to a model of several responses, and what such a fit does not take."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from scalespline._basis.design import Design
from scalespline._errors import Notice, ScalesplineError
from scalespline._estimate.responses.cokriging import cokrige
from scalespline._estimate.responses.feasibility import check_responses, check_room_for_copies
from scalespline._estimate.smoothing.rule import make_rule
from scalespline._families.family_kinds import spelled
from scalespline._families.gaussian import Gaussian
from scalespline._fitted.fitted import Fitted
from scalespline._fitted.joint_fit import JointFit
from scalespline._fitted.place import place_of
from scalespline._fitting.response_side import side_of
from scalespline._formula.formula import Formula
from scalespline._passes.pattern_sums import PatternAccumulator
from scalespline._reports.data_warnings import stray_positions, with_causes
from scalespline._reports.joint_notices import faint_terms, merged, notices_of_rows
from scalespline._survey.census import take_census
from scalespline._survey.survey import Survey
from scalespline._terms.field.field_term import adaptive_option
from scalespline._terms.term import Choices

_ALONE = "Leave it out, or fit the responses one at a time."


def check_joint(
    formula: Formula, family: str, criterion: str | None, method: str, options: Mapping[str, Any]
) -> None:
    """`options` are those of `fit` that only one response takes, with None for any not given."""
    if spelled(family) not in (Gaussian.name, *Gaussian.aliases):
        first, *others = (each.text for each in formula.responses)
        raise ScalesplineError(
            f"Several responses are fitted jointly only as Gaussian, and not with "
            f'family={family!r}. Transform them in the formula, as in "log({first}), '
            f'{", ".join(others)} ~ ...", or fit them one at a time.'
        )
    if str(criterion or "reml").lower() != "reml" or method != "auto":
        raise ScalesplineError(
            "Several responses are fitted by REML. Leave out criterion= and method=."
        )
    for option, value in options.items():
        if value is not None:
            raise ScalesplineError(f"{option}= cannot be combined with several responses. {_ALONE}")
    for atom in formula.atoms:
        held = {f"{name}=": name in atom.options for name in ("variance", "shape")}
        held |= {
            'k="auto"': atom.options.get("k") == "auto",
            "adaptive=True": bool(adaptive_option(atom)),
        }
        for option in filter(held.get, held):
            raise ScalesplineError(
                f"In {atom.label}, {option} cannot be combined with several responses. {_ALONE}"
            )
    for name in sorted(set(formula.response.columns) & set(formula.inputs)):
        raise ScalesplineError(
            f"{name!r} is on both sides of the formula. With several responses, a column is "
            "either a response or an input."
        )


def fit_responses(formula: Formula, survey: Survey, choices: Choices, engine: str) -> JointFit:
    scan, names = survey.scan, formula.response_names
    census = take_census(survey.partitions, scan.encoder, survey.source.runner)
    design = Design(formula, scan.summary, choices)
    basis = design.basis()
    check_responses(census, names, basis)
    check_room_for_copies(census, basis, choices.memory)
    patterns = PatternAccumulator(survey.source, census, basis.has_constant)
    rule, place = make_rule(formula, basis, "reml", 1.4, None, None), place_of(survey, design)
    found = cokrige(design, patterns, rule, engine)
    sides = {name: side_of(found, r, scan, rule, place) for r, name in enumerate(names)}

    warnings, notes = notices_of_rows(scan, census)
    warnings += [*survey.warnings, *stray_positions(formula, scan.summary, basis)]
    own_warnings = merged({name: each.report.warnings for name, each in sides.items()})
    own_notes = merged({name: each.report.notes for name, each in sides.items()})
    return JointFit(
        scan.encoder,
        {name: _warned(side, warnings) for name, side in sides.items()},
        found.system.uncertainty,
        found.system.covariances,
        census.incomplete,
        scan.summary.n,
        scan.dropped.total,
        with_causes(warnings, own_warnings),
        (*notes, *faint_terms(sides), *own_notes),
    )


def _warned(side: Fitted, shared: list[Notice]) -> Fitted:
    warnings = with_causes(shared, side.report.warnings)
    return replace(side, report=replace(side.report, warnings=warnings))
