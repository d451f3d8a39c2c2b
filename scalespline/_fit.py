"""`fit`: formula and data → scan → basis → sums → search → Model."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

from scalespline._cluster.blas import single_threaded_blas
from scalespline._cluster.runner import Runner
from scalespline._cluster.shelf import room_for_shelf
from scalespline._data.objects import open_objects
from scalespline._data.storage.scratch import scratch_folder
from scalespline._estimate.scores.validation import make_blocks
from scalespline._families.measurement import Measurement
from scalespline._fitting.delta_fit import fit_delta
from scalespline._fitting.fit_plan import FitPlan
from scalespline._fitting.several_responses import check_joint, fit_responses
from scalespline._fitting.survey_fit import Controls, fit_survey
from scalespline._kernels.radial import RadialFunction
from scalespline._maps.read import open_covariates
from scalespline._model.joint_model import JointModel
from scalespline._model.model import Model, announced
from scalespline._survey.detail import supported_cell
from scalespline._survey.no_data import naming_codes
from scalespline._survey.survey import open_survey
from scalespline._terms.term import Choices
from scalespline._terms.term_kinds import parse


def fit(
    formula: str,
    data: Any,
    *,
    family: str = "gaussian",
    trials: str | None = None,
    weights: str | None = None,
    errors: str | None = None,
    sigma: float | None = None,
    dispersion: str | None = None,
    censored: str | None = None,
    presence: str | None = None,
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
        Such as ``"depth ~ field(lon, lat) + tps(tide) + re(ship)"``. Several responses, as in
        ``"Cd, log(Zn) ~ field(x, y)"``, are fitted jointly, and a row may lack any of them.
    data : DataFrame, dask DataFrame, Dataset, mapping of arrays, or path
        A path may be a URL or glob of CSV, Parquet, zarr, NetCDF, xlsx, LAS, LAZ, GeoPackage,
        shapefile, GeoJSON or GeoTIFF files. Rows with missing values are dropped and counted.
    family : str
        "gaussian", "student_t", "binomial", "beta", "poisson", "negative_binomial",
        "quasipoisson", "gamma", "lognormal", "tweedie", "delta_gamma" or "delta_lognormal".
    trials : str, optional
        The column that holds the binomial's number of trials.
    weights : str, optional
        The column that holds each row's weight. It is a frequency for the binomial, Poisson and
        negative binomial, and a precision for the other families.
    errors : str, optional
        The column that holds each Gaussian row's known standard deviation. The row's noise
        variance is that squared, plus σ².
    sigma : float, optional
        Hold σ at this value, which may be 0 beside `errors`.
    dispersion : str, optional
        A formula for the log of the dispersion, such as ``"~ depth + factor(ship)"``. The
        Gaussian's dispersion is its variance.
    censored : str, optional
        The column that holds −1 where the true value is below the response, 1 where it is above,
        and 0 where it was measured. A response written as ``<0.4`` or ``>100`` needs none.
    presence : str, optional
        The terms of a delta family's chance of a positive value, such as ``"~ tps(depth)"``.
        Default: those of the formula, without its offsets.
    support : str, optional
        Rows that share a value of this column are one observation. Their response, the same on
        each, measures the mean over those rows, or for counts the sum. A row with a blank there is
        a point observation.
    bounds : (low, high), optional
        Limits on the fitted mean, of which either may be None. The fit is the optimum within them,
        and confidence intervals and draws keep to them.
    criterion : str, optional
        "gcv", "reml" or "ml". The default is GCV for a Gaussian model of point observations that
        has no random terms and is told nothing of its noise, and otherwise REML.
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
        ``field(x, y, within="name")`` it is a shapely polygon, a GeoDataFrame or its path, and
        for ``breaks="name"`` likewise lines.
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
        A folder of this machine, in which a field that is solved in tiles keeps what is too large
        for memory. Workers use their own disks, so a URL goes unused. Default: a temporary one.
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
    if (parsed := parse(formula)).is_joint:
        alone: dict[str, Any] = {"trials": trials, "errors": errors, "sigma": sigma}
        alone |= {"dispersion": dispersion, "censored": censored, "presence": presence}
        alone |= {"support": support, "bounds": bounds, "smoothing": smoothing, "start": start}
        alone |= {"detail": detail or None, "folds": folds}
        check_joint(parsed, family, criterion, method, alone)
    plan = FitPlan.of(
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
        measurement=Measurement(errors, sigma, dispersion, censored),
        presence=presence,
    )
    runner = Runner(client, progress)
    folder = scratch_folder(scratch, storage_options)
    objects, first = open_objects(objects, storage_options, read_options), plan.presence or plan
    with single_threaded_blas(), naming_codes() as tails:
        survey = open_survey(
            first.formula,
            data,
            first.family,
            runner,
            weights=weights,
            trials=trials,
            support=support,
            measurement=first.measurement,
            crs=crs,
            coords=coords,
            seed=plan.seed,
            scoring=folds is not None or first.needs_sample,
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
            plan.obstacle,
            validated=bool(folds),
            gauge=None
            if errors or dispersion
            else partial(supported_cell, survey.source, survey.scan),
            disk=room_for_shelf(runner, folder),
        )
        if parsed.is_joint:
            return JointModel.announced(fit_responses(parsed, survey, choices, plan.engine))
        blocks = make_blocks(survey, folds, block) if folds else None
        controls = Controls(choices, alpha, smoothing, start, blocks, folder)
        fitted = (fit_delta if plan.presence else fit_survey)(plan, survey, controls)
    return announced(fitted)
