"""The command's arguments and help."""

import argparse
import json
from typing import Any, NoReturn

from scalespline._version import __version__

_EXAMPLES = {
    "map": [
        "map survey.xyz --crs EPSG:4326 -o depth.tif",
        "map dem_with_holes.tif -o dem.tif",
        "map 'swaths/*.xyz' --offsets file --write-offsets offsets.csv -o depth.tif",
        "map rain.csv --covariate height=dem.tif --like dem.tif --mask region.gpkg -o rain.tif",
    ],
    "fit": [
        'fit "depth ~ tps(lon, lat, k=1000)" survey.csv --crs EPSG:4326 -o model.zarr',
        'fit "pos ~ matern(x, y) + re(site)" sites.xlsx --family binomial --trials n -o model.zarr',
        """fit "rate ~ mrf(county, neighbours='map')" rates.csv --object map=counties.gpkg""",
    ],
    "predict": [
        "predict model.zarr --grid lon=245:255:0.01 lat=30:20:-0.01 -o depth.zarr",
        "predict model.zarr --resolution 0.01 --max-distance 20000 -o depth.tif",
        "predict model.zarr --points sites.csv --interval prediction -o predicted.csv",
    ],
    "integrate": [
        "integrate model.zarr --resolution 0.01 --zones districts.gpkg --zone-name name --average",
        "integrate model.zarr --raster people.nc --by district --area population -o cases.csv",
        "integrate model.zarr --points cells.csv --by year --area 4",
    ],
    "summary": ["summary model.zarr --json"],
    "plot": ["plot model.zarr -o terms.png", "plot depth.zarr -o depth.png"],
    "demo": ["demo -o my-demo"],
}


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"scalespline: error: {message}. See '{self.prog} --help'.\n")


def _help_layout(examples: list[str]) -> dict[str, Any]:
    epilog = "examples:\n" + "\n".join(f"  scalespline {each}" for each in examples)
    return {"epilog": epilog, "formatter_class": argparse.RawDescriptionHelpFormatter}


def _mapping(text: str) -> dict[str, Any]:
    try:
        return dict(json.loads(text))
    except (ValueError, TypeError):
        raise argparse.ArgumentTypeError('expected JSON such as {"anon": true}') from None


def _bound(text: str) -> float | None:
    try:
        return None if text.strip().lower() in ("none", "") else float(text)
    except ValueError:
        raise argparse.ArgumentTypeError(f"expected a number or none, not {text!r}") from None


def make_parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="scalespline",
        description="Smoothing splines and spatial mixed models for surveys too big for memory.",
        **_help_layout([each[0] for each in _EXAMPLES.values()]),
    )
    parser.add_argument("--version", action="version", version=f"scalespline {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, text: str) -> argparse.ArgumentParser:
        return commands.add_parser(
            name, help=text, description=text, **_help_layout(_EXAMPLES[name])
        )

    _map(command("map", "Make a finished map of a survey."))
    _fit(command("fit", "Fit a model and print its summary."))
    _predict(command("predict", "Write a map, or predictions at points."))
    _integrate(command("integrate", "Give totals or averages by zone, with their errors."))
    summary = command("summary", "Print a saved model's summary.")
    _saved_model(summary)
    summary.add_argument("--json", action="store_true", help="as JSON")
    _storage(summary)
    plot = command("plot", "Draw a model or a map.")
    _saved_model(plot, "store", help="a saved model, or a map")
    _output(plot, "a .png, .pdf or .svg", required=True)
    plot.add_argument(
        "--kind", help="terms (default), search, prior, coverage, residuals or variogram"
    )
    plot.add_argument("--data", help="the survey, for residuals and variogram")
    _reading(plot)
    demo = command("demo", "Map a noisy survey of real terrain.")
    _output(demo, "a folder (default: %(default)s)", default="scalespline-demo")
    return parser


def _output(parser: argparse.ArgumentParser, text: str, **options: Any) -> None:
    parser.add_argument("-o", "--output", help=text, **options)
    parser.add_argument("--overwrite", action="store_true", help="replace an existing output")


def _storage(parser: Any) -> None:
    parser.add_argument("--storage-options", type=_mapping, metavar="JSON", help="for fsspec URLs")


def _running(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("running")
    where = group.add_mutually_exclusive_group()
    where.add_argument("--scheduler", metavar="ADDRESS", help="join this dask cluster")
    where.add_argument("--workers", type=int, metavar="N", help="start N local worker processes")
    group.add_argument("-q", "--quiet", action="store_true", help="only warnings and errors")
    group.add_argument("--seed", type=int, help="seeds every sample and draw")


def _reading(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("reading", "Needed only where a file is ambiguous.")
    add = group.add_argument
    add("--separator", help="between fields")
    add("--decimal", help="the decimal mark")
    add("--thousands", help="the mark between thousands")
    add("--encoding", help="such as cp1250")
    add("--header-row", type=int, metavar="N", help="counted from 1; 0 for no header")
    add("--names", nargs="+", metavar="NAME", help="the columns' names")
    add("--na-values", nargs="+", metavar="VALUE", help="further missing values, such as -9999")
    add("--keep-na-labels", action="store_true", default=None, help="NA is a label, as for Namibia")
    add("--day-first", action=argparse.BooleanOptionalAction, help="01/02/2024 is 1 February")
    add("--date-format", help="as for strptime")
    add("--multiline", action="store_true", default=None, help="quoted fields hold line breaks")
    add("--sheet", help="of an xlsx file")
    add("--layer", help="of a GeoPackage, or of a zip of shapefiles")
    add("--classes", nargs="+", metavar="CLASS", help="keep only these LAS classes; 2 is ground")
    _storage(group)


def _covariates(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--covariate",
        action="append",
        metavar="NAME=RASTER[#LAYER]",
        help="sample this column from a raster in any CRS",
    )


def _saved_model(parser: argparse.ArgumentParser, name: str = "model", **options: Any) -> None:
    parser.add_argument(name, **options)
    parser.add_argument("--response", metavar="NAME", help="one of a joint model's responses")


def _masking(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--mask", metavar="POLYGONS", help="map within these, in any CRS")


def _measuring(parser: argparse.ArgumentParser) -> Any:
    add = parser.add_argument_group("how the rows were measured").add_argument
    add(
        "--family",
        help="gaussian (default), student_t, binomial, beta, poisson, negative_binomial, "
        "quasipoisson, gamma, lognormal, tweedie, delta_gamma or delta_lognormal",
    )
    add("--trials", metavar="COLUMN", help="the binomial's number of trials")
    add("--weights", metavar="COLUMN", help="each row's weight")
    add("--errors", metavar="COLUMN", help="each row's known standard deviation")
    add("--sigma", type=float, help="hold the noise's standard deviation; may be 0 with --errors")
    add("--dispersion", metavar="TERMS", help='for the log of the dispersion, such as "~ depth"')
    add("--censored", metavar="COLUMN", help="-1 below the response, 1 above it, 0 measured")
    add("--presence", metavar="TERMS", help="for a delta family's chance of a positive value")
    add("--bounds", nargs=2, type=_bound, metavar=("LOW", "HIGH"), help="on the mean, or none")
    return add


def _map(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("data", nargs="+", help="the survey: paths, globs or URLs")
    _output(parser, "a .tif, .nc or .zarr; a picture of it goes beside it", required=True)
    add("--formula", help="default: VALUE ~ field(X, Y), from the survey's columns")
    add("--crs", help="of the survey's positions, such as EPSG:4326")
    cells = parser.add_mutually_exclusive_group()
    cells.add_argument("--resolution", type=float, help="the side of a cell, in the CRS's units")
    cells.add_argument("--like", metavar="RASTER", help="take this raster's cells and CRS")
    add("--max-distance", type=float, help="leave blank farther than this from the data, or inf")
    _masking(parser)
    _covariates(parser)
    add("--grid", nargs="+", action="extend", metavar="NAME=VALUE", help="other columns' values")
    measured = _measuring(parser)
    measured(
        "--offsets",
        metavar="COLUMN",
        help="level the lines that it names; also line, segment, source or file",
    )
    measured("--write-offsets", metavar="TABLE", help="write those offsets, as .csv or .parquet")
    add("--coords", nargs=2, metavar=("X", "Y"), help="which position column is x, and which y")
    add("--breaks", metavar="FILE", help="lines, such as faults, across which the map may jump")
    add("--object", action="append", metavar="NAME=PATH", help="what a term of --formula names")
    add("--folds", type=int, help="of the cross-validation (default 5), or 0 for none")
    add("--block", type=float, help="the side of its blocks (default: like the map's gaps)")
    add("--model", metavar="PATH", help="also save the model here")
    add("--se", action=argparse.BooleanOptionalAction, default=True, help="standard errors")
    add("--picture", action=argparse.BooleanOptionalAction, default=True, help="the PNG")
    add("--dtype", choices=("float32", "float64"), help="of the map (default float32)")
    _running(parser)
    _reading(parser)


def _fit(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("formula", help='such as "depth ~ tps(lon, lat)"')
    add("data", nargs="+", help="the survey: paths, globs or URLs")
    _output(parser, "save the model here")
    _measuring(parser)
    add("--support", metavar="COLUMN", help="rows that share its value are one observation")
    add("--crs", help="of the positions, such as EPSG:4326")
    add("--coords", nargs=2, metavar=("X", "Y"), help="the position columns")
    add(
        "--object",
        action="append",
        metavar="NAME=PATH",
        help="what a term names: a table of pairs of neighbours, or a file of polygons",
    )
    _covariates(parser)
    add("--detail", action="store_true", help="map at the survey's full resolution")
    add(
        "--scratch",
        metavar="FOLDER",
        help="for the working files of a field in tiles",
    )
    add("--criterion", help="gcv, reml or ml")
    add("--alpha", type=float, help="GCV's cost of a degree of freedom (default 1.4)")
    add("--smoothing", type=float, nargs="+", metavar="LAMBDA", help="fixed, one for each subspace")
    add("--start", type=float, nargs="+", metavar="LAMBDA", help="start Newton here, with no grid")
    add("--method", help="auto, laplace, pql, mcml, mcmc or nested")
    add("--sampling", type=_mapping, metavar="JSON", help="settings of mcml, mcmc or nested")
    add("--engine", help="auto, exact or lattice")
    add("--knots", help="farthest or kmeans")
    add("--folds", type=int, help="cross-validate on this many folds of spatial blocks")
    add("--block", type=float, help="the side of those blocks")
    _running(parser)
    _reading(parser)


def _gridding(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "--grid",
        nargs="+",
        action="extend",
        metavar="NAME=FIRST:LAST:STEP",
        help="or NAME=VALUE, or NAME=A,B,C",
    )
    add(
        "--resolution",
        type=float,
        nargs="+",
        help="cells of this size, over the polygons or the survey",
    )
    add("--like", metavar="RASTER", help="take this raster's cells and CRS")
    add("--crs", help="of the grid, if it is not the survey's")


def _predict(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    _saved_model(parser)
    _output(parser, "a map (.zarr, .tif, .nc) or a table (.csv, .parquet)", required=True)
    _gridding(parser)
    add("--points", nargs="+", metavar="TABLE", help="predict at these rows")
    add("--se", action=argparse.BooleanOptionalAction, default=True, help="standard errors")
    add("--interval", help="confidence or prediction")
    add("--level", type=float, help="of the interval (default 0.95)")
    add("--terms", nargs="+", metavar="TERM", help="only these components")
    add("--exclude", nargs="+", metavar="TERM", help="leave these out, such as 're(line)'")
    add("--scale", help="response or link")
    add("--exceed", type=float, help="add the probability that the mean is above this")
    add("--derivative", metavar="COLUMN", help="the slope along this column")
    add("--draws", type=int, help="add this many posterior draws")
    add("--max-se", type=float, help="leave blank where the standard error is greater")
    add("--max-distance", type=float, help="leave blank farther than this from the data")
    _masking(parser)
    _covariates(parser)
    add("--resume", action="store_true", help="finish an interrupted map")
    add("--zarr-format", type=int, help="2 (default) or 3")
    add("--dtype", help="float32 (default) or float64")
    add("--tile", type=int, help="the side of a tile, in cells")
    _running(parser)
    _reading(parser)


def _integrate(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    _saved_model(parser)
    _output(parser, "a table (.csv, .parquet); by default, CSV is printed")
    _gridding(parser)
    add("--raster", help="sum over this raster, which may hold covariates, zones and areas")
    add("--points", nargs="+", metavar="TABLE", help="sum over these rows")
    add("--by", nargs="+", action="extend", metavar="NAME", help="variables that give the zones")
    add("--zones", metavar="PATH", help="a file of polygons")
    add("--zone-name", metavar="COLUMN", help="the column of that file that names them")
    add("--area", metavar="NUMBER|NAME", help="each cell's weight (default: its area; 1 for rows)")
    add("--average", action="store_true", help="divide by each zone's area")
    add("--level", type=float, help="of the interval (default 0.95)")
    _running(parser)
    _reading(parser)
