"""Which columns of a survey are its position and its value, when no formula says."""

import re
from collections.abc import Collection, Sequence
from typing import Any

from scalespline._data.columns import folded
from scalespline._data.places.crs import as_crs
from scalespline._data.places.position import LON_LAT_NAMES, PLANE_NAMES, Pair
from scalespline._data.readers.lidar import LidarSource
from scalespline._data.source import Source
from scalespline._errors import ScalesplineError

_QUALIFIERS = r"m|km|ft|metres|meters|deg|degrees?|dd|dec|decimal|utm\d*|wgs|wgs84|84|coord\w*"
_ROW_NUMBER = re.compile(r"|(object|point|f)?_?id|index|row|unnamed: \d+|\(?column \d+\)?")
_UNNAMED_EXTRA = re.compile(r"column\d+")
_LISTED = 12


def quoted(name: str) -> str:
    """A column as a formula spells it."""
    return name if re.fullmatch(r"[^\W\d][\w.]*", name) else f"`{name}`"


def _bare(name: str) -> str:
    """A position's name without its unit or datum, as in "Easting (m)" and "decimalLatitude"."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])|[(\[].*[)\]]", " ", name)
    words = re.findall(r"[^\W_]+", folded(spaced))
    return " ".join(each for each in words if not re.fullmatch(_QUALIFIERS, each))


def is_lon_lat(names: Sequence[str]) -> bool:
    return _bare(names[0]) in (*LON_LAT_NAMES["X"], "lng") and _bare(names[1]) in LON_LAT_NAMES["Y"]


def _named_pairs(names: Sequence[str]) -> list[Pair]:
    pairs = [(x, y) for x in names for y in names if x != y]
    return [
        (x, y)
        for x, y in pairs
        if is_lon_lat((x, y)) or (_bare(x) in PLANE_NAMES["X"] and _bare(y) in PLANE_NAMES["Y"])
    ]


def _ask(problem: str, names: Sequence[str], example: str) -> ScalesplineError:
    listed = ", ".join(map(repr, names[:_LISTED])) + ", ..." * (len(names) > _LISTED)
    return ScalesplineError(f"{problem}: {listed}. Say which, as in --formula '{example}'.")


def _position(source: Source, names: Sequence[str], crs: Any) -> Pair:
    if declared := source.position:
        return declared
    pairs = _named_pairs(names) or [each.names for each in source.positions()]
    if len(pairs) > 1 and crs is not None:
        pairs = [each for each in pairs if is_lon_lat(each) == as_crs(crs).is_geographic] or pairs
    if len(pairs) == 1:
        return pairs[0]
    if pairs:
        raise _ask(
            f"{source.title} has more than one pair of position columns",
            list(dict.fromkeys(name for pair in pairs for name in pair)),
            default_formula("VALUE", pairs[0]),
        )
    problem = f"The names of the columns of {source.title} do not tell which are the position"
    raise _ask(problem, names, "VALUE ~ field(EAST, NORTH)")


def _value(source: Source, names: Sequence[str], position: Pair, taken: Collection[str]) -> str:
    placing = {*position, *(name for pair in _named_pairs(names) for name in pair)}
    spoken_for = {folded(name) for name in (*placing, *taken)}
    others = [name for name in names if folded(name) not in spoken_for]
    others = [name for name in others if not _ROW_NUMBER.fullmatch(folded(name))]
    is_xyz = "z" in others and all(map(_UNNAMED_EXTRA.fullmatch, set(others) - {"z"}))
    if is_xyz or isinstance(source, LidarSource):
        return "z"
    numbers = [name for name, kind in source.kinds(others).items() if kind == "number"]
    if len(numbers) > 1:  # A separator at the end of each line makes a column with no values.
        numbers = [name for name in numbers if source.has_values(name)]
    if len(numbers) == 1:
        return numbers[0]
    if numbers:
        problem = f"More than one column of {source.title} could be the value to map"
        raise _ask(problem, numbers, default_formula(numbers[0], position))
    if source.points:
        return source.points.height
    problem = f"{source.title} has no rows, or no column of numbers beside the position. It has"
    raise _ask(problem, names, default_formula("VALUE", position))


def default_formula(value: str, position: Pair, covariates: Sequence[str] = ()) -> str:
    terms = [f"field({', '.join(map(quoted, position))})"]
    terms += [f"tps({quoted(name)}, k=10)" for name in covariates]
    return f"{quoted(value)} ~ {' + '.join(terms)}"


def formula_for(source: Source, crs: Any, covariates: Sequence[str], taken: Collection[str]) -> str:
    """A field of the one column of numbers that is neither a position nor `taken` for a job."""
    geometry = source.points.column if source.points else None
    names = [name for name in source.row_names() if name != geometry]
    position = _position(source, names, crs)
    value = _value(source, names, position, [*taken, *covariates])
    return default_formula(value, position, covariates)
