"""`fit`: formula and data → scan → basis → sums → search → Model."""

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import replace
from numbers import Integral
from typing import Any

from scalespline._basis.design import Choices, Design
from scalespline._cluster.blas import single_threaded_blas
from scalespline._cluster.runner import Runner
from scalespline._data.objects import open_objects
from scalespline._data.storage.location import Location
from scalespline._errors import ScalesplineError, check_choice
from scalespline._estimate.constraints.constrained import constrain
from scalespline._estimate.constraints.constraint import UNBOUNDED, checked_bounds, shapes_of
from scalespline._estimate.criteria import CRITERIA
from scalespline._estimate.deviances import deviances_by_pass
from scalespline._estimate.engines import ENGINES
from scalespline._estimate.least_squares import Centred
from scalespline._estimate.likelihood import suited
from scalespline._estimate.posterior import posterior_of
from scalespline._estimate.procedure import Procedure
from scalespline._estimate.rule import make_rule
from scalespline._estimate.survey import open_survey
from scalespline._estimate.validation import check_folds, cross_validate, make_blocks
from scalespline._families.family import Family
from scalespline._families.family_kinds import family_named
from scalespline._formula.formula import Formula
from scalespline._inference.methods import beyond_laplace
from scalespline._inference.settings import KEYS, Settings, check_room, settings_for
from scalespline._kernels.radial import RadialFunction
from scalespline._maps.read import open_covariates
from scalespline._model.model import Model, announced
from scalespline._passes.accumulator import Accumulator
from scalespline._passes.no_data import naming_codes
from scalespline._posterior.data_warnings import stray_positions, warnings_from, with_causes
from scalespline._posterior.fine_scale import (
    add_detail,
    can_krige,
    detailed_atom,
    is_too_wide_to_krige,
)
from scalespline._posterior.fit_warnings import scan_notices
from scalespline._posterior.fitted import Fitted
from scalespline._posterior.place import place_of
from scalespline._posterior.report import make_report
from scalespline._terms.field.field_term import with_field
from scalespline._terms.term_kinds import parse

_BEYOND_LAPLACE = tuple(KEYS)
_METHODS = ("auto", "laplace", "pql", *_BEYOND_LAPLACE)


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
        data are small enough, and else iterates on the working model (PQL). Monte Carlo maximum
        likelihood, MCMC and nested Laplace carry the parameters' uncertainty into predictions.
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
        Map the first ``tps(x, y)`` or ``matern(x, y)`` at the survey's full resolution. It becomes
        a ``field``, except in a regional Gaussian fit, which is kriged and keeps its rows on disk.
    scratch : path or URL, optional
        The folder in which such a model keeps its rows until it is saved. Every worker must be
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
    parsed, distribution = parse(formula), family_named(family)
    gaussian = distribution.quadratic
    limits = checked_bounds(bounds, distribution)
    functionals = _functionals_asked(support, limits != UNBOUNDED, parsed, method, folds)
    if detail and (functionals or not can_krige(parsed, distribution, folds)):
        parsed, detail = with_field(parsed, detailed_atom(parsed)), False
    asked = criterion
    criterion = str(asked or _default_criterion(parsed, gaussian, method, support)).lower()
    _check_options(distribution, criterion, method, engine, trials, seed)
    settings = _settings(method, criterion, gaussian, sampling or {})
    if folds is not None or block is not None:
        check_folds(folds, block)
    runner = Runner(client, progress)
    objects = open_objects(objects, storage_options, read_options)
    with single_threaded_blas(), naming_codes() as tails:
        survey = open_survey(
            parsed,
            data,
            distribution,
            runner,
            weights=weights,
            trials=trials,
            support=support,
            crs=crs,
            coords=coords,
            seed=int(seed),
            scoring=folds is not None or not gaussian,
            storage_options=storage_options,
            read_options=read_options,
            objects=objects,
            rasters=open_covariates(covariates, storage_options),
        )
        scan, summary = survey.scan, survey.scan.summary
        tails |= scan.tails
        if detail and is_too_wide_to_krige(parsed, survey):
            parsed, detail = with_field(parsed, detailed_atom(parsed)), False
            criterion = criterion if asked else "reml"
        choices = Choices(
            knots, mesh or {}, kernels or {}, survey.geography, runner.memory, objects
        )
        design = Design(parsed, summary, choices)
        if method in _BEYOND_LAPLACE:
            check_room(method, settings, design)
        first = design.basis()
        rule = make_rule(parsed, first, criterion, alpha, smoothing, start)
        blocks = make_blocks(survey, folds, block) if folds else None
        by_fold = (blocks, blocks.folds) if blocks and gaussian else (None, 1)
        accumulator = Accumulator(survey.source, summary.n, *by_fold)
        weigh = Centred(scan.level if gaussian and first.has_constant else 0.0)
        if scan.scored:
            distribution = suited(distribution, scan.scored, first.has_constant)
        first_method = "laplace" if method in _BEYOND_LAPLACE else method
        procedure = Procedure(distribution, rule, first_method, engine, accumulator, weigh)
        design, checked, findings = procedure.run(design, choices, scan.excerpt)

        place, sample = place_of(survey, design), scan.excerpt.rows
        estimate, constraint = constrain(
            checked.estimate, scan.encoder, limits, sample, place.extent, weigh.level, accumulator
        )
        checked = replace(checked, estimate=estimate)
        basis, system = estimate.basis, estimate.system
        posterior = posterior_of(basis, system, estimate.family, weigh.level, estimate.shift)
        deviances = None
        if scan.scored and not gaussian:
            deviances = deviances_by_pass(estimate, scan.scored, survey.source)
        report = make_report(parsed, rule, place, checked, posterior, scan.dropped.total, deviances)
        warnings, notes = scan_notices(scan)
        warnings += [*survey.warnings, *stray_positions(parsed, summary, basis)]
        placed = [label for label, each in design.smooths.items() if each.placed_by_user]
        warnings += warnings_from(findings, parsed, estimate, placed)
        report = replace(
            report, warnings=with_causes(warnings, report.warnings), notes=(*notes, *report.notes)
        )
        if blocks and scan.scored:
            table = cross_validate(estimate, accumulator, blocks, scan.scored, weigh)
            report = replace(report, cross_validation=table)
    fitted = Fitted(scan.encoder, rule, place, (posterior,), report, weigh.level, system.sums)
    fitted = replace(fitted, constraint=constraint)
    if detail:
        folder = None if scratch is None else Location.of(scratch, storage_options)
        fitted = add_detail(fitted, design, survey, int(seed), folder)
    if method in _BEYOND_LAPLACE:
        fitted = beyond_laplace(
            method, fitted, estimate, design, survey.source, settings, int(seed)
        )
    return announced(fitted)


def _default_criterion(formula: Formula, gaussian: bool, method: str, support: str | None) -> str:
    """GCV caps the edf at n/α, which is too few for averages: they hold little noise."""
    if method in _BEYOND_LAPLACE:
        return "ml" if method == "mcml" else "reml"
    random = any(atom.traits.random for atom in formula.atoms)
    return "gcv" if gaussian and not random and support is None else "reml"


def _settings(method: str, criterion: str, gaussian: bool, sampling: Mapping[str, Any]) -> Settings:
    if method not in _BEYOND_LAPLACE:
        if sampling:
            raise ScalesplineError('sampling= is for method="mcml", "mcmc" or "nested".')
        return Settings()
    if gaussian:
        raise ScalesplineError(f'method="{method}" is for families other than the gaussian.')
    if (criterion == "ml") != (method == "mcml"):
        raise ScalesplineError(f'method="{method}" has its own criterion; leave criterion out.')
    return settings_for(method, sampling)


def _functionals_asked(
    support: str | None, bounded: bool, formula: Formula, method: str, folds: int | None
) -> bool:
    """It refuses them beside the options that take each row for a free observation of its own."""
    given = {"support=": support is not None, "bounds=": bounded, "shape=": shapes_of(formula)}
    others = {
        f'method="{method}"': method in _BEYOND_LAPLACE or (method == "laplace" and support),
        "folds=": folds is not None,
    }
    for option, other in itertools.product(given, others):
        if given[option] and others[other]:
            raise ScalesplineError(f"{option} cannot be combined with {other}.")
    return any(given.values())


def _check_options(
    family: Family, criterion: str, method: str, engine: str, trials: str | None, seed: int
) -> None:
    check_choice("criterion", criterion, CRITERIA)
    check_choice("method", method, _METHODS)
    check_choice("engine", engine, ENGINES)
    if family.quasi and method in _BEYOND_LAPLACE:
        raise ScalesplineError(
            f'method="{method}" needs a likelihood, and the {family.name} family has none. '
            'Use family="negative_binomial" or "tweedie".'
        )
    if trials is not None and not family.takes_trials:
        raise ScalesplineError(f'trials= is for family="binomial", not {family.name!r}.')
    if method not in ("auto", "pql") and criterion == "gcv":
        raise ScalesplineError(f'method="{method}" needs criterion="reml" or "ml".')
    if not isinstance(seed, Integral) or not 0 <= seed < 2**62:
        raise ScalesplineError(f"seed must be a whole number that is not negative, not {seed!r}.")
