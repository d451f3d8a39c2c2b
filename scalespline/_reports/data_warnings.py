"""Warnings from the rows themselves, each with a remedy that the user has not yet tried."""

import re
import shlex
from collections.abc import Collection, Iterable, Iterator, Sequence
from dataclasses import replace

import numpy as np

from scalespline._basis.basis import Basis
from scalespline._errors import Notice
from scalespline._estimate.checks.correlated import Correlated
from scalespline._estimate.checks.findings import Findings
from scalespline._estimate.checks.spikes import Spikes
from scalespline._estimate.checks.structure import Blur
from scalespline._estimate.checks.units import Stretch
from scalespline._estimate.estimate import Estimate
from scalespline._formula.formula import Atom, Formula, term_label
from scalespline._formula.one_sided import quoted
from scalespline._terms.field.field_term import adaptive_option
from scalespline._terms.scan_summary import ScanSummary
from scalespline._terms.splines.ranks import auto_ranks
from scalespline._terms.strays import remoteness

FROM_ROWS = frozenset(
    {
        "stray_position",
        "support_incomplete",
        "copied_rows",
        "spikes",
        "skewed_response",
        "uneven_roughness",
        "station_biases",
        "overdispersion",
        "unlike_axes",
        "correlated_residuals",
        "knots_saturated",
        "line_offsets",
    }
)
_IN_TIME = ("ar1", "rw")
_OF_RANGES = ("range_unidentified", "range_below_knots", "variance_zero")
_SYMPTOMS = {
    "copied_rows": ("interpolating", *_OF_RANGES),
    "spikes": ("interpolating", *_OF_RANGES),
    "skewed_response": ("interpolating", *_OF_RANGES),
    "station_biases": _OF_RANGES,
    "unlike_axes": _OF_RANGES,
    "overdispersion": _OF_RANGES,
    "knots_saturated": ("range_below_knots",),
    "no_data_code": ("spikes", "skewed_response", "uneven_roughness"),
}


def with_causes(causes: Sequence[Notice], others: Iterable[Notice]) -> tuple[Notice, ...]:
    """The causes, and then the other warnings, without those that are just symptoms."""

    def is_symptom(notice: Notice) -> bool:
        related = (each for each in causes if each.term in (None, notice.term))
        return any(notice.code in _SYMPTOMS.get(each.code, ()) for each in related)

    return tuple(each for each in (*causes, *others) if not is_symptom(each))


def stray_positions(formula: Formula, summary: ScanSummary, basis: Basis) -> Iterator[Notice]:
    """The scan's candidates cover every occupied region, so they hold the strays of any survey."""
    for atom in formula.atoms:
        if not atom.is_smooth or atom.function == "cyclic":
            continue
        points = summary.candidates[atom.axes]
        chart = basis.marginals[atom.label].chart if atom.label in basis.marginals else None
        far = remoteness(chart.embed(points) if chart else points)
        if count := np.count_nonzero(far):
            pairs = zip(atom.arguments, points[far.argmax()], strict=True)
            where = ", ".join(f"{name.text} = {value:.7g}" for name, value in pairs)
            others = f", and {count - 1} more like it" if count > 1 else ""
            yield Notice(
                "stray_position",
                f"{atom.label} has a stray point at {where}{others}: it is {far.max():,.0f} times "
                "as far from the middle as any of the rest, and can distort the fit.",
                "If that is a mistake or a code for no data, correct or drop its rows."
                + " If the variable is skewed, transform it." * (len(atom.axes) == 1),
                atom.label,
            )


def warnings_from(
    findings: Findings, formula: Formula, estimate: Estimate, given_knots: Collection[str] = ()
) -> Iterator[Notice]:
    """`given_knots` are the smooths whose knots the user placed."""
    atoms = {atom.label: atom for atom in formula.atoms}
    if findings.copied:
        yield Notice(
            "copied_rows",
            f"About {findings.copied:.0%} of the rows are exact copies of others. They pass for "
            "independent readings, so the fit is too rough and its standard errors too small.",
            "Drop the copies, as with drop_duplicates(), or look for files that overlap.",
        )
    if findings.spikes:
        yield from _large_residuals(findings.spikes, formula, estimate)
    if findings.biases:
        yield Notice(
            "station_biases",
            "Positions that are measured repeatedly each have a bias of their own, with a standard "
            f"deviation of about {findings.biases.spread:.2g}. {findings.biases.term} takes them "
            "for the surface, so it is too rough and predicts poorly between them.",
            "Add re(station), where station is a column that names each position.",
            findings.biases.term,
        )
    if findings.dispersion:
        family = estimate.family
        yield Notice(
            "overdispersion",
            f"The counts are overdispersed: they vary {findings.dispersion:.1f} times as much as "
            f"the {family.name} family allows, so the fit is too rough and its standard errors "
            "too small.",
            family.if_overdispersed,
        )
    for stretch in findings.stretches:
        if atoms[stretch.term].options.get("stretch") != "estimate":
            yield _unlike_axes(stretch, atoms[stretch.term], estimate.basis)
    if findings.correlated:
        yield _correlated(findings.correlated, formula, bool(findings.blurs))
    for blur in findings.blurs:
        yield _saturated(blur, formula, estimate.basis, given_knots)


def line_offsets(column: str) -> Notice:
    return Notice(
        "line_offsets",
        f"Where rows with different values of {column!r} meet, their residuals differ by steady "
        "amounts. Such offsets stripe the map, and its standard errors are too small.",
        f"Add re({quoted(column)}) to the formula, or give scalespline map --offsets "
        f"{shlex.quote(column)}.",
    )


def _large_residuals(found: Spikes, formula: Formula, estimate: Estimate) -> Iterator[Notice]:
    family = estimate.family
    if found.rough:
        yield from _uneven_roughness(found, formula)
    elif found.skew:
        names = " or ".join(f'"{name}"' for name in found.skew.families)
        if found.faulty:
            remedy = (
                "Correct or drop the largest responses if they are mistakes. The others are "
                f"skewed, so then use family={names}."
            )
            yield replace(_spikes(found), remedy=remedy)
        else:
            yield Notice(
                "skewed_response",
                "The response is skewed, and varies more where it is high. A few high rows, which "
                f"seem sound, hold {min(found.squares, 0.99):.0%} of the residual sum of squares, "
                "so the intervals are too narrow at the peaks and too wide elsewhere.",
                f"Use family={names}.",
            )
    else:
        notice = (_spikes if family.quadratic else _wild_amounts)(found)
        # Student's t takes neither logarithms nor known errors.
        plain = family.link_name == "identity" and family.parameters
        yield notice if plain else replace(notice, remedy=_wild_amounts(found).remedy)


def _uneven_roughness(found: Spikes, formula: Formula) -> Iterator[Notice]:
    """Nothing where no surface is held to one roughness."""
    surfaces = [each for each in formula.atoms if each.is_smooth and len(each.axes) == 2]
    fields = [each for each in surfaces if each.function == "field"]
    for atom in (fields or surfaces)[:1]:
        remedy = f"Use field({', '.join(each.text for each in atom.arguments)}), which adapts."
        if fields:
            remedy = "Write adaptive=True in the term."
        if not fields or adaptive_option(atom) is False:
            yield Notice(
                "uneven_roughness",
                f"The surface is far rougher in some places than {atom.label} allows. A few rows "
                f"there, which seem sound, hold {found.squares:.0%} of the residual sum of "
                "squares, so the peaks are blurred and their intervals too narrow.",
                remedy,
                atom.label,
            )


def _spikes(found: Spikes) -> Notice:
    if found.rows is None:
        which = "A few of the rows are spikes. They"
    else:
        which = (
            f"About {100 * found.rows:.2g}% of the rows are spikes, up to {found.largest:,.0f} "
            "times the usual residual. They"
        )
    return Notice(
        "spikes",
        f"{which} hold {min(found.squares, 0.99):.0%} of the residual sum of squares, so they "
        "inflate sigma and distort the fit.",
        'Use family="student_t", which discounts them, and whose residuals() show which they are.',
    )


def _wild_amounts(found: Spikes) -> Notice:
    return Notice(
        "spikes",
        f"About {100 * (found.rows or 0):.2g}% of the rows are spikes, up to {found.largest:,.0f} "
        "times as large as any other response. They distort the fit and its standard errors.",
        "Check the largest responses, and correct or drop those that are mistakes.",
    )


def _unlike_axes(found: Stretch, atom: Atom, basis: Basis) -> Notice:
    factors = [f"{float(f'{each:.2g}'):g}" for each in found.factors]
    value = factors[-1] if set(factors[:-1]) == {"1"} else f"({', '.join(factors)})"
    remedy = f"Write stretch={value} in the term{' instead' * ('stretch' in atom.options)}."
    if basis.marginals[atom.label].sparse:
        first, second = (each.text for each in atom.arguments)
        remedy = f"Give them like units, as in field({first}, {value} * {_operand(second)})."
    return Notice(
        "unlike_axes",
        f"{atom.label} measures all its axes in one unit, in which {found.shortest} spans "
        f"{found.ratio:,.0f} times less than the longest. So it misses the variation along it.",
        remedy,
        atom.label,
    )


def _operand(text: str) -> str:
    return text if re.fullmatch(r"[\w.]+(\([^()]*\))?|`[^`]+`", text) else f"({text})"


def _term_for_noise(found: Correlated, formula: Formula) -> str:
    """The remedy, which leaves out the terms that the formula has."""
    written = {each.key: each.text for atom in formula.atoms for each in atom.arguments}
    written |= {a.label: ", ".join(each.text for each in a.arguments) for a in formula.atoms}
    timed = {
        atom.arguments[0].text.replace(" ", "")
        for atom in formula.atoms
        if atom.function in _IN_TIME
    }
    if found.axis:
        time = written[found.axis]
        if found.step:
            time = f"floor({_operand(time)} / {found.step:g})"
        if found.within:
            return f"Add re({written[found.within]}):ar1({time}), which is a series for each level."
        if time.replace(" ", "") not in timed:
            return f"Add ar1({time})."
    terms = ["ar1(row), where row is a column that numbers the rows"] * (not timed)
    if not found.tracked:
        terms.append("re(track), where track is a column that names each track or batch")
    return f"Add {'; or '.join(terms)}." if terms else "Average neighbouring rows."


def _correlated(found: Correlated, formula: Formula, blurred: bool) -> Notice:
    along = f"along {found.axis}" if found.axis else "from row to row, in time or along tracks"
    if found.correlation.significant:
        cause = f"The residuals are correlated {along} ({found.correlation.value:.2f} at lag 1)"
    else:
        cause = f"The noise is correlated {along}, and {found.term} follows it"
    futile = ", and more knots would only fit that noise" if found.term and not blurred else ""
    cause += f". The standard errors are too small{futile}."
    return Notice("correlated_residuals", cause, _term_for_noise(found, formula), found.term)


def _saturated(blur: Blur, formula: Formula, basis: Basis, given_knots: Collection[str]) -> Notice:
    term = next(each for each in formula.terms if term_label(each) == blur.term)
    atom, counted = term[0], False
    if len(term) > 1:
        remedy = "Give the interaction a higher k"
    else:
        spline = basis.spline(atom.label)
        counted, k = bool(spline.roughness), len(spline.knots)
        more = k * (4 if (blur.share or 0) > 0.5 or k < 10 else 2)
        remedy = "Give it more knots" if atom.label in given_knots else f"Raise k to {more} or more"
        automatic = atom.options.get("k") == "auto" or atom.label in given_knots
        if not automatic and more <= auto_ranks(atom)[-1]:
            remedy += ', or use k="auto"'
        fields = [each.axes for each in formula.atoms if each.function == "field"]
        if len(atom.axes) == 2 and atom.function != "sphere" and atom.axes not in fields:
            names = ", ".join(each.text for each in atom.arguments)
            remedy += f", or use field({names}) to map at the survey's full resolution"
    left = "the residuals still hold finer structure"
    if blur.share is not None:
        left += f" (about {max(blur.share, 0.01):.0%} of their variance)"
    unseen = "" if counted else ", and its standard errors leave that blur out"
    return Notice(
        "knots_saturated",
        f"The knots of {blur.term} are saturated: {left}. So the fit is blurred{unseen}.",
        f"{remedy}.",
        blur.term,
    )
