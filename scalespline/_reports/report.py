"""From an estimate to the figures and warnings that users read."""

from collections.abc import Iterator

import numpy as np
import xarray as xr

from scalespline._basis.coding import parametric_coding
from scalespline._errors import Notice
from scalespline._estimate.engines import Checked
from scalespline._estimate.estimate import Estimate
from scalespline._estimate.scores.deviances import Deviances, gaussian_deviances
from scalespline._estimate.smoothing.rule import SmoothingSpec, subspaces_in_order
from scalespline._fitted.fitted import Report
from scalespline._fitted.model_choice import model_choice
from scalespline._fitted.place import Place
from scalespline._fitted.term_tests import SumsAbout
from scalespline._formula.formula import Formula
from scalespline._posterior.posterior import Posterior
from scalespline._reports.copy_notices import copy_notes
from scalespline._reports.fit_warnings import unresolved_fields, warnings_of


def make_report(
    formula: Formula,
    rule: SmoothingSpec,
    place: Place,
    checked: Checked,
    posterior: Posterior,
    dropped: int,
    deviances: Deviances | None = None,
    sums_about: SumsAbout | None = None,
) -> Report:
    """A Gaussian fit needs neither `deviances` nor `sums_about`, since its own sums serve."""
    estimate, gap = checked.estimate, checked.gap
    basis, system, n = estimate.basis, estimate.system, estimate.system.sums.n
    # REML's flat prior is on the coefficients as users read them.
    constant = parametric_coding(basis).log_determinant * (rule.criterion != "ml")
    log_likelihood = float(estimate.log_likelihood + constant)
    with np.errstate(over="ignore"):
        score = float(np.exp(estimate.value / n)) if rule.criterion == "gcv" else -log_likelihood
    return Report(
        n=n,
        dropped=dropped,
        edf=np.maximum(system.edf_by_subspace, 0),
        penalties=system.penalties,
        score=score,
        log_likelihood=log_likelihood,
        converged=bool(estimate.converged),
        method=estimate.method,
        lattice_gap=(gap.rms, gap.worst, gap.se) if gap else None,
        search=_search_dataset(estimate, rule, subspaces_in_order(formula, basis), score),
        warnings=tuple(warnings_of(checked, rule, place)),
        notes=(
            *estimate.notes,
            *(note for each in basis.marginals.values() for note in each.notes()),
            *copy_notes(basis),
            *_other_minima(estimate, rule),
            *unresolved_fields(estimate, posterior),
        ),
        choice=model_choice(
            formula,
            rule,
            posterior,
            system,
            deviances or gaussian_deviances(basis, system, estimate.shift, rule.scale),
            sums_about,
            estimate.noise,
        ),
    )


def _as_score(values: np.ndarray, rule: SmoothingSpec, n: int) -> np.ndarray:
    with np.errstate(over="ignore"):
        return np.exp(values / n) if rule.criterion == "gcv" else values / 2


def _search_dataset(
    estimate: Estimate, rule: SmoothingSpec, labels: list[str], score: float
) -> xr.Dataset:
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


def _other_minima(estimate: Estimate, rule: SmoothingSpec) -> Iterator[Notice]:
    if len(estimate.minima) > 1:
        null, n = estimate.basis.null_width, estimate.system.sums.n
        scores = _as_score(np.array([each.value for each in estimate.minima]), rule, n)
        found = ", ".join(
            f"edf {null + each.edf_by_subspace.sum():.1f} (score +{score - scores[0]:.3g})"
            for each, score in zip(estimate.minima[1:], scores[1:], strict=True)
        )
        cause = (
            f"The criterion has several local minima. This is the lowest found; others: {found}."
        )
        yield Notice("several_minima", cause)
