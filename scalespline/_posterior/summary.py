"""A model's summary as text, HTML or plain data."""

import html
import math
import textwrap
from collections.abc import Iterator
from typing import Any

import pandas as pd

from scalespline._posterior.fitted import Fitted

_LISTED_ROWS = 60


def _number(value: float) -> str:
    return "" if math.isnan(value) else f"{value:.6g}"


def _plain(value: Any) -> Any:
    """JSON has no NaN or infinity: they become null and "inf"."""
    if isinstance(value, dict):
        return {key: _plain(each) for key, each in value.items()}
    if isinstance(value, float) and not math.isfinite(value):
        return None if math.isnan(value) else str(value)
    return value


class Summary(str):
    """What `Model.summary` returns: text that a notebook shows as tables."""

    _fitted: Fitted

    def __repr__(self) -> str:
        return str.__str__(self)

    def to_dict(self) -> dict[str, Any]:
        """The same facts as plain data, ready for JSON."""
        fitted, report = self._fitted, self._fitted.report
        scalars = ("score", "log_likelihood", "converged", "method")
        facts = {
            "formula": fitted.encoder.text,
            "family": fitted.family.name,
            "criterion": fitted.rule.criterion,
            "alpha": fitted.rule.alpha,
            "engine": fitted.engine,
            "n": report.n,
            "dropped": report.dropped,
            "edf": fitted.edf,
            "sigma": fitted.sigma,
            **{name: getattr(report, name) for name in scalars},
            "dispersion": fitted.family.dispersion,
            "crs": fitted.place.crs,
            "smoothing": fitted.subspaces["smoothing"].to_dict(),
            **{key: table.to_dict("index") for key, _, table in _tables(fitted)},
            "warnings": [*map(str, report.warnings)],
            "warning_codes": [each.code for each in report.warnings],
            "notes": [*map(str, report.notes)],
        }
        return _plain(facts)

    def _repr_html_(self) -> str:
        fitted, escape = self._fitted, html.escape
        rows = "".join(
            f'<tr><th>{escape(name)}</th><td style="text-align:left">{escape(text)}</td></tr>'
            for name, text in _facts(fitted)
        )
        parts = [f"<h4><code>{escape(fitted.encoder.text)}</code></h4><table>{rows}</table>"]
        for _, title, table in _tables(fitted):
            if len(table):
                shown = table.to_html(
                    escape=True, float_format=_number, na_rep="", max_rows=_LISTED_ROWS
                )
                parts.append(f"<h5>{title}</h5>{shown}")
        parts += [f"<p><b>{kind}:</b> {escape(text)}</p>" for kind, text in _notes(fitted)]
        return f"<div>{''.join(parts)}</div>"


def summarise(fitted: Fitted) -> Summary:
    lines = [fitted.encoder.text, "", *(f"{name:<15} {text}" for name, text in _facts(fitted))]
    for _, title, table in _tables(fitted):
        if len(table):
            lines += [
                "",
                title,
                table.to_string(float_format=_number, na_rep="", max_rows=_LISTED_ROWS),
            ]
    for kind, text in _notes(fitted):
        lines += ["", textwrap.fill(f"{kind}: {text}", 100, break_on_hyphens=False)]
    summary = Summary("\n".join(lines))
    summary._fitted = fitted
    return summary


def _facts(fitted: Fitted) -> Iterator[tuple[str, str]]:
    report, rule, family = fitted.report, fitted.rule, fitted.family
    yield "family", f"{family.name}, {family.link_name} link"
    yield "rows", f"{report.n:,}" + (f" ({report.dropped:,} dropped)" if report.dropped else "")
    if fitted.place.crs:
        yield "CRS", fitted.place.crs.split('"')[1]
    engine = f"{fitted.engine}, {fitted.basis.width + fitted.basis.sparse_width:,} columns"
    yield "engine", engine
    if report.lattice_gap:
        text = "{:.2g} se rms, {:.2g} se at worst; standard errors within {:.1%}"
        yield "lattice gap", text.format(*report.lattice_gap)
    yield "method", f"{report.method}, {'converged' if report.converged else 'NOT converged'}"
    name = f"GCV (alpha = {rule.alpha:g})" if rule.criterion == "gcv" else rule.criterion.upper()
    yield "criterion", f"{name}, score {report.score:.7g}"
    yield "edf", f"{fitted.edf:.2f}"
    for name, value in family.parameters.items():
        yield name, f"{value:.6g}"
    yield (
        "log-likelihood",
        f"{report.log_likelihood:.3f}" + ("" if rule.criterion == "ml" else " (restricted)"),
    )


def _tables(fitted: Fitted) -> Iterator[tuple[str, str, pd.DataFrame]]:
    report = fitted.report
    yield "coefficients", "Coefficients", fitted.coefficients
    yield "subspaces", "Penalised subspaces", fitted.subspaces.drop(columns="term")
    yield "covariance_parameters", "Covariance parameters", fitted.covariance_parameters
    if report.parameters is not None:
        yield "parameters", "Uncertainty of the parameters", report.parameters
    if report.cross_validation is not None:
        yield "cross_validation", "Blocked cross-validation", report.cross_validation


def _notes(fitted: Fitted) -> Iterator[tuple[str, str]]:
    yield from (("Warning", str(each)) for each in fitted.report.warnings)
    yield from (("Note", str(each)) for each in fitted.report.notes)
