import datetime
import pickle

import dask
import fsspec
import numpy as np
import pandas as pd
import pytest
from s3_server import s3_server

from scalespline._data import parquet
from scalespline._data.points import write_with_predictions
from scalespline._data.sources import open_table
from scalespline._errors import ScalesplineError


def test_parquet_by_row_groups(read, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(parquet, "BATCH_ROWS", 300)
    monkeypatch.setattr(parquet, "_SMALL_BATCH_ROWS", 100)
    pd.DataFrame({"x": np.arange(8000)}).to_parquet("a.parquet", row_group_size=1000)
    table = open_table("a.parquet")
    monkeypatch.chdir("/")
    assert read(table, "x") == {"x": list(range(8000))}
    parts = dask.compute(*table.partitions({"x": "number"}))
    assert len(parts) == 4
    assert len(pickle.dumps(parts[0])) < 2000
    assert max(len(frame["x"]) for frame in parts[0]) == 300


def test_a_folder_of_parquet(read, tmp_path):
    frame = pd.DataFrame({"x": [1, 2], "leg": ["a b", "c"]})
    frame.to_parquet(tmp_path, partition_cols=["leg"])
    frame[["x"]][:0].to_parquet(tmp_path / "leg=c" / "empty.parquet")
    (tmp_path / "_SUCCESS").touch()
    assert read(tmp_path, ["x", "leg"]) == frame.to_dict("list")


def test_files_may_differ_in_layout(read, file, tmp_path):
    paths = [file("x,y\n1,2\n", "p2.csv"), file("Y;X\n4;3\n", "p10.csv")]
    for data in (paths, tmp_path, tmp_path / "p*.csv"):
        assert read(data, "xy") == {"x": [1, 3], "y": [2, 4]}
    file("x,w\n5,6\n", "p11.csv")
    with pytest.raises(ScalesplineError, match=r"no column 'y' in .*p11.csv"):
        read(tmp_path, "xy")


def test_absent_and_damaged_files(read, file, tmp_path):
    file("x\n1\n")
    for data, message in [
        (tmp_path / "survy.csv", "Did you mean 'survey.csv'"),
        (tmp_path / "*.nc", "no data files like"),
        (file(b"PAR1 cut short", "a.parquet"), "Cannot read .* as Parquet"),
        (tmp_path, "several formats"),
    ]:
        with pytest.raises(ScalesplineError, match=message):
            read(data, "x")


def test_excel(read, tmp_path):
    book = pytest.importorskip("openpyxl").Workbook()
    day = datetime.datetime(2024, 2, 1)
    for row in (["Survey"], [], ["x", "t", "g"], [1.234, day, "007"], [], [2, day]):
        book.active.append(row)
    book.save(path := tmp_path / "a.xlsx")
    expected = {"x": [1.234, 2], "t": [day, day], "g": ["007", None]}
    assert read(path, {"x": "number", "t": "time", "g": "label"}) == expected
    book.create_sheet("notes").append(["none"])
    book.save(path)
    assert read(path, "x") == {"x": [1.234, 2]}
    book["notes"].append([5])
    book.save(path)
    with pytest.raises(ScalesplineError, match="--sheet"):
        read(path, "x")
    assert read(path, "x", sheet=1) == read(path, "x", sheet="Sheet") == {"x": [1.234, 2]}


def test_s3(read):
    frame = pd.DataFrame({"x": [1.5, 2.5]})
    with s3_server() as options:
        system = fsspec.filesystem("s3", **options)
        system.pipe({f"survey/{i}.parquet": frame.to_parquet() for i in range(2)})
        system.pipe("survey/a.csv", frame.to_csv(index=False).encode())
        frame.to_xarray().to_zarr("s3://survey/a.zarr", storage_options=options, zarr_format=2)
        assert read("s3://survey/*.parquet", "x", options) == {"x": [1.5, 2.5] * 2}
        assert read("s3://survey/a.zarr", "x", options) == {"x": [1.5, 2.5]}
        output = "s3://survey/out.parquet"
        write_with_predictions(
            "s3://survey/a.csv",
            output,
            lambda f: {"e": -f["x"]},
            {"x": "number"},
            storage_options=options,
        )
        assert read(output, "xe", options) == {"x": [1.5, 2.5], "e": [-1.5, -2.5]}
        with pytest.raises(ScalesplineError, match="no file s3://survey/b"):
            read("s3://survey/b.csv", "x", options)


def test_parquet_partitions_are_of_one_size(tmp_path, monkeypatch):
    monkeypatch.setattr(parquet, "_PARTITION_ROWS", 1250)
    pd.DataFrame({"x": np.arange(10_000)}).to_parquet(tmp_path / "a.parquet", row_group_size=200)
    parts = dask.compute(*open_table(tmp_path / "a.parquet").partitions({"x": "number"}))
    values = [np.concatenate([frame["x"] for frame in part]) for part in parts]
    assert sorted(map(len, values)) == [1200] * 6 + [1400] * 2
    assert np.concatenate(values).tolist() == list(range(10_000))
