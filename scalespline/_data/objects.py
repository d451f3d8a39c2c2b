"""What terms name in `objects`, read from its file where a path is given."""

import contextlib
import os
import re
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from scalespline._data.options import ReadOptions, checked_options
from scalespline._data.readers.features import layers_in
from scalespline._data.readers.files import File, file_at
from scalespline._data.readers.formats import form_of
from scalespline._data.readers.vector_files import VECTOR_FORMS
from scalespline._data.source import Source
from scalespline._data.sources import open_source
from scalespline._errors import Notice, ScalesplineError, import_extra, warn

_TABLE = re.compile(r"\.(csv|tsv|tab|txt|dat|xlsx|parquet|pq)(\.(gz|bz2|xz|zst|zip))?$", re.I)


def open_objects(
    objects: Any, storage_options: Mapping[str, Any] | None, read_options: Mapping[str, Any] | None
) -> dict[str, Any]:
    """A table's columns are read as labels, and are spelt as the survey's are."""
    if objects is None:
        return {}
    if not isinstance(objects, Mapping):
        raise ScalesplineError('objects must be a mapping such as {"name": polygons}.')
    survey = checked_options(read_options)
    options = ReadOptions(encoding=survey.encoding, keep_na_labels=survey.keep_na_labels)
    return {
        name: _read(file_at(each, storage_options), options)
        if isinstance(each, str | os.PathLike)
        else each
        for name, each in objects.items()
    }


def _opened(file: File, options: ReadOptions) -> Source:
    """A table of numbered pairs needs no header."""
    try:
        return open_source(file.url, file.storage_options, options)
    except ScalesplineError as error:
        try:
            bare = replace(options, header_row=0, names=("first", "second"))
            return open_source(file.url, file.storage_options, bare)
        except ScalesplineError:
            raise error from None


def _read(file: File, options: ReadOptions) -> Any:
    if not _TABLE.search(file.name):
        return _shapes(file, options)
    source = _opened(file, options)
    if source.points:
        geopandas = import_extra("geopandas", "polygons", f"Reading {file.name}")
        with file.reading("Parquet"), file.open() as stream:
            return geopandas.read_parquet(stream)
    names = source.row_names()
    parts = source.partitions(dict.fromkeys(names, "label"))
    frames = [pd.DataFrame(frame) for part in parts for frame in part.compute(scheduler="sync")]
    table = pd.concat(frames, ignore_index=True) if frames else pd.DataFrame(columns=names)
    if not source.typed and _is_headed_by_a_pair(table):
        raise ScalesplineError(
            f"The first line of {file.name} looks like a pair, {tuple(names)}. "
            "Put a line of column names above it, such as region,neighbour."
        )
    return table


def _is_headed_by_a_pair(table: pd.DataFrame) -> bool:
    """Names of regions look like names of columns, and the pair that they make would be lost."""
    values, names = table.to_numpy(object), table.columns.to_numpy(object)
    listed = ((values == names).all(axis=1) | (values == names[::-1]).all(axis=1)).any()
    return bool(np.any([(values == name).any() for name in names]) and not listed)


def _shapes(file: File, options: ReadOptions) -> Any:
    """The only layer of polygons, in any format that GDAL reads."""
    import_extra("geopandas", "polygons", f"Reading {file.name}")
    with file.reading():
        system, path = file.locate()
        if not system.exists(path):
            raise ScalesplineError(f"There is no file {file.name}.")
    form = "polygons"
    with contextlib.suppress(ScalesplineError):  # GDAL reads more formats than a survey may have.
        form = form_of(file)
    try:
        layers = layers_in(file, form if form in VECTOR_FORMS else "polygons")
    except ScalesplineError as error:
        hint = " A table's name must end in .csv, .txt, .xlsx or .parquet."
        raise ScalesplineError(f"{error}{hint * (form not in VECTOR_FORMS)}") from error
    layers = [each for each in layers if "Polygon" in (each[2] or "")] or layers
    if not layers:
        raise ScalesplineError(f"{file.name} holds no polygons.")
    dataset, name, _ = layers[0]
    if len(layers) > 1:
        cause = f"{file.name} has {len(layers)} layers, and only the first, {name!r}, is read."
        warn(Notice("layers_left_out", cause, "If another is meant, save it as a file of its own."))
    with dataset.opening() as (pyogrio, path):
        dataset.check_whole()
        return pyogrio.read_dataframe(path, layer=name, **dataset.open_options(options.encoding))
