"""From the text of flags to Python's arguments."""

import dataclasses
import os
import re
from argparse import Namespace
from collections.abc import Iterable
from typing import Any

from scalespline._errors import ScalesplineError

_DATE = r"\d{4}-\d\d-\d\d(?:[T ]\d\d:\d\d(?::\d\d)?)?"


def given(options: Namespace, names: Iterable[str]) -> dict[str, Any]:
    """Flags carry the names of the arguments that they set."""
    return {name: value for name in names if (value := getattr(options, name, None)) is not None}


def fields_of(options: Namespace, cls: type) -> dict[str, Any]:
    return given(options, (each.name for each in dataclasses.fields(cls)))


def named_paths(texts: Iterable[str] | None, flag: str) -> dict[str, str]:
    paths: dict[str, str] = {}
    for text in texts or ():
        name, _, path = text.partition("=")
        if not name or not path:
            example = "pairs.csv" if flag == "--object" else "raster.tif"
            raise ScalesplineError(f"Cannot read {flag} {text}. Write it as name={example}.")
        if paths.setdefault(name, path) != path:
            raise ScalesplineError(f"{flag} names {name!r} twice.")
    return paths


def covariates_of(options: Namespace) -> dict[str, Any]:
    """A layer's name follows a #, unless that is part of the file's own name."""
    return {
        name: tuple(path.rsplit("#", 1)) if "#" in path and not os.path.exists(path) else path
        for name, path in named_paths(options.covariate, "--covariate").items()
    }


def axis_value(text: str) -> Any:
    try:
        return float(text)
    except ValueError:
        return text


def _axis(text: str) -> tuple[str, Any]:
    name, _, value = text.partition("=")
    if dates := re.fullmatch(rf"({_DATE}):({_DATE}):(\w+)", value):
        return name, (dates[1], dates[2], axis_value(dates[3]))
    parts = tuple(map(axis_value, value.split(":")))
    if len(parts) == 3 and all(isinstance(each, float) for each in parts):
        return name, parts
    if not value or (len(parts) > 1 and not re.match(_DATE, value)):
        raise ScalesplineError(f"Cannot read the axis {text!r}. Write it as lon=245:255:0.01.")
    listed = [axis_value(each) for each in value.split(",")]
    return name, listed if len(listed) > 1 else listed[0]


def axes_of(options: Namespace) -> dict[str, Any]:
    axes = dict(map(_axis, options.grid or ()))
    if len(axes) < len(options.grid or ()):
        raise ScalesplineError("--grid names an axis twice.")
    return axes
