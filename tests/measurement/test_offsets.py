"""Survey lines: the columns that name them, the warning, and the command that levels them."""

import shlex

import laspy
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import scalespline as ss
from scalespline._cli import main
from scalespline._data.readers import text
from scalespline._data.sources import open_table

pytestmark = pytest.mark.filterwarnings("ignore::scalespline.ScalesplineWarning")
FORMULA = "z ~ tps(x, y, k=30)"
OFFSETS = np.array([0.3, -0.2, 0.1, -0.4, 0.25, 0, -0.15, 0.1])


def column(data, name):
    parts = open_table(data).partitions({name: "label"})
    return [label for part in parts for frame in part.compute() for label in frame[name]]


def swaths(offsets=OFFSETS, seed=0):
    rng, line = np.random.default_rng(seed), np.arange(1600) // 200
    x, y = (line + rng.uniform(-0.5, 1.5, 1600)) / 8, rng.random(1600)
    z = np.sin(3 * x) + y + offsets[line] + rng.normal(0, 0.1, 1600)
    return pd.DataFrame({"x": x, "y": y, "z": z, "swath": line})


def marked(rows, path):
    blocks = (each.to_csv(sep=" ", header=False, index=False) for _, each in rows.groupby("swath"))
    path.write_text("".join(f">\n{block}" for block in blocks))
    return path


def run(command):
    return main(shlex.split(command, posix=False))


@pytest.mark.parametrize(
    ("content", "segments", "lines"),
    [
        (
            '> -W1p -L"leg 1"\n1 2 3\n>\n# c\n2 3 4\n> -Z5 east\n3 4 5\n',
            "123",
            ["leg 1", "2", "east"],
        ),
        (
            "/ x y z\nLine  10\n1 2 3\n/ c\n2 3 *\nTie 20\n3 4 5\n",
            "112",
            ["Line 10"] * 2 + ["Tie 20"],
        ),
        ("x,y,z\n1,2,3\n> a\n> b\n2,3,4\n\n3,4,5\n> c\n", "022", ["0", "b", "b"]),
    ],
)
def test_marks_give_columns(content, segments, lines, tmp_path):
    (path := tmp_path / "a.xyz").write_text(content)
    assert (column(path, "segment"), column(path, "line")) == (list(segments), lines)
    (tmp_path / "b.xyz").write_text(content)
    assert column(tmp_path, "line") == [f"{k}.xyz {each}" for k in "ab" for each in lines]


def test_segments_run_on_through_blocks_and_partitions(tmp_path, monkeypatch):
    monkeypatch.setattr(text, "_LEAST_RANGE_BYTES", 1000)
    monkeypatch.setattr(text, "_FIRST_BLOCK_BYTES", 1000)
    rows = swaths().assign(swath=np.repeat([0, 1, 2, 3], [100, 1000, 1, 499]))
    path = marked(rows, tmp_path / "rows.xyz")
    assert len(open_table(path).partitions({"segment": "label"})) == 4
    assert column(path, "segment") == [str(each + 1) for each in rows.swath]


@pytest.mark.parametrize("form", ["csv", "parquet", "nc"])
def test_a_rows_file(form, tmp_path):
    for leg in "ab":
        (tmp_path / leg).mkdir()
        rows, path = (
            pd.DataFrame({"x": [3.0, 4.0], "z": [1.0, 2.0]}),
            tmp_path / leg / f"rows.{form}",
        )
        xr.Dataset(rows).to_netcdf(path) if form == "nc" else getattr(rows, f"to_{form}")(path)
    assert column(tmp_path / f"*/*.{form}", "file") == [f"{k}/rows.{form}" for k in "aabb"]
    assert column(path, "file") == [f"rows.{form}"] * 2


def test_a_stored_column_comes_first(tmp_path):
    (path := tmp_path / "rows.csv").write_text("x,File,line\n> a\n1,own,7\n2,own,8\n")
    assert (column(path, "file"), column(path, "line")) == (["own", "own"], ["7", "8"])


@pytest.mark.parametrize(
    ("values", "expected"), [([1, 1, 2, 2], "Line"), ([1, 2, 3, 4], None), ([[1]] * 4, None)]
)
def test_only_a_column_that_groups_rows_is_checked(values, expected, tmp_path):
    pd.DataFrame({"Line": values}).to_parquet(path := tmp_path / "rows.parquet")
    assert open_table(path).line_column() == expected


def test_a_points_source_is_its_own_or_its_files(tmp_path):
    cloud = laspy.create(point_format=6)
    cloud.x = cloud.y = cloud.z = np.arange(3.0)
    cloud.point_source_id, cloud.header.file_source_id = [4, 0, 5], 9
    cloud.write(tmp_path / "cloud.laz")
    assert column(tmp_path / "cloud.laz", "source") == ["4", "9", "5"]


def test_offsets_get_a_warning_until_they_are_fitted(tmp_path):
    path = marked(swaths(), tmp_path / "rows.xyz")
    (found,) = ss.fit(FORMULA, path).warnings
    assert (found.code, "--offsets line" in found.remedy) == ("line_offsets", True)
    assert not ss.fit(f"{FORMULA} + re(segment)", path).warnings


def test_neither_a_blur_nor_unequal_noise_passes_for_offsets(tmp_path):
    rows = swaths(0 * OFFSETS)
    rows["z"] += np.sin(12 * rows.x) + np.random.default_rng(1).normal(0, rows.swath % 2)
    model = ss.fit("z ~ tps(x, y, k=6)", marked(rows, tmp_path / "rows.xyz"))
    assert "line_offsets" not in [each.code for each in model.warnings]


def test_the_map_leaves_out_the_offsets_and_their_variance(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    swaths().to_csv("rows.csv", index=False)
    flags = "--offsets swath --write-offsets offsets.csv --model model.zarr --resolution 0.05"
    assert (
        run(f"map rows.csv -o map.zarr --formula z~tps(x,y,k=30) {flags} --folds 0 --no-picture")
        == 0
    )
    assert "8 by swath" in capsys.readouterr().out
    found = pd.read_csv("offsets.csv")
    assert (np.abs(found.offset - OFFSETS[found.swath]) < 2 * found.se).all()
    assert_allclose(found.offset, OFFSETS, atol=0.06)
    cells, model = (
        ss.open_map("map.zarr").to_dataframe().dropna().reset_index(),
        ss.load("model.zarr"),
    )
    assert np.sqrt(np.mean((cells.estimate - np.sin(3 * cells.x) - cells.y) ** 2)) < 0.04
    new_line, variance = model.predict(cells, se=True), model.covariance_parameters.variance
    assert_allclose(cells.estimate, new_line.estimate, atol=1e-5)
    assert_allclose(cells.se**2, new_line.se**2 - variance["re(swath)"], 1e-3)


def test_exclude_keeps_the_responses_scale_in_each_part_of_a_delta_family():
    rows = swaths().assign(z=lambda rows: np.exp(rows.z) * (np.arange(1600) % 3 > 0))
    model = ss.fit("z ~ x + re(swath)", rows, family="delta_lognormal", presence="~ x")
    found = model.predict(rows[:5], exclude="re(swath)")
    assert_allclose(found, model.predict(rows[:5].drop(columns="swath")))
    with pytest.raises(ss.ScalesplineError, match=r"no term 're\(line\)'"):
        model.predict(rows, exclude="re(line)")


def test_a_negative_map_of_rain_gets_a_warning_until_it_is_bounded(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    rows = swaths()[::8].assign(z=lambda rows: np.maximum(rows.z - 1.3, 0), sd=0.05)
    rows.to_csv("rain.csv", index=False)
    rows.assign(z=rows.z - 0.01).to_csv("signed.csv", index=False)
    flags = "--formula z~tps(x,y,k=20) --errors sd --resolution 0.05 --folds 0 --no-picture"
    for survey, warned in [
        ("rain.csv", True),
        ("signed.csv", False),
        ("rain.csv --bounds 0 none", False),
    ]:
        assert run(f"map {survey} -o map.zarr --overwrite {flags}") == 0
        assert ("'z' is never negative" in capsys.readouterr().err) == warned
    assert ss.open_map("map.zarr").estimate.min() == 0


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--write-offsets a.csv", "needs --offsets"),
        ("--offsets swath --write-offsets a.tif", "written as .csv or .parquet"),
        ("--offsets swath --write-offsets rows.csv", "rows.csv exists"),
        ("--offsets x", "leave that column out of the formula"),
        ("--offsets segment", "no column 'segment'"),
        ("--family lognormal --dispersion ~swath", "needs a value of 'swath' in every cell"),
    ],
)
def test_refusals(flags, message, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    swaths().to_csv("rows.csv", index=False)
    assert run(f"map rows.csv -o map.zarr --formula z~tps(x,y) {flags}") == 2
    assert message in capsys.readouterr().err
