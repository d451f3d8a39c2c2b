"""All the checks, in an order that lets each cause silence those that it would mimic."""

from collections.abc import Collection
from dataclasses import dataclass, field

from scalespline._estimate.checks.correlated import Correlated
from scalespline._estimate.checks.line_offsets import lines_disagree
from scalespline._estimate.checks.noise import absorbed_dispersion, copied_share, overdispersion
from scalespline._estimate.checks.sampled import residuals_of
from scalespline._estimate.checks.spikes import Spikes, spikes
from scalespline._estimate.checks.stations import Biases, station_biases
from scalespline._estimate.checks.structure import (
    Blur,
    Smoothed,
    find_structure,
    has_strong_tail,
    smoothed_terms,
)
from scalespline._estimate.checks.units import Stretch, better_stretch
from scalespline._estimate.estimate import Estimate
from scalespline._survey.excerpt import FEW_ROWS, Excerpt

_BLUR_BESIDE_OVERDISPERSION = 0.25
_SWAMPING = 0.8  # of the residual sum of squares, beyond which spikes mimic every other cause
_BESIDE_LOCAL_NOISE = 0.4  # likewise, below which they are only that noise's heavy tail
_FAINT = 0.1  # of the residual variance
_NEARLY_FULL = 0.65  # edf for each column, below which a faint blur is small beside the errors


@dataclass(frozen=True)
class Findings:
    copied: float = 0.0
    spikes: Spikes | None = None
    dispersion: float | None = None
    stretches: list[Stretch] = field(default_factory=list)
    correlated: Correlated | None = None
    blurs: list[Blur] = field(default_factory=list)
    line_offsets: bool = False
    biases: Biases | None = None


def examine(
    estimate: Estimate,
    excerpt: Excerpt,
    level: float,
    full_rank: Collection[str],
    fixed: Collection[str],
) -> Findings:
    """`full_rank` are the smooths with a knot at every point, and `fixed` the subspaces whose
    smoothing the user chose."""
    if estimate.separated:
        return Findings()
    terms = list(smoothed_terms(estimate, full_rank, fixed))
    if len(excerpt.index) > 2 * FEW_ROWS:
        # A few rows settle most cases. More are needed for a faint blur, or for tracks that cross.
        found = _findings(estimate, excerpt.thinned(FEW_ROWS), level, terms)
        blurred = {each.term for each in found.blurs if (each.share or 1) > _FAINT}
        faint = any(
            t.limited and t.fullness > _NEARLY_FULL and t.label not in blurred for t in terms
        )
        if found.line_offsets or not (faint or found.correlated):
            return found
    return _findings(estimate, excerpt, level, terms)


def _findings(
    estimate: Estimate, excerpt: Excerpt, level: float, terms: list[Smoothed]
) -> Findings:
    residuals, family = residuals_of(estimate, excerpt, level, bool(terms)), estimate.family
    if copied := copied_share(residuals):
        return Findings(copied)
    spiked = spikes(residuals)
    if spiked and not spiked.rough and spiked.squares > _SWAMPING:
        return Findings(spikes=spiked)
    basis = estimate.basis
    mains = {block.term for block in basis.penalised_blocks}
    fields = [each for label, each in basis.fields.items() if label in mains]
    # Local noise already discounts the noisy places, and Student's t would give that up.
    slight = spiked and not spiked.skew and spiked.squares < _BESIDE_LOCAL_NOISE
    if slight and any(each.noise for each in fields):
        spiked = None
    splines = [basis.spline(term.label) for term in terms if term.marginals == [term.label]]
    stretches = [found for each in splines + fields if (found := better_stretch(residuals, each))]
    if stretches:
        return Findings(spikes=spiked, stretches=stretches)
    if lines_disagree(residuals):  # Their stripes would pass for a blur, or for correlated noise.
        return Findings(spikes=spiked, line_offsets=True)
    # A smooth that passes through the stations' biases would also seem to lack knots.
    for smooth in splines + fields if residuals.informative else ():
        if biases := station_biases(residuals, smooth):
            return Findings(spikes=spiked, biases=biases)
    blurs, correlated = find_structure(residuals, terms) if residuals.informative else ([], None)
    dispersion = None
    if family.if_overdispersed:
        structure = sum(each.share or 0 for each in blurs)
        structure += correlated.correlation.value if correlated else 0
        if residuals.informative:
            dispersion = overdispersion(residuals, structure)
        if not (dispersion or blurs or correlated):
            smooths = [term.label for term in terms] + [each.label for each in fields]
            dispersion = absorbed_dispersion(residuals, smooths)
    if dispersion:  # The fit takes that noise for signal, so more knots would do harm.
        blurs = [each for each in blurs if (each.share or 0) > _BLUR_BESIDE_OVERDISPERSION]
    if residuals.informative and not (residuals.complete or spiked or dispersion or correlated):
        quiet = [t for t in terms if t.limited and t.label not in {each.term for each in blurs}]
        blurs += [Blur(term.label, None) for term in quiet if has_strong_tail(estimate, term)]
    return Findings(0.0, spiked, dispersion, [], correlated, blurs)
