import datetime
import pickle

import dask
import fsspec
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from s3_server import s3_server

import scalespline as ss
from scalespline._data.points import write_with_predictions
from scalespline._data.readers import parquet, runs
from scalespline._data.sources import open_table
from scalespline._errors import ScalesplineError, ScalesplineWarning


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
    monkeypatch.setattr(runs, "_PARTITION_ROWS", 1250)
    pd.DataFrame({"x": np.arange(10_000)}).to_parquet(tmp_path / "a.parquet", row_group_size=200)
    parts = dask.compute(*open_table(tmp_path / "a.parquet").partitions({"x": "number"}))
    values = [np.concatenate([frame["x"] for frame in part]) for part in parts]
    assert sorted(map(len, values)) == [1200] * 6 + [1400] * 2
    assert np.concatenate(values).tolist() == list(range(10_000))


def test_parquet_is_cut_for_the_cluster_with_the_same_result(tmp_path, monkeypatch):
    monkeypatch.setattr(runs, "_LEAST_PARTITION_ROWS", 200)
    x, y, noise = np.random.default_rng(0).random((3, 4000))
    frame = pd.DataFrame({"x": x, "y": y, "z": x * y + noise})
    frame.to_parquet(path := tmp_path / "a.parquet", row_group_size=100)
    counts = [len(open_table(path).partitions({"x": "number"}, n)) for n in (1, 3, 16, 500)]
    assert counts == [4, 6, 16, 20]
    results = []
    for threads in (1, 16):
        with dask.config.set(num_workers=threads):
            results.append(ss.fit("z ~ tps(x, y, k=30)", path).predict(path, se=True))
    np.testing.assert_allclose(*results, rtol=1e-8)


def write_parts(root, *names):
    for i, name in enumerate(names):
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        pd.DataFrame({"x": [i]}).to_parquet(root / name)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("pattern", ["", "*", "**/*", "*.parquet"])
def test_parquet_folders_and_parts_without_an_extension(read, tmp_path, pattern):
    write_parts(tmp_path, "a.parquet", "b.parquet/part.0.parquet", "b.parquet/k=1/000000_0")
    (tmp_path / "b.parquet" / "_SUCCESS").touch()
    assert sorted(read(tmp_path / pattern, "x")["x"]) == [0, 1, 2]


@pytest.mark.filterwarnings("error")
def test_links_are_followed_and_count_once(read, tmp_path):
    write_parts(tmp_path, "s/year=2023/a.parquet", "disk/a.parquet")
    (tmp_path / "s/README.md").write_text("A survey.")
    for name, target in {"year=2024": "disk", "latest": "s/year=2023", "loop": "s"}.items():
        (tmp_path / "s" / name).symlink_to(tmp_path / target)
    for pattern in ("s", "s/*/*.parquet"):
        assert read(tmp_path / pattern, ["x", "year"]) == {"x": [0, 1], "year": ["2023", "2024"]}
    (tmp_path / "s/year=2025").symlink_to(tmp_path / "unmounted")
    with pytest.raises(ScalesplineError, match="year=2025 is a link"):
        read(tmp_path / "s", "x")


def test_what_is_left_out_is_named(read, file, tmp_path):
    write_parts(tmp_path, "a.parquet", "_b.parquet", "old/c.parquet")
    with pytest.warns(ScalesplineWarning, match=r"Left out: _b.parquet, old/c.parquet\."):
        assert read(tmp_path / "*", "x") == {"x": [0]}
    file("x\n1\n", "part-00000")
    xr.Dataset({"x": ("row", [1])}).to_zarr(tmp_path / "d.zarr", zarr_format=2)
    with pytest.warns(ScalesplineWarning, match=r"Left out: _b.parquet, d.zarr, part-00000\."):
        assert read(tmp_path, "x") == {"x": [0, 2]}


@pytest.mark.parametrize("form", ["GMT", "old GMT", "Surfer"])
def test_grd_files_as_data_and_as_a_grid(read, tmp_path, form):
    path, z = tmp_path / "relief.grd", [[1, 2, 3], [4, 5, np.nan]]
    if form == "GMT":
        xr.Dataset({"z": (("y", "x"), z)}, {"x": [0, 1, 2], "y": [5, 7]}).to_netcdf(path)
    elif form == "old GMT":
        ends = {"x_range": [-0.5, 2.5], "y_range": [4.0, 8.0], "dimension": [3, 2]}
        flat = {"z": ("xysize", np.ravel(z[::-1]), {"node_offset": 1})}
        xr.Dataset({k: ("side", v) for k, v in ends.items()} | flat).to_netcdf(path)
    else:
        path.write_text("DSAA\n3 2\n0 2\n5 7\n1 5\n1 2 3\n4 5 1.70141e38\n")
    cells = set(zip(*read(path, "xyz").values(), strict=True))
    assert cells == {(0, 5, 1), (1, 5, 2), (2, 5, 3), (0, 7, 4), (1, 7, 5), (2, 7, None)}
    grid = ss.grid(like=path)
    assert (grid.x.values.tolist(), sorted(grid.y.values)) == ([0, 1, 2], [5, 7])
