import dask
import pandas as pd
import pytest

from scalespline._data.sources import open_table


@pytest.fixture
def read():
    """Whole columns of a source: a list of names as their own kinds, or a mapping to kinds."""

    def read(data, columns, storage_options=None, **read_options):
        table = open_table(data, storage_options=storage_options, read_options=read_options)
        kinds = columns if isinstance(columns, dict) else table.kinds(list(columns))
        parts = dask.compute(*table.partitions(kinds), optimize_graph=False)
        whole = pd.concat([pd.DataFrame(frame) for part in parts for frame in part])
        return {name: [None if pd.isna(v) else v for v in whole[name].tolist()] for name in kinds}

    return read


@pytest.fixture
def file(tmp_path):
    """Write text or bytes, and give the path."""

    def write(content, name="survey.csv"):
        (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
        return tmp_path / name

    return write
