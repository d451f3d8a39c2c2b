"""`fit`: formula and data → scan → basis → sums → search → Model."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

from scalespline._basis.design import Choices, Design
from scalespline._cluster.blas import single_threaded_blas
from scalespline._cluster.runner import Runner
from scalespline._data.objects import open_objects
from scalespline._data.storage.location import Location
from scalespline._estimate.constraints.constrained import constrain
from scalespline._estimate.estimate import Estimate
from scalespline._estimate.iteration.likelihood import suited
from scalespline._estimate.least_squares import Centred
from scalespline._estimate.posterior import posterior_of
from scalespline._estimate.procedure import Outcome, Procedure
from scalespline._estimate.scores.deviances import deviances_by_pass
from scalespline._estimate.scores.even_weights import even_sums, needs_even_weights
from scalespline._estimate.scores.validation import Blocks, cross_validate, make_blocks
from scalespline._estimate.smoothing.rule import Rule, make_rule
from scalespline._estimate.survey import Survey, open_survey
from scalespline._inference.methods import beyond_laplace
from scalespline._inference.settings import check_room
from scalespline._kernels.radial import RadialFunction
from scalespline._maps.read import open_covariates
from scalespline._model.fit_plan import Plan
from scalespline._model.model import Model, announced
from scalespline._passes.accumulator import Accumulator
from scalespline._passes.no_data import naming_codes
from scalespline._posterior.data_warnings import stray_positions, warnings_from, with_causes
from scalespline._posterior.fit_warnings import scan_notices
from scalespline._posterior.fitted import Fitted, Report
from scalespline._posterior.place import place_of
from scalespline._posterior.report import make_report


def fit(
    formula: str,
    data: Any,
    *,
    family: str = "gaussian",
    trials: str | None = None,
    weights: str | None = None,
    support: str | None = None,
    bounds: tuple[float | None, float | None] | None = None,
    criterion: str | None = None,
    alpha: float = 1.4,
    smoothing: float | Sequence[float] | Mapping[str, float] | None = None,
    start: float | Sequence[float] | Mapping[str, float] | None = None,
    method: str = "auto",
    sampling: Mapping[str, Any] | None = None,
    engine: str = "auto",
    knots: str | Mapping[str, Any] = "farthest",
    mesh: Mapping[str, Any] | None = None,
    kernels: Mapping[str, RadialFunction] | None = None,
    objects: Mapping[str, Any] | None = None,
    covariates: Mapping[str, Any] | None = None,
    crs: Any = None,
    coords: Sequence[str] | None = None,
    detail: bool = False,
    scratch: Any = None,
    folds: int | None = None,
    block: float | str | None = None,
    read_options: Mapping[str, Any] | None = None,
    storage_options: Mapping[str, Any] | None = None,
    client: Any = None,
    seed: int = 0,
    progress: bool | None = None,
) -> Model:
    """Fit a smoothing spline or spatial mixed model, without loading the data whole.

    Parameters
    ----------
    formula : str
        Such as ``"depth ~ field(lon, lat) + tps(tide) + re(ship)"``.
    data : DataFrame, dask DataFrame, Dataset, mapping of arrays, or path
        A path may be a URL or glob of CSV, Parquet, zarr, NetCDF, xlsx, LAS, LAZ, GeoPackage,
        shapefile, GeoJSON or GeoTIFF files. Rows with missing values are dropped and counted.
    family : str
        "gaussian", "student_t", "binomial", "beta", "poisson", "negative_binomial",
        "quasipoisson", "gamma" or "tweedie".
    trials : str, optional
        The column that holds the binomial's number of trials.
    weights : str, optional
        The column that holds each row's weight. It is a frequency for the binomial, Poisson and
        negative binomial, and a precision for the other families.
    support : str, optional
        Rows that share a value of this column are one observation. Their response, the same on
        each, measures the mean over those rows, or for counts the sum. A row with a blank there is
        a point observation.
    bounds : (low, high), optional
        Limits on the fitted mean, of which either may be None. The fit is the optimum within them,
        and confidence intervals and draws keep to them.
    criterion : str, optional
        "gcv", "reml" or "ml". The default is GCV for a Gaussian model of point observations that
        has no random terms, and otherwise REML.
    alpha : float
        The α of GCV = n·RSS / (n − α·edf)². A larger one gives a smoother fit.
    smoothing : float, sequence or mapping, optional
        Fix the λ of (1/n)·RSS + Σ λ·J. Give one for each subspace in order, or some by label.
        ``inf`` drops a subspace.
    start : float, sequence or mapping, optional
        Start the search for λ from these values, with no grid. They are given as for `smoothing`.
    method : {"auto", "laplace", "pql", "mcml", "mcmc", "nested"}
        For families other than the Gaussian, "auto" optimises the Laplace approximation where the
        data are small enough and the criterion is not GCV, and else iterates on the working model
        (PQL). Monte Carlo maximum likelihood, MCMC and nested Laplace carry the parameters'
        uncertainty into predictions.
    sampling : mapping, optional
        Settings of those last three methods, such as ``{"chains": 4, "draws": 1000}``.
    engine : {"auto", "exact", "lattice"}
        Evaluate the knots' kernels at every row, or interpolate them from a grid, which is much
        faster for many rows. The summary reports the difference.
    knots : {"farthest", "kmeans"} or mapping
        The design of the knots; or, by term label, a design or an array of points.
    mesh : mapping, optional
        By term label, the points over which its components average to zero. Default: the data.
    kernels : mapping, optional
        A `RadialFunction` for each name in a ``radial(..., kernel="name")`` term.
    objects : mapping, optional
        What terms name, such as the neighbours of ``mrf(region, neighbours="name")``: a table of
        pairs in two columns, a GeoDataFrame of polygons, or the path of either. For
        ``field(x, y, within="name")`` it is a shapely polygon, a GeoDataFrame or its path.
    covariates : mapping, optional
        Rasters in any CRS, by the column that they give: a DataArray, a path, or ``(path, layer)``.
        Each is interpolated at the rows' positions, or for a factor read in their cells.
    crs : str, int or pyproj.CRS, optional
        The positions' CRS. Under a geographic one, distances are metres on the ground.
    coords : (str, str), optional
        The x and y columns. Default: those of the first smooth of two columns.
    detail : bool
        Make the first ``tps(x, y)`` or ``matern(x, y)`` a ``field`` at the survey's full
        resolution. It keeps its label, and any fixed ``nu``, ``range`` or ``variance``.
    scratch : path or URL, optional
        The folder in which a field that is solved in tiles keeps its sums. Every worker must be
        able to reach it. Default: a temporary one.
    folds : int, optional
        Also cross-validate on this many folds of spatial blocks. A Gaussian fit needs no further
        pass for it.
    block : float or str, optional
        The side of those blocks, in the units of the position columns. With "gaps", held-out rows
        lie about as far from the others as the cells of a map lie from the data.
    read_options : mapping, optional
        Settles what a file leaves ambiguous, such as ``{"na_values": [-9999]}``.
    storage_options : mapping, optional
        Passed to fsspec.
    client : distributed.Client, optional
        Default: the active client, else threads.
    seed : int
        Seeds every sample that the fit draws.
    progress : bool, optional
        Default: show bars in a terminal or a notebook.

    Returns
    -------
    Model
        The fitted model, with its `summary` and its `warnings`.

    Examples
    --------
    >>> import numpy as np, scalespline as ss
    >>> x = np.linspace(0, 1, 200)
    >>> noise = np.random.default_rng(0).normal(0, 0.1, 200)
    >>> model = ss.fit("y ~ tps(x)", {"x": x, "y": np.sin(6 * x) + noise})
    >>> round(model.sigma, 1)
    0.1
    """
    plan = Plan.of(
        formula,
        family,
        trials=trials,
        support=support,
        bounds=bounds,
        criterion=criterion,
        method=method,
        sampling=sampling,
        engine=engine,
        detail=detail,
        folds=folds,
        block=block,
        seed=seed,
    )
    runner = Runner(client, progress)
    folder = None if scratch is None else Location.of(scratch, storage_options)
    objects = open_objects(objects, storage_options, read_options)
    with single_threaded_blas(), naming_codes() as tails:
        survey = open_survey(
            plan.formula,
            data,
            plan.family,
            runner,
            weights=weights,
            trials=trials,
            support=support,
            crs=crs,
            coords=coords,
            seed=plan.seed,
            scoring=folds is not None or not plan.family.quadratic,
            storage_options=storage_options,
            read_options=read_options,
            objects=objects,
            rasters=open_covariates(covariates, storage_options),
        )
        tails |= survey.scan.tails
        choices = Choices(
            knots,
            mesh or {},
            kernels or {},
            survey.geography,
            runner.memory,
            objects,
            plan.may_tile,
            validated=bool(folds),
        )
        design = Design(plan.formula, survey.scan.summary, choices)
        if plan.goes_beyond_laplace:
            check_room(method, plan.settings, design)
        basis = design.basis()
        rule = make_rule(plan.formula, basis, plan.criterion, alpha, smoothing, start)
        blocks = make_blocks(survey, folds, block) if folds else None
        procedure = _procedure(plan, survey, rule, blocks, basis.has_constant, folder)
        outcome = procedure.run(design, choices, survey.scan.excerpt)
        fitted, estimate = _concluded(plan, survey, procedure, outcome, blocks)
    if plan.goes_beyond_laplace:
        fitted = beyond_laplace(
            method, fitted, estimate, outcome.design, survey.source, plan.settings, plan.seed
        )
    return announced(fitted)


def _procedure(
    plan: Plan,
    survey: Survey,
    rule: Rule,
    blocks: Blocks | None,
    has_constant: bool,
    scratch: Location | None,
) -> Procedure:
    """How the rows are summed and the smoothing is found. Gaussian sums are kept by fold."""
    scan, gaussian = survey.scan, plan.family.quadratic
    fold_of, folds = (blocks, blocks.folds) if blocks and gaussian else (None, 1)
    accumulator = Accumulator(survey.source, scan.summary.n, fold_of, folds, scratch)
    weigh = Centred(scan.level if gaussian and has_constant else 0.0)
    family = suited(plan.family, scan.scored, has_constant) if scan.scored else plan.family
    method = "laplace" if plan.goes_beyond_laplace else plan.method
    return Procedure(family, rule, method, plan.engine, accumulator, weigh)


def _concluded(
    plan: Plan, survey: Survey, procedure: Procedure, outcome: Outcome, blocks: Blocks | None
) -> tuple[Fitted, Estimate]:
    """Constrain the estimate, and give it a posterior and a report."""
    scan, rule, weigh = survey.scan, procedure.rule, procedure.weigh
    place, accumulator = place_of(survey, outcome.design), procedure.accumulator
    free, sample = outcome.checked.estimate, scan.excerpt.rows
    estimate, constraint = constrain(
        free, scan.encoder, plan.limits, sample, place.extent, weigh.level, accumulator
    )
    checked, system = replace(outcome.checked, estimate=estimate), estimate.system
    posterior = posterior_of(estimate.basis, system, estimate.family, weigh.level, estimate.shift)
    deviances = about = None
    if scan.scored and not plan.family.quadratic:
        deviances = deviances_by_pass(estimate, scan.scored, survey.source)
        if needs_even_weights(plan.family, scan.scored):
            about = partial(even_sums, accumulator, estimate, scan.scored)
    dropped = scan.dropped.total
    report = make_report(plan.formula, rule, place, checked, posterior, dropped, deviances, about)
    report = _with_notices_of_the_data(report, survey, outcome._replace(checked=checked))
    if blocks and scan.scored:
        table = cross_validate(estimate, accumulator, blocks, scan.scored, weigh)
        report = replace(report, cross_validation=table)
    fitted = Fitted(scan.encoder, rule, place, (posterior,), report, weigh.level, system.sums)
    return replace(fitted, constraint=constraint), estimate


def _with_notices_of_the_data(report: Report, survey: Survey, outcome: Outcome) -> Report:
    design, estimate = outcome.design, outcome.checked.estimate
    warnings, notes = scan_notices(survey.scan)
    warnings += survey.warnings
    warnings += stray_positions(design.formula, survey.scan.summary, estimate.basis)
    placed = [label for label, each in design.smooths.items() if each.placed_by_user]
    warnings += warnings_from(outcome.findings, design.formula, estimate, placed)
    return replace(
        report, warnings=with_causes(warnings, report.warnings), notes=(*notes, *report.notes)
    )
