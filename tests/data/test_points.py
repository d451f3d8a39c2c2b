import dask.dataframe as dd
import pandas as pd
import pytest
import xarray as xr

from scalespline._data.points import write_with_predictions
from scalespline._errors import ScalesplineError, ScalesplineWarning


def write(data, output, **options):
    def doubled(frame):
        return {"estimate": 2 * frame["x"]}

    return write_with_predictions(data, output, doubled, {"x": "number"}, **options)


@pytest.mark.parametrize(
    ("given", "written"),
    [
        (
            'id,X,note\n007,1.250,"a, ""b"""\n08,NA,\n',
            'id,X,note,estimate\n007,1.250,"a, ""b""",2.5\n08,NA,,\n',
        ),
        ("x;g\n1,25;a\n", "x;g;estimate\n1,25;a;2,5\n"),
        ("x,=g\n-1,=1+1\n+2,@a\n3,-b\n", "x,'=g,estimate\n-1,'=1+1,-2\n+2,'@a,4\n3,'-b,6\n"),
        ("x,g\n", "x,g,estimate\n"),
    ],
)
def test_text_is_kept(file, tmp_path, given, written):
    assert write(file(given), tmp_path / "out.csv") == given.count("\n") - 1
    assert (tmp_path / "out.csv").read_text() == written


def test_text_to_parquet_keeps_numbers_and_codes(file, tmp_path):
    write(file("id,x,n\n007,1.5,1\n8,2,2\n"), tmp_path / "out.parquet")
    assert pd.read_parquet(tmp_path / "out.parquet").to_dict("list") == (
        {"id": ["007", "8"], "x": [1.5, 2], "n": [1, 2], "estimate": [3, 4]}
    )


@pytest.mark.parametrize("name", ["out.parquet", "out.csv.gz"])
def test_other_sources(tmp_path, name):
    output, load = tmp_path / name, pd.read_csv if "csv" in name else pd.read_parquet
    frame = pd.DataFrame({"x": [1.0, 2, 3], "g": pd.Categorical(["a", "b", "a"])})
    write(dd.from_pandas(frame, 3).query("x > 1"), output)
    assert load(output).to_dict("list") == {"x": [2, 3], "g": ["b", "a"], "estimate": [4, 6]}
    write(
        xr.Dataset({"z": (("y", "x"), [[5, 6]])}, {"x": [1, 2], "y": [0]}), output, overwrite=True
    )
    assert load(output).to_dict("list") == {
        "z": [5, 6],
        "x": [1, 2],
        "y": [0, 0],
        "estimate": [2, 4],
    }


def test_geometry_is_kept(tmp_path):
    geopandas = pytest.importorskip("geopandas")
    frame = geopandas.GeoDataFrame(geometry=geopandas.points_from_xy([1, 2], [3, 4]), crs=32612)
    write(frame, tmp_path / "a.parquet")
    back = geopandas.read_parquet(tmp_path / "a.parquet")
    assert back.geometry.equals(frame.geometry)
    assert back.crs == frame.crs
    assert back.estimate.tolist() == [2, 4]


def test_a_clash_loses_nothing(file, tmp_path):
    with pytest.warns(ScalesplineWarning, match="predicted_estimate"):
        write(file("x,estimate\n1,9\n"), tmp_path / "out.csv")
    assert (tmp_path / "out.csv").read_text() == "x,estimate,predicted_estimate\n1,9,2\n"


def test_an_old_file_survives(file, tmp_path):
    old, bad = file("old", "out.csv"), file("x,y\n1,1\n2,2\noops,3\n")
    with pytest.raises(ScalesplineError, match="--overwrite"):
        write(bad, old)
    with pytest.raises(ScalesplineError, match="oops"):
        write(bad, old, overwrite=True)
    with pytest.raises(ScalesplineError, match="End it with"):
        write(bad, tmp_path / "out.zarr")
    assert old.read_text() == "old"
    assert set(tmp_path.iterdir()) == {old, bad}
