"""detail=True: hand the spatial term, with the intercept, to the full-resolution field."""

import functools
from dataclasses import replace
from typing import Any

import numpy as np

from scalespline._basis.design import Design
from scalespline._cluster.runner import share
from scalespline._data.table import Frame
from scalespline._detail.covariance import Fixed
from scalespline._detail.field import fit_detail
from scalespline._errors import Notice, ScalesplineError
from scalespline._estimate.posterior import Posterior
from scalespline._estimate.survey import Survey
from scalespline._families.family import Family
from scalespline._families.gaussian import Gaussian
from scalespline._formula.formula import Atom, Formula, term_label
from scalespline._passes.rows import Encoder
from scalespline._posterior.fitted import FineScale, Fitted
from scalespline._terms.splines.smooths import has_local_plane, plane_chart


def detailed_atom(formula: Formula) -> Atom:
    """The first main effect that is a tps, matern or sphere of two axes."""
    for atom, *others in formula.terms:
        if not others and atom.function in ("tps", "matern", "sphere") and len(atom.arguments) == 2:
            return atom
    raise ScalesplineError("detail=True needs a term tps(x, y) or matern(x, y) of two columns.")


def can_krige(formula: Formula, family: Family, folds: int | None) -> bool:
    """Whether detail=True is served by kriging, as far as can be told before the scan."""
    flat = detailed_atom(formula).function != "sphere"
    return flat and family.quadratic and formula.intercept and folds is None


def is_too_wide_to_krige(formula: Formula, survey: Survey) -> bool:
    axes, geography = detailed_atom(formula).axes, survey.geography
    if geography is None or set(axes) != {geography.longitude, geography.latitude}:
        return False
    order = [axes.index(geography.longitude), axes.index(geography.latitude)]
    return not has_local_plane(survey.scan.summary.candidates[axes][:, order])


def _partial_residuals(
    encoder: Encoder, covariates: Posterior, atom: Atom, chart: Any, frame: Frame
) -> tuple[np.ndarray, np.ndarray, np.ndarray | None]:
    rows = encoder.rows(frame)[0]
    values = rows.response - (0 if rows.offset is None else rows.offset)
    if len(rows):
        values = (
            values - covariates.at(covariates.basis.locate(rows.variables), len(rows), False)[0]
        )
    return (
        chart.embed(np.column_stack([rows.variables[k] for k in atom.axes])),
        values,
        rows.weights,
    )


def add_detail(fitted: Fitted, design: Design, survey: Survey, seed: int, scratch: Any) -> Fitted:
    formula, report = design.formula, fitted.report
    atom, spline = detailed_atom(formula), fitted.basis.spline(detailed_atom(formula).label)
    candidates = design.summary.candidates[spline.axes]
    chart = plane_chart(atom, spline.chart, candidates)
    others = [label for label in map(term_label, formula.terms) if label != atom.label]
    covariates = fitted.posteriors[0].only(others)
    # Candidates cover every occupied cell, but the outermost rows can lie a little beyond them.
    (west, east), (south, north) = (design.summary.extremes[key] for key in spline.axes)
    outline = np.stack(np.meshgrid(np.linspace(west, east, 33), np.linspace(south, north, 33)), -1)
    corners = chart.embed(outline.reshape(-1, 2))
    fixed = {
        k: v for k in ("nu", "range", "variance") if isinstance(v := atom.options.get(k), float)
    }
    field = fit_detail(
        survey.partitions,
        share(functools.partial(_partial_residuals, fitted.encoder, covariates, atom, chart)),
        bounds=[corners.min(axis=0), corners.max(axis=0)],
        linear_trend=atom.function == "tps",
        covariance=Fixed(**fixed),
        runner=survey.source.runner,
        seed=seed,
        folder=scratch,
    )
    note = Notice(
        "two_estimators",
        f"{atom.label} is mapped at full resolution. Sigma, the log-likelihood and its covariance "
        "parameters are that field's; the other figures are the knot model's.",
    )
    report = replace(
        report,
        log_likelihood=field.log_likelihood,
        converged=report.converged and field.converged,
        # The knots' own limits no longer reach the map.
        warnings=tuple(
            each
            for each in report.warnings
            if each.term != atom.label and each.code != "lattice_gap"
        ),
        notes=(*(each for each in report.notes if each.term != atom.label), note),
    )
    posterior = replace(fitted.posteriors[0], family=Gaussian(field.nugget))
    detail = FineScale(atom.label, chart, field)
    return replace(fitted, posteriors=(posterior,), report=report, sums=None, detail=detail)
