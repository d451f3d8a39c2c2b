"""Which columns of a survey are its position and its value, when no formula says."""

import contextlib
import re
from collections.abc import Collection, Sequence
from typing import Any

import numpy as np

from scalespline._data.columns import folded
from scalespline._data.places.crs import as_crs
from scalespline._data.places.position import PLANE_NAMES, Pair, bare_name, named_lon_lat
from scalespline._data.readers.lidar import LidarSource
from scalespline._data.readers.text import TextSource
from scalespline._data.source import Source
from scalespline._errors import ScalesplineError
from scalespline._formula.one_sided import quoted

_ROW_NUMBER = re.compile(r"|(object|point|f|.+[_ ])?id|index|row|unnamed: \d+|\(?column \d+\)?")
_SERIAL_NAME = re.compile(
    r"(.+[_ ])?(pid|no|nr|num|number|code|station|site|sample|well|plot|point|shot)\.?"
)
_UNNAMED_EXTRA = re.compile(r"column\d+")
_LISTED = 12
_PROJECTED = 5e4, 1e8  # most eastings and northings, and no heights or seconds since 1970
_FEWEST_COUNTED = 5  # rows, among fewer of which chance often gives even steps


def _named_pairs(names: Sequence[str]) -> list[Pair]:
    pairs = [(x, y) for x in names for y in names if x != y]
    return [
        (x, y)
        for x, y in pairs
        if named_lon_lat((x, y))
        or (bare_name(x) in PLANE_NAMES["X"] and bare_name(y) in PLANE_NAMES["Y"])
    ]


def _ask(problem: str, names: Sequence[str], example: str) -> ScalesplineError:
    listed = ", ".join(map(repr, names[:_LISTED])) + ", ..." * (len(names) > _LISTED)
    return ScalesplineError(f"{problem}: {listed}. Say which, as in --formula '{example}'.")


def _position(source: Source, names: Sequence[str], crs: Any) -> Pair:
    if declared := source.position:
        return declared
    pairs = _named_pairs(names) or [each.names for each in source.positions()]
    if len(pairs) > 1 and crs is not None:
        pairs = [
            each for each in pairs if named_lon_lat(each) == as_crs(crs).is_geographic
        ] or pairs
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


def _first_values(source: Source, name: str) -> np.ndarray:
    """Nothing for a column with a fault, which matters only if that column is chosen."""
    try:
        return source.first_numbers([name])[0]
    except ScalesplineError:
        return np.zeros(0)


def _in_even_steps(values: np.ndarray) -> bool:
    """Whether they are distinct and mostly a step apart, in whatever order."""
    steps = np.diff(np.sort(values))
    if len(values) < _FEWEST_COUNTED or not steps.all():
        return False
    even = np.count_nonzero(np.isclose(steps, steps.min(), rtol=1e-3, atol=0))
    return bool(even >= max(len(steps) / 2, _FEWEST_COUNTED - 1))


def _is_whole(values: np.ndarray) -> bool:
    return not (values % 1).any()


def _counts_rows(name: str, values: np.ndarray) -> bool:
    """By their steps; or by the name, where no two rows share a number."""
    is_named = _SERIAL_NAME.fullmatch(folded(name)) and len(np.unique(values)) == len(values) > 0
    return _is_whole(values) and bool(is_named or _in_even_steps(values))


def _begins_with_xyz(first: np.ndarray, second: np.ndarray, third: np.ndarray, more: bool) -> bool:
    """With `more` columns, a file may begin with a point's number, its line or its time."""
    sizes = np.median(np.abs([first, second, third]), axis=1)
    projected = (_PROJECTED[0] < sizes) & (sizes < _PROJECTED[1])
    if projected.tolist() == [False, True, True]:
        return False
    if not more:
        return True
    # A grid's x is whole or even too, but its y then takes few values.
    scattered = len(np.unique(second)) > len(second) / 2
    numbered = _is_whole(first) and not _is_whole(second)
    return not (scattered and (numbered or _in_even_steps(first))) and not _counts_rows("", third)


def _check_unnamed(source: Source, names: Sequence[str]) -> None:
    first, second, third = source.first_numbers(names[:3])
    if len(first) and not _begins_with_xyz(first, second, third, len(names) > 3):
        example = " ".join(["id x y z", *names[4:]]) if len(names) > 3 else "z x y"
        raise ScalesplineError(
            f"{source.title} names no columns, and its first three do not look like x, y and z: "
            f"they begin with {first[0]:.10g}, {second[0]:.10g} and {third[0]:.10g}. Name them in "
            f"their order, as in --names {example}."
        )


def _heights(source: Source, others: Sequence[str]) -> list[str]:
    """The points' own third coordinate, unless it is absent, constant or repeated in a column."""
    if source.points is None:
        return []
    height = source.points.height
    if len(np.unique(_first_values(source, height))) < 2:
        return []
    for name in others:
        with contextlib.suppress(ScalesplineError):
            own, theirs = source.first_numbers([height, name])
            if len(own) and np.abs(own - theirs).max() <= 0.01 * np.ptp(own):
                return []
    return [height]


def _value(source: Source, names: Sequence[str], position: Pair, taken: Collection[str]) -> str:
    placing = {*position, *(name for pair in _named_pairs(names) for name in pair)}
    spoken_for = {folded(name) for name in (*placing, *taken)}
    others = [name for name in names if folded(name) not in spoken_for]
    others = [name for name in others if not _ROW_NUMBER.fullmatch(folded(name))]
    is_xyz = "z" in others and all(map(_UNNAMED_EXTRA.fullmatch, set(others) - {"z"}))
    if isinstance(source, TextSource) and source.dialect.header.by_position:
        _check_unnamed(source, names)
    if is_xyz or isinstance(source, LidarSource):
        return "z"
    numbers = [name for name, kind in source.kinds(others).items() if kind == "number"]
    if len(numbers) > 1:  # A separator at the end of each line makes a column with no values.
        numbers = [name for name in numbers if source.has_values(name)]
    if source.points or not source.position:  # A raster's layers are never numbers of rows.
        numbers = [name for name in numbers if not _counts_rows(name, _first_values(source, name))]
    numbers += _heights(source, numbers)
    if len(numbers) == 1:
        return numbers[0]
    if numbers:
        problem = f"More than one column of {source.title} could be the value to map"
        raise _ask(problem, numbers, default_formula(numbers[0], position))
    problem = (
        f"{source.title} has no rows, or no column of numbers beside the position and the rows' "
        "own numbers. It has"
    )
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
