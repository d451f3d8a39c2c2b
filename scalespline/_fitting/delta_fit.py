"""A delta family's two fits: of presence to every row, and of the amount to the positive ones."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from scalespline._errors import ScalesplineError
from scalespline._estimate.scores.held_out import HeldOutFit, rescored
from scalespline._families.gaussian import Gaussian
from scalespline._fitted.delta import Delta
from scalespline._fitted.fitted import Fitted
from scalespline._fitting.fit_plan import FitPlan
from scalespline._fitting.survey_fit import Controls, fit_survey
from scalespline._formula.formula import Formula, term_label
from scalespline._survey.survey import Survey, scanned_again


def _is_of(label: Any, formula: Formula) -> bool:
    labels = [*map(term_label, formula.terms), *(atom.label for atom in formula.atoms)]
    return "".join(str(label).split()).partition("[")[0] in {"".join(k.split()) for k in labels}


def _for_part(controls: Controls, own: Formula, other: Formula) -> Controls:
    """Without what the user gave by label for terms that only the other part has."""

    def kept(given: Any) -> Any:
        if not hasattr(given, "items"):
            return given
        return {k: v for k, v in given.items() if _is_of(k, own) or not _is_of(k, other)}

    choices = controls.choices
    choices = replace(choices, knots=kept(choices.knots), mesh=kept(choices.mesh))
    return replace(
        controls, choices=choices, smoothing=kept(controls.smoothing), start=kept(controls.start)
    )


def _fitted(
    plan: FitPlan, other: FitPlan, survey: Survey, controls: Controls, held: HeldOutFit | None
) -> Fitted:
    try:
        return fit_survey(plan, survey, _for_part(controls, plan.formula, other.formula), held)
    except ScalesplineError as error:
        rows = f"{survey.scan.summary.n:,} {'positive ' * (plan.presence is not None)}rows"
        raise ScalesplineError(f"In the {plan.measurement.part} part, of {rows}: {error}") from None


def fit_delta(plan: FitPlan, survey: Survey, controls: Controls) -> Fitted:
    """`survey` is the presence's."""
    assert plan.presence is not None
    encoder = replace(survey.scan.encoder, text=plan.formula.text, measurement=plan.measurement)
    positives = scanned_again(survey, encoder, plan.family, plan.seed)
    if positives.scan.summary.n == survey.scan.summary.n:
        raise ScalesplineError(
            f"A delta family needs some zeros, and every {plan.formula.response.text!r} is "
            f'positive. Use family="{plan.family.name}".'
        )
    first = second = None
    if blocks := controls.blocks:
        whole = replace(encoder, measurement=replace(plan.measurement, part=None))
        sample = scanned_again(survey, whole, Gaussian(), plan.seed).scan.scored
        assert sample is not None
        first = HeldOutFit.of(sample, blocks(sample), sample.offset_beside)
        second = HeldOutFit.of(sample, first.owners, sample.offset)
    presence = _fitted(plan.presence, plan, survey, controls, first)
    amount = _fitted(plan, plan.presence, positives, controls, second)
    table = _validated(presence, amount, first, second, plan.seed) if first and second else None
    return Delta.of(presence, amount, table)


def _validated(
    presence: Fitted, amount: Fitted, first: HeldOutFit, second: HeldOutFit, seed: int
) -> pd.DataFrame | None:
    table: Any = presence.report.cross_validation
    chance, present = first.predicted(presence.family, None, seed)
    mean, drawn = second.predicted(amount.family, amount.noise, seed + 1)
    table = table.drop(columns="deviance")
    return rescored(table, first.rows, first.owners, chance * mean, np.where(present, drawn, 0))
