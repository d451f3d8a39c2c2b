"""A model's summary as text, HTML or plain data."""

import html
import math
import textwrap
from collections.abc import Iterator
from typing import Any, Self

import pandas as pd
from scipy import special

from scalespline._fitted.fitted import Fitted
from scalespline._fitted.term_tests import residual_df
from scalespline._reports.slopes import straight_slopes

Section = tuple[str, str | dict[str, str] | pd.DataFrame]


def _number(value: float) -> str:
    return "" if math.isnan(value) else f"{value:.6g}"


_NU_OF_ZERO = (
    "A field's level shows the smoothness of the Matérn that it is most like. At 0 it is rougher "
    "than any Matérn: it is pulled taut like a membrane, and only its cells keep it smooth."
)
_TABLE_STYLE: Any = {"float_format": _number, "na_rep": "", "max_rows": 60}


def plain_data(value: Any) -> Any:
    """JSON has no NaN or infinity: they become null and "inf"."""
    if isinstance(value, dict):
        return {key: plain_data(each) for key, each in value.items()}
    if isinstance(value, float) and not math.isfinite(value):
        return None if math.isnan(value) else str(value)
    return value


class Summary(str):
    """What `Model.summary` returns: text that a notebook shows as tables."""

    _fitted: Fitted
    _formula: str
    _sections: list[Section]

    @classmethod
    def written(cls, formula: str, sections: list[Section]) -> Self:
        lines = [formula]
        for title, content in sections:
            if isinstance(content, str):
                lines += ["", textwrap.fill(f"{title}: {content}", 100, break_on_hyphens=False)]
                continue
            lines += ["", title] if title else [""]
            if isinstance(content, dict):
                lines += [f"{name:<15} {text}" for name, text in content.items()]
            else:
                lines += [each.rstrip() for each in content.to_string(**_TABLE_STYLE).splitlines()]
        summary = cls("\n".join(lines))
        summary._formula, summary._sections = formula, sections
        return summary

    def __repr__(self) -> str:
        return str.__str__(self)

    def to_dict(self) -> dict[str, Any]:
        """The same facts as plain data, ready for JSON."""
        fitted, report = self._fitted, self._fitted.report
        scalars = ("score", "log_likelihood", "converged", "method")
        comparing = ("deviance", "deviance_explained", "aic")
        facts = {
            "formula": fitted.encoder.text,
            "family": fitted.family_name,
            "criterion": fitted.rule.criterion,
            "alpha": fitted.rule.alpha,
            "engine": fitted.engine,
            "n": report.n,
            "dropped": report.dropped,
            "edf": fitted.edf,
            "sigma": fitted.sigma,
            **{name: getattr(report, name) for name in scalars},
            "dispersion": fitted.family.dispersion,
            "family_parameters": fitted.family_parameters,
            **{name: fitted.choice and getattr(fitted.choice, name) for name in comparing},
            "slopes": {k: each.to_dict("index") for k, each in straight_slopes(fitted).items()},
            "crs": fitted.place.crs,
            "smoothing": fitted.subspaces["smoothing"].to_dict(),
            **{key: table.to_dict("index") for key, _, table in _tables(fitted)},
            "warnings": [*map(str, report.warnings)],
            "warning_codes": [each.code for each in report.warnings],
            "notes": [*map(str, report.notes)],
        }
        return plain_data(facts)

    def _repr_html_(self) -> str:
        escape = html.escape
        parts = [f"<h4><code>{escape(self._formula)}</code></h4>"]
        for title, content in self._sections:
            if isinstance(content, str):
                parts.append(f"<p><b>{title}:</b> {escape(content)}</p>")
                continue
            parts.append(f"<h5>{escape(title)}</h5>" if title else "")
            if isinstance(content, dict):
                row = '<tr><th>{}</th><td style="text-align:left">{}</td></tr>'
                rows = (row.format(escape(name), escape(text)) for name, text in content.items())
                parts.append(f"<table>{''.join(rows)}</table>")
            else:
                parts.append(content.to_html(escape=True, **_TABLE_STYLE))
        return f"<div>{''.join(parts)}</div>"


def summarise(fitted: Fitted) -> Summary:
    summary = Summary.written(fitted.encoder.text, list(_sections(fitted)))
    summary._fitted = fitted
    return summary


def _sections(fitted: Fitted) -> Iterator[Section]:
    """Titles with their prose, facts or table: first what was found, and last how."""
    tables = {title: table for _, title, table in _tables(fitted)}
    subspaces = tables.pop("Penalised subspaces")
    tables |= {"Coefficients": _coefficient_tests(fitted), "Terms": _term_tests(fitted)}
    yield "", dict(_model_facts(fitted))
    for title, table in tables.items():
        if len(table):
            yield from table_sections(title, table)
    yield "", dict(_fit_facts(fitted))
    yield from (("Warning", str(each)) for each in fitted.report.warnings)
    yield from (("Note", str(each)) for each in fitted.report.notes)
    yield "Internals", dict(_internals(fitted))
    if len(subspaces):
        yield "Penalised subspaces", subspaces


def table_sections(title: str, table: pd.DataFrame) -> Iterator[Section]:
    yield title, table.dropna(axis="columns", how="all")
    if "nu" in table and (table["nu"] == 0).any():
        yield "About nu", _NU_OF_ZERO


def _model_facts(fitted: Fitted) -> Iterator[tuple[str, str]]:
    report, family = fitted.report, fitted.family
    links = " and ".join(each.family.link_name for each in fitted.parts.values())
    yield (
        "family",
        f"{fitted.family_name}, {f'{links} links' if links else f'{family.link_name} link'}",
    )
    yield from ((name, f"{value:.6g}") for name, value in fitted.family_parameters.items())
    measurement = fitted.encoder.measurement
    given = {
        "presence": fitted.parts and fitted.parts["presence"].encoder.text,
        "known errors": measurement.errors,
        "log dispersion": measurement.varies and measurement.dispersion,
        "censored by": measurement.censored,
    }
    yield from ((name, text) for name, text in given.items() if text)
    yield "rows", f"{report.n:,}" + (f" ({report.dropped:,} dropped)" if report.dropped else "")
    if fitted.place.crs:
        yield "CRS", fitted.place.crs.split('"')[1]


def _fit_facts(fitted: Fitted) -> Iterator[tuple[str, str]]:
    yield "edf", f"{fitted.edf:.2f}"
    if choice := fitted.choice:
        yield "deviance", f"{choice.deviance:.6g}, {choice.deviance_explained:z.1%} explained"
        yield "AIC", f"{choice.aic:.2f}"
    restricted = "" if fitted.rule.criterion == "ml" else " (restricted)"
    yield "log-likelihood", f"{fitted.report.log_likelihood:.3f}{restricted}"


def _internals(fitted: Fitted) -> Iterator[tuple[str, str]]:
    report, rule = fitted.report, fitted.rule
    width = sum(k.basis.width + k.basis.sparse_width for k in fitted.parts.values() or [fitted])
    yield "engine", f"{fitted.engine}, {width:,} columns"
    if report.lattice_gap:
        text = "{:.2g} se rms, {:.2g} se at worst; standard errors within {:.1%}"
        yield "lattice gap", text.format(*report.lattice_gap)
    yield "method", f"{report.method}, {'converged' if report.converged else 'NOT converged'}"
    name = f"GCV (alpha = {rule.alpha:g})" if rule.criterion == "gcv" else rule.criterion.upper()
    yield "criterion", f"{name}, score {report.score:.7g}"


def _p_value(value: float) -> str:
    return "" if math.isnan(value) else "<1e-16" if value < 1e-16 else f"{value:.3g}"


def _coefficient_tests(fitted: Fitted) -> pd.DataFrame:
    table, df = fitted.coefficients, residual_df(fitted.family, fitted.report.n, fitted.edf)
    ratio = table["estimate"] / table["se"]
    p_values = 2 * (special.ndtr(-ratio.abs()) if df is None else special.stdtr(df, -ratio.abs()))
    shown = {"z" if df is None else "t": ratio.map("{:.2f}".format)}
    return table.assign(**shown, p_value=p_values.map(_p_value))


def _term_tests(fitted: Fitted) -> pd.DataFrame:
    table = pd.DataFrame(
        {
            "edf": fitted.anova["edf"].map("{:.2f}".format),
            "statistic": fitted.anova["statistic"].round(2),
            "p_value": fitted.anova["p_value"].map(_p_value),
        }
    )
    slopes = {
        term: ", ".join(
            f"{axis}: " * (len(each) > 1) + f"{estimate:.4g} ({se:.3g})"
            for axis, estimate, se in each.itertuples()
        )
        for term, each in straight_slopes(fitted).items()
    }
    if slopes:
        table["slope if straight (se)"] = [slopes.get(term, "") for term in table.index]
    return table


def _tables(fitted: Fitted) -> Iterator[tuple[str, str, pd.DataFrame]]:
    report = fitted.report
    yield "coefficients", "Coefficients", fitted.coefficients
    if fitted.encoder.measurement.varies and fitted.noise and fitted.noise.table is not None:
        yield "dispersion_coefficients", "Coefficients of the log dispersion", fitted.noise.table
    yield "anova", "Terms", fitted.anova
    yield "subspaces", "Penalised subspaces", fitted.subspaces.drop(columns="term")
    yield "covariance_parameters", "Covariance parameters", fitted.covariance_parameters
    if report.parameters is not None:
        yield "parameters", "Uncertainty of the parameters", report.parameters
    if report.cross_validation is not None:
        yield "cross_validation", "Blocked cross-validation", report.cross_validation
