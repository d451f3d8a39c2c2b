"""From an estimate to the figures and doubts that users read."""

import math
from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd
import xarray as xr

from scalespline._basis.basis import Basis
from scalespline._basis.coding import Coding, parametric_coding
from scalespline._estimate.engines import Checked
from scalespline._estimate.estimate import Estimate
from scalespline._estimate.posterior import Posterior
from scalespline._estimate.rule import Rule, subspaces_in_order
from scalespline._families.family import Family, Gaussian
from scalespline._formula.formula import Formula
from scalespline._posterior.fitted import Place, Report
from scalespline._terms.splines.ranks import AUTO_RANKS
from scalespline._terms.splines.spline import Spline
from scalespline._terms.term import Random

_SATURATED = 0.85
_INTERPOLATING = 0.75
_GAP_WORTH_A_WARNING = 4  # times the tolerance: one standard error at worst


def make_report(
    formula: Formula,
    family: Family,
    rule: Rule,
    place: Place,
    checked: Checked,
    posterior: Posterior,
    dropped: int,
) -> Report:
    estimate = checked.estimate
    basis, system, n = estimate.basis, estimate.system, estimate.system.sums.n
    labels, coding = subspaces_in_order(formula, basis), parametric_coding(basis)
    term_of = {block.label: block.term for block in basis.blocks}
    subspaces = pd.DataFrame(
        {
            "term": [term_of.get(label, label) for label in basis.subspaces],
            "columns": system.layout.sizes.astype(int),
            "edf": np.maximum(system.edf_by_subspace, 0),
            "smoothing": system.penalties / n,
        },
        index=basis.subspaces,
    ).loc[labels]
    # REML's flat prior is on the coefficients as users read them.
    constant = coding.log_determinant if rule.criterion != "ml" else 0.0
    log_likelihood = float(estimate.log_likelihood + constant)
    with np.errstate(over="ignore"):
        score = float(np.exp(estimate.value / n)) if rule.criterion == "gcv" else -log_likelihood
    doubts = [
        *_saturation(basis, subspaces, place, isinstance(family, Gaussian)),
        *_search_doubts(estimate, family, rule),
        *_shape_doubts(estimate, place),
    ]
    gap = checked.gap
    if gap and gap.excess > _GAP_WORTH_A_WARNING:
        doubts.append(
            f"The lattice departs from the exact kernel by {gap.rms:.2g} standard errors rms and "
            f"{gap.worst:.2g} at worst, and by {gap.se:.0%} in the standard errors. It could not "
            'be refined. The fit is valid for the lattice\'s own basis; engine="exact" removes '
            "the difference, at O(k²) a row."
        )
    return Report(
        n=n,
        dropped=dropped,
        edf=system.edf,
        sigma=math.sqrt(estimate.scale),
        score=score,
        log_likelihood=log_likelihood,
        converged=bool(estimate.converged),
        method=estimate.method,
        lattice_gap=(gap.rms, gap.worst, gap.se) if gap else None,
        subspaces=subspaces,
        coefficients=coefficient_table(coding, [posterior]),
        covariance_parameters=covariance_table(formula, posterior),
        search=_search_dataset(estimate, rule, labels, score),
        doubts=tuple(doubts),
        remarks=(*_other_minima(estimate, rule), *_unresolved_fields(estimate, posterior)),
    )


def coefficient_table(coding: Coding, posteriors: Sequence[Posterior]) -> pd.DataFrame:
    matrix, at = coding.matrix, coding.columns
    weights = np.array([each.weight for each in posteriors])
    means = np.array([matrix @ each.mean[at] for each in posteriors])
    variances = np.array(
        [
            (matrix @ each.uncertainty.covariance[np.ix_(at, at)] * matrix).sum(axis=1)
            for each in posteriors
        ]
    )
    mean = weights @ means
    spread = np.sqrt(np.maximum(weights @ (variances + (means - mean) ** 2), 0))
    return pd.DataFrame({"estimate": mean, "se": spread}, index=coding.names)


def covariance_table(formula: Formula, posterior: Posterior) -> pd.DataFrame:
    """By term; NaN where a parameter does not apply."""
    basis, rows = posterior.basis, {}
    for atom in formula.atoms:
        marginal = basis.marginals.get(atom.label, basis.group)
        row = {}
        if isinstance(marginal, Random) or (
            isinstance(marginal, Spline) and marginal.kernel.stationary
        ):
            row["variance"] = posterior.uncertainty.prior.get(atom.label, math.nan)
        if isinstance(marginal, Spline):
            shape = {
                name: getattr(marginal.kernel, name, None) for name in ("range", "nu", "power")
            }
            row |= {name: value for name, value in shape.items() if value is not None}
            row |= (
                {"stretch": float(marginal.chart.stretch[-1])} if "stretch" in atom.options else {}
            )
        if row:
            rows[atom.label] = row
    columns = dict.fromkeys(["variance", "range", "nu", *(k for row in rows.values() for k in row)])
    return pd.DataFrame(list(rows.values()), index=list(rows), columns=list(columns), dtype=float)


def _as_score(values: np.ndarray, rule: Rule, n: int) -> np.ndarray:
    with np.errstate(over="ignore"):
        return np.exp(values / n) if rule.criterion == "gcv" else values / 2


def _search_dataset(estimate: Estimate, rule: Rule, labels: list[str], score: float) -> xr.Dataset:
    n, grid = estimate.system.sums.n, estimate.grid
    order = [estimate.basis.subspaces.index(label) for label in labels]
    # Likelihoods differ from the reported score by a constant, but a working model's does not.
    exact = rule.criterion != "gcv" and estimate.method != "PQL"
    shift = score - estimate.value / 2 if exact else 0.0
    steps = np.array([each for each, _ in estimate.steps]).reshape(len(estimate.steps), len(order))
    values = np.array([value for _, value in estimate.steps])
    paths, scores, edf = np.zeros((0, 0, len(order))), np.zeros((0, 0)), np.zeros((0, 0))
    if grid is not None:
        paths = grid.penalties[:, None, :] * np.exp(grid.path[:, None] * grid.moving)
        scores = _as_score(grid.scores, rule, n) + (shift if estimate.minima else 0.0)
        edf = grid.edf
    return xr.Dataset(
        {
            "score": (("theta", "lambda"), scores),
            "edf": (("theta", "lambda"), edf),
            "smoothing": (("theta", "lambda", "subspace"), paths[:, :, order] / n),
            "newton_score": ("step", _as_score(values, rule, n) + shift),
            "newton_smoothing": (("step", "subspace"), steps[:, order] / n),
        },
        coords={"subspace": np.array(labels, dtype=str)},
        attrs={"criterion": rule.criterion},
    )


def _saturation(
    basis: Basis, subspaces: pd.DataFrame, place: Place, gaussian: bool
) -> Iterator[str]:
    for block in basis.blocks:
        splines = [
            (piece, marginal)
            for piece in block.all_pieces
            if piece.part == "s" and isinstance(marginal := basis.marginals[piece.marginal], Spline)
        ]
        if all(s.label in place.full_rank and p.width == s.width("s") for p, s in splines):
            continue
        edf = subspaces.loc[block.label, "edf"]
        if edf > _SATURATED * block.width:
            advice = "Raise k" if len(block.all_pieces) == 1 else "Give the interaction a higher k"
            if len(block.all_pieces) == 1 and block.width < AUTO_RANKS[2][-1] / 2:
                advice += ' or use k="auto"'
            if gaussian and len(block.all_pieces) == 1 and len(splines[0][1].axes) == 2:
                advice += ", or pass detail=True to map at the survey's full resolution"
            unseen = (
                "" if basis.roughness(block) else ", and its standard errors leave that blur out"
            )
            yield (
                f"The knots of {block.label} are saturated (edf {edf:.0f} of {block.width}): the "
                f"data hold finer structure than they can carry, so the fit is blurred{unseen}. "
                f"{advice}."
            )


def _search_doubts(estimate: Estimate, family: Family, rule: Rule) -> Iterator[str]:
    edf, n = estimate.system.edf, estimate.system.sums.n
    if estimate.separated:
        yield (
            "The fit did not converge: the response is all zero, or the terms separate it "
            "perfectly, so some estimates run to infinity. Remove or merge the terms that do so."
        )
    elif not estimate.converged:
        yield f"The fit did not converge ({estimate.method}); these are its last estimates."
    chosen = len(rule.smoothing) < len(estimate.basis.subspaces)
    if chosen and isinstance(family, Gaussian) and edf > _INTERPOLATING * n:
        yield (
            f"The fit nearly interpolates (edf {edf:.1f} of {n} rows). Unless the data are free "
            'of noise, use criterion="reml" or a larger alpha.'
        )


def _other_minima(estimate: Estimate, rule: Rule) -> Iterator[str]:
    if len(estimate.minima) > 1:
        null, n = estimate.basis.null_width, estimate.system.sums.n
        scores = _as_score(np.array([each.value for each in estimate.minima]), rule, n)
        found = ", ".join(
            f"edf {null + each.edf_by_subspace.sum():.1f} (score +{score - scores[0]:.3g})"
            for each, score in zip(estimate.minima[1:], scores[1:], strict=True)
        )
        yield f"The criterion has several local minima. This is the lowest found; others: {found}."


def _unresolved_fields(estimate: Estimate, posterior: Posterior) -> Iterator[str]:
    typical = estimate.scale * estimate.system.edf / estimate.system.sums.gram[0, 0]
    for label, prior in posterior.uncertainty.prior.items():
        spline = estimate.basis.marginals.get(label)
        if isinstance(spline, Spline) and spline.kernel.stationary:
            missed = prior * spline.levels[-1]
            if missed > typical / 4 > 0:
                yield (
                    f"Between its knots, {label} varies by up to {math.sqrt(missed):.2g} (sd) "
                    "more than they carry. Standard errors allow for that, but its range and "
                    "variance may be overstated. Raise k for a sharper map."
                )


def _shape_doubts(estimate: Estimate, place: Place) -> Iterator[str]:
    for (label, name), value in estimate.shape.items():
        if name != "range":
            continue
        spline = estimate.basis.spline(label)
        points = spline.chart.embed(place.footprints[label])
        diameter = float(np.linalg.norm(np.ptp(points, axis=0)))
        penalties = dict(zip(estimate.basis.subspaces, estimate.system.penalties, strict=True))
        if math.isinf(penalties.get(label, 0)):
            yield f"The variance of {label} is estimated as zero, so its range means nothing."
        elif value > 2 * diameter:
            yield (
                f"The range of {label} ({value:.3g}) is far beyond the survey's extent "
                f"({diameter:.3g}). Range and variance run off together along a flat ridge of the "
                "likelihood, so neither is identified; slopes and predictions are not affected. "
                "Fix range= to stop it."
            )
        elif spline.levels[-1] > 0.9:
            yield (
                f"The range of {label} ({value:.3g}) is short beside the knots' spacing, so they "
                "carry little of the field. Raise k."
            )
