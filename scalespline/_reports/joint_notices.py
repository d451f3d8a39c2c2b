"""The warnings and notes that only a model of several responses has."""

import itertools
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace

from scalespline._errors import Notice
from scalespline._estimate.responses.covariances import NOISE
from scalespline._fitted.fitted import Fitted
from scalespline._reports.fit_warnings import scan_notices
from scalespline._survey.census import Census
from scalespline._survey.scan import Scan

_FAINT_EDF = 0.05
# In place of the usual remedies, which name options that several responses do not take.
_REMEDIES = {
    "field_blurred": "Map a dense response alone, or set resolution= if the memory allows.",
    "field_resolution": "Set resolution= to change the cells.",
    "interpolating": "That is right for readings with little noise.",
    "knots_saturated": "Raise k, or for a surface use field(x, y).",
    "skewed_response": "Transform it in the formula, such as by log().",
    "spikes": "Correct or blank those readings, or transform the response if it is skewed.",
}


def with_joint_remedies(notices: Iterable[Notice]) -> tuple[Notice, ...]:
    return tuple(replace(each, remedy=_REMEDIES.get(each.code, each.remedy)) for each in notices)


def notices_of_rows(scan: Scan, census: Census) -> tuple[list[Notice], list[Notice]]:
    """Warnings and notes. A row is dropped for its responses only if it has none."""
    formula, dropped = scan.encoder.formula, scan.dropped
    names, not_finite = formula.response_names, dropped.not_finite.copy()
    missing = dropped.missing + Counter(
        {"every response": not_finite.pop(formula.response.text, 0)}
    )
    dropped = replace(dropped, missing=missing, not_finite=not_finite)
    warnings, notes = scan_notices(replace(scan, dropped=dropped))
    for name, count in zip(names, census.undefined, strict=True):
        if count:
            cause = f"{name} is infinite or undefined in {count:,} row(s), and is missing there."
            warnings.append(Notice("values_not_finite", cause))
    for a, b in itertools.combinations(range(len(names)), 2):
        if not census.having(a, b).n:
            cause = (
                f"No row has both {names[a]} and {names[b]}, so the data say nothing of the "
                "correlation of their noise, and the fit does not depend on it."
            )
            notes.append(Notice("no_shared_rows", cause, term=NOISE))
    return warnings, notes


def faint_terms(sides: Mapping[str, Fitted]) -> Iterator[Notice]:
    for name, side in sides.items():
        for term, edf in side.subspaces.groupby("term", sort=False)["edf"].sum().items():
            if edf < _FAINT_EDF:
                cause = (
                    f"The variance of {term} in {name} is estimated as about zero, so its "
                    "correlations there mean nothing."
                )
                yield Notice("correlation_unidentified", cause, term=str(term))


def merged(by_response: Mapping[str, tuple[Notice, ...]]) -> list[Notice]:
    """Those that every side has, once; and the others with their response's name."""
    notices = [
        each
        if all(each in other for other in by_response.values())
        else replace(each, cause=f"{name}: {each.cause}")
        for name, own in by_response.items()
        for each in own
    ]
    return list(dict.fromkeys(notices))
