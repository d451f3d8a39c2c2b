"""Run one of the three methods as tasks, and put its result into the fitted model."""

import functools
from dataclasses import replace

import numpy as np

from scalespline._basis.design import Design
from scalespline._cluster.runner import share, task
from scalespline._errors import Notice, ScalesplineError
from scalespline._estimate.engines import basis_on
from scalespline._estimate.estimate import Estimate
from scalespline._estimate.iteration.laplace import Laplace
from scalespline._fitted.fitted import Fitted
from scalespline._inference import mcmc, mcml, nested
from scalespline._inference.parameters import posterior_mode
from scalespline._inference.result import Result
from scalespline._inference.settings import Settings
from scalespline._survey.row_source import RowSource

_NAMES = {"mcml": "Monte Carlo maximum likelihood", "mcmc": "MCMC", "nested": "nested Laplace"}
_CURED_BY_PRIORS = ("range_unidentified", "range_below_knots", "variance_zero", "not_converged")


def _prepared(laplace: Laplace, settings: Settings) -> tuple[Laplace, np.ndarray, np.ndarray]:
    return laplace, *posterior_mode(laplace, settings)


def _run(
    method: str,
    fitted: Fitted,
    estimate: Estimate,
    design: Design,
    source: RowSource,
    settings: Settings,
    seed: int,
) -> Result:
    basis_at = functools.partial(basis_on, design, estimate.basis.lattice)
    arguments = map(share, (basis_at, design.free, fitted.rule, estimate))
    laplace, shared = task(Laplace, source.gathered(), *arguments), share(settings)
    steps = None
    if method == "mcml":
        final = task(mcml.maximise, laplace, shared, seed)
    elif method == "mcmc":
        prepared = task(_prepared, laplace, shared)
        steps = [task(mcmc.run_chain, prepared, shared, [seed, i]) for i in range(settings.chains)]
        final = task(mcmc.summarise_chains, *steps)
    else:
        moving = np.isnan(fitted.rule.pinned(estimate.basis, 1, 1.0)).sum()
        points, volumes = nested.integration_design(
            int(moving)
            + len(estimate.system.layout.free)
            + len(design.free)
            + len(fitted.family.free)
        )
        prepared = task(_prepared, laplace, shared)
        steps = [task(nested.evaluate_node, prepared, shared, point) for point in points]
        final = task(nested.integrate, volumes, *steps)
    return source.runner.compute([final], _NAMES[method], steps)[0]


def beyond_laplace(
    method: str,
    fitted: Fitted,
    estimate: Estimate,
    design: Design,
    source: RowSource,
    settings: Settings,
    seed: int,
) -> Fitted:
    if estimate.separated:
        why = next(each for each in fitted.report.warnings if each.code == "separated")
        raise ScalesplineError(f"{_NAMES[method]} needs a finite Laplace fit to start from. {why}")
    result, report = _run(method, fitted, estimate, design, source, settings, seed), fitted.report
    # Priors keep a Bayesian fit off the ridges and boundaries that its Laplace start may have met.
    warnings = [w for w in report.warnings if method == "mcml" or w.code not in _CURED_BY_PRIORS]
    if result.failure:
        cause = f"{_NAMES[method]} did not converge: {result.failure}."
        warnings.append(Notice("not_converged", cause, "Raise the draws in sampling=."))
    note = "The edf, smoothing, score and log-likelihood are the starting Laplace fit's."
    report = replace(
        report,
        method=_NAMES[method],
        converged=result.failure is None,
        parameters=result.parameters,
        posterior_draws=result.draws,
        warnings=tuple(warnings),
        notes=(*report.notes, Notice("laplace_start", note)),
    )
    return replace(fitted, posteriors=result.posteriors, report=report, sums=None)
