"""Run one of the three methods as tasks, and put its result into the fitted model."""

import functools
from dataclasses import replace

import numpy as np

from scalespline._basis.coding import parametric_coding
from scalespline._basis.design import Design
from scalespline._cluster.runner import share, task
from scalespline._errors import ScalesplineError
from scalespline._estimate.engines import basis_on
from scalespline._estimate.estimate import Estimate
from scalespline._estimate.laplace import Laplace
from scalespline._families.family import FAMILIES
from scalespline._inference import mcmc, mcml, nested
from scalespline._inference.parameters import posterior_mode
from scalespline._inference.result import Result
from scalespline._inference.settings import Settings
from scalespline._passes.row_source import RowSource
from scalespline._posterior.fitted import Fitted
from scalespline._posterior.report import coefficient_table

_NAMES = {"mcml": "Monte Carlo maximum likelihood", "mcmc": "MCMC", "nested": "nested Laplace"}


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
    arguments = map(share, (basis_at, design.free, FAMILIES[fitted.family], fitted.rule, estimate))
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
            int(moving) + len(design.free) + (fitted.dispersion is not None)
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
        raise ScalesplineError(
            f"{_NAMES[method]} needs a finite Laplace fit to start from. {fitted.report.doubts[-1]}"
        )
    result, report = _run(method, fitted, estimate, design, source, settings, seed), fitted.report
    covariance = report.covariance_parameters.copy()
    for label, name in ((a, b) for a in covariance.index for b in covariance.columns):
        if f"{label} {name}" in result.parameters.index:
            covariance.loc[label, name] = result.parameters.loc[f"{label} {name}", "estimate"]
    # Priors keep a Bayesian fit off the ridges and boundaries that its Laplace start may have met.
    doubts = [
        d
        for d in report.doubts
        if method == "mcml" or not d.startswith(("The range", "The variance", "The fit did"))
    ]
    doubts += [f"{_NAMES[method]} did not converge: {result.doubt}."] if result.doubt else []
    coefficients = coefficient_table(parametric_coding(estimate.basis), result.posteriors)
    if result.draws is not None:  # the mixture holds only a sample of them
        coefficients[:] = result.parameters.loc[coefficients.index, ["estimate", "sd"]].to_numpy()
    remark = "The edf, smoothing, score and log-likelihood are the starting Laplace fit's."
    report = replace(
        report,
        method=_NAMES[method],
        converged=result.doubt is None,
        coefficients=coefficients,
        covariance_parameters=covariance,
        parameters=result.parameters,
        posterior_draws=result.draws,
        doubts=tuple(doubts),
        remarks=(*report.remarks, remark),
    )
    return replace(fitted, posteriors=result.posteriors, report=report)
