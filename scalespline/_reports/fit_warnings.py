"""The warnings and notes that an estimate calls for."""

import math
from collections.abc import Iterator

import numpy as np

from scalespline._errors import Notice
from scalespline._estimate.checks.sampled import INTERPOLATING
from scalespline._estimate.engines import Checked
from scalespline._estimate.estimate import Estimate
from scalespline._estimate.smoothing.rule import SmoothingSpec
from scalespline._fitted.place import Place
from scalespline._posterior.posterior import Posterior
from scalespline._survey.no_data import no_data_warnings
from scalespline._survey.scan import Scan

_GAP_WORTH_A_WARNING = 4  # times the tolerance: one standard error at worst


def warnings_of(checked: Checked, rule: SmoothingSpec, place: Place) -> Iterator[Notice]:
    estimate, gap = checked.estimate, checked.gap
    yield from (*_of_search(estimate), *estimate.warnings)
    yield from _interpolation(estimate, rule)
    yield from _of_ranges(estimate, place)
    yield from (notice for each in estimate.basis.marginals.values() for notice in each.warnings())
    if gap and gap.excess > _GAP_WORTH_A_WARNING:
        yield Notice(
            "lattice_gap",
            f"The lattice departs from the exact kernel by {gap.rms:.2g} standard errors rms and "
            f"{gap.worst:.2g} at worst, and by {gap.se:.0%} in the standard errors. It could not "
            "be refined.",
            'The fit is valid for the lattice\'s own basis; engine="exact" removes the difference, '
            "at O(k²) a row.",
        )


def scan_notices(scanned: Scan) -> tuple[list[Notice], list[Notice]]:
    """Warnings, for no-data codes and values that cannot be used; and notes, for ordinary gaps."""
    dropped = scanned.dropped
    warnings = [
        Notice(
            "values_not_finite",
            f"{count:,} row(s) were dropped because {name} is infinite or undefined there.",
        )
        for name, count in dropped.not_finite.items()
    ]
    warnings += [
        Notice(
            "outside_polygon",
            f"{count:,} row(s) were dropped because they lie outside {name}. The first is at "
            f"{dropped.first_outside[name]}.",
            "To keep rows just beyond its edge, widen it with polygon.buffer(distance).",
        )
        for name, count in dropped.outside.items()
    ]
    warnings += no_data_warnings(scanned.tails)
    gaps = [f"{count:,} lack {name}" for name, count in dropped.missing.items()]
    gaps += [f"{dropped.zero_weight:,} have no weight"] if dropped.zero_weight else []
    note = Notice("rows_dropped", f"Of the rows that were dropped, {', '.join(gaps)}.")
    return warnings, [*[note] * bool(gaps), *_of_censoring(scanned)]


def _of_censoring(scanned: Scan) -> Iterator[Notice]:
    sides = ((scanned.censored[-1], "below"), (scanned.censored[1], "above"))
    if counts := " and ".join(f"{count:,} lie {side}" for count, side in sides if count):
        total = scanned.censored.total()
        yield Notice("rows_censored", f"{total:,} row(s) are censored: {counts} their limits.")


def _of_search(estimate: Estimate) -> Iterator[Notice]:
    if estimate.separated:
        yield Notice(
            "separated",
            "The fit did not converge: the response is all zero, or the terms separate it "
            "perfectly, so some estimates run to infinity.",
            "Remove or merge the terms that do so.",
        )
    elif not estimate.converged:
        cause = f"The fit did not converge ({estimate.method}); these are its last estimates."
        yield Notice("not_converged", cause)


def _interpolation(estimate: Estimate, rule: SmoothingSpec) -> Iterator[Notice]:
    """Of smooths and fields. An effect for each row or time may rightly hold all the noise."""
    basis, system, n = estimate.basis, estimate.system, estimate.system.sums.n
    smooth = [not each.marginals or each.term in basis.fields for each in basis.penalised_blocks]
    edf = system.layout.null + system.edf_by_subspace[np.flatnonzero(smooth)].sum()
    chosen = len(rule.smoothing) < len(basis.subspaces)
    if not (chosen and estimate.family.link_name == "identity" and edf > INTERPOLATING * n):
        return
    cause = f"The fit nearly interpolates (edf {system.edf:.1f} of {n} rows)"
    if rule.criterion == "gcv":
        remedy = 'Unless the data are free of noise, use criterion="reml" or a larger alpha.'
        yield Notice("interpolating", f"{cause}.", remedy)
    else:
        yield Notice(
            "interpolating",
            f"{cause}: the nugget, which is the noise variance, is estimated as zero or nearly so.",
            "That is right for readings free of noise. For others, fix smoothing=.",
        )


def _of_ranges(estimate: Estimate, place: Place) -> Iterator[Notice]:
    for (label, name), value in estimate.kernel.items():
        if name != "range":
            continue
        spline = estimate.basis.spline(label)
        points = spline.chart.embed(place.footprints[label])
        diameter = float(np.linalg.norm(np.ptp(points, axis=0)))
        penalties = dict(zip(estimate.basis.subspaces, estimate.system.penalties, strict=True))
        copied = any(
            piece.marginal == label and math.isfinite(penalties[block.label])
            for block in estimate.basis.sparse_blocks
            for piece in block.carrier.all_pieces
        )
        if math.isinf(penalties.get(label, 0)) and not copied:
            cause = f"The variance of {label} is estimated as zero, so its range means nothing."
            yield Notice("variance_zero", cause, term=label)
        elif value > 2 * diameter:
            yield Notice(
                "range_unidentified",
                f"The range of {label} ({value:.3g}) is far beyond the survey's extent "
                f"({diameter:.3g}). Range and variance run off together along a flat ridge of the "
                "likelihood, so neither is identified; slopes and predictions are not affected.",
                "Fix range= to stop it.",
                label,
            )
        elif spline.most_missed[-1] > 0.9:
            yield Notice(
                "range_below_knots",
                f"The range of {label} ({value:.3g}) is short beside the knots' spacing, so they "
                "carry little of the field.",
                "Raise k.",
                label,
            )


def unresolved_fields(estimate: Estimate, posterior: Posterior) -> Iterator[Notice]:
    sums, constant = estimate.system.sums, estimate.basis.constant
    weight = sums.gram[constant, constant].sum() or sums.n / estimate.family.link_noise**2
    typical = estimate.family.scale * estimate.system.edf / weight
    for label, prior in posterior.uncertainty.prior.items():
        spline = estimate.basis.splines.get(label)
        if spline and spline.kernel.stationary:
            missed = prior * spline.most_missed[-1]
            if missed > typical / 4 > 0:
                yield Notice(
                    "field_unresolved",
                    f"Between its knots, {label} varies by up to {math.sqrt(missed):.2g} (sd) "
                    "more than they carry. Standard errors allow for that, but its range and "
                    "variance may be overstated.",
                    "Raise k for a sharper map.",
                    label,
                )
