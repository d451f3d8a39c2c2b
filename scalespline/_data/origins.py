"""Columns that no file stores, and that say where each row came from."""

import posixpath
from collections.abc import Sequence

import numpy as np
import pandas as pd

FILE, SEGMENT, LINE, SOURCE = "file", "segment", "line", "source"
LINE_NAMES = (LINE, "swath", "track", "cruise", "flight")
"""What people call a column of survey lines."""


def file_labels(names: Sequence[str]) -> dict[str, str]:
    """Each file's path below the folder that they all share."""
    paths = [name.replace("\\", "/").rstrip("/") for name in names]
    folder = posixpath.commonprefix(paths).rpartition("/")[0]
    return {name: path[len(folder) :].lstrip("/") for name, path in zip(names, paths, strict=True)}


def repeated(label: str, count: int) -> pd.Categorical:
    """A column of one label."""
    return pd.Categorical.from_codes(np.zeros(count, np.int8), [label], validate=False)
