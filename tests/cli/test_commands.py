import json
import os
import shutil
import subprocess
import sys

import pandas as pd
import pytest
from numpy.testing import assert_allclose
from surveys import survey

import scalespline as ss
from scalespline._cli import main

FORMULA = "z ~ f + tps(x, y, k=40)"


@pytest.fixture(scope="module")
def fitted(tmp_path_factory):
    """A folder with a survey and the command's fit to it, and the same fit from Python."""
    folder = tmp_path_factory.mktemp("fitted")
    table, saved = str(folder / "survey.csv"), str(folder / "model.zarr")
    survey(300).assign(x=lambda d: d.x - 1).to_csv(table, index=False)
    assert main(["fit", FORMULA, table, "-o", saved, "--criterion", "reml", "-q"]) == 0
    return folder, ss.fit(FORMULA, table, criterion="reml")


@pytest.fixture(autouse=True)
def model(fitted, tmp_path, monkeypatch):
    shutil.copytree(fitted[0], tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)
    return fitted[1]


def test_summary(model, capsys):
    assert main(["summary", "model.zarr"]) == 0
    assert capsys.readouterr().out.strip() == model.summary()
    assert main(["summary", "model.zarr", "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["edf"] == pytest.approx(model.edf)


@pytest.mark.parametrize(
    "cells", ["--grid x=-1:0:0.25 y=1:0:-0.25 f=b", "--resolution 0.25 --grid f=b"]
)
def test_maps(model, cells):
    assert main(f"predict model.zarr {cells} -o map.zarr --exceed 0".split()) == 0
    assert main("predict model.zarr --like map.zarr --grid f=b -o map.tif".split()) == 0  # noqa: SIM905
    expected = model.predict(ss.grid(x=(-1, 0, 0.25), y=(1, 0, -0.25), f="b"), se=True, exceed=0)
    assert_allclose(ss.open_map("map.zarr").exceedance, expected.exceedance, atol=1e-6)
    assert_allclose(ss.open_map("map.tif").se, expected.se, atol=1e-6)


def test_a_time_axis():
    data = survey(100).assign(day=lambda d: pd.Timestamp("2024-01-01") + pd.to_timedelta(d.g, "D"))
    dated = ss.fit("z ~ day + x", data)
    dated.save("dated.zarr")
    assert (
        main(["predict", "dated.zarr", "--grid", "day=2024-01-01:2024-01-09:4D", "x=0", "-o", "m"])
        == 0
    )
    rows = pd.DataFrame({"day": pd.date_range("2024-01-01", periods=3, freq="4D"), "x": 0})
    assert_allclose(ss.open_map("m").estimate, dated.predict(rows).estimate, atol=1e-6)


def test_points_from_a_spreadsheets_export(model):
    rows = pd.read_csv("survey.csv").assign(note="=1+1")
    rows.to_csv("sites.csv", sep=";", decimal=",", encoding="utf-16", index=False)
    assert main(["predict", "model.zarr", "--points", "sites.csv", "-o", "out.csv"]) == 0
    written = pd.read_csv("out.csv", sep=";", decimal=",")
    assert_allclose(written[["estimate", "se"]], model.predict(rows, se=True))
    assert not written.note.str.startswith("=").any()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["fit", "z ~ tps(xx)", "survey.csv"], "Did you mean 'x'"),
        (["fit", "z ~ x", "absent.csv"], "absent.csv"),
        (["fit", "z ~ x", "survey.csv", "-o", "model.zarr"], "--overwrite"),
        (["fit", "z ~ x", "survey.csv", "-o", "survey.csv", "--overwrite"], "never overwritten"),
        (["predict", "model.zarr", "-o", "map.zarr"], "--points"),
        (["predict", "model.zarr", "--grid", "x=0:1", "-o", "map.zarr"], "Cannot read the axis"),
        (["predict", "model.zarr", "--points", "survey.csv", "-o", "survey.csv"], "--overwrite"),
        (["summary", "survey.csv"], "not a"),
    ],
)
def test_faults_exit_2_with_one_line(arguments, message, capsys):
    assert main(arguments) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line


def test_plot():
    assert (
        main(["predict", "model.zarr", "--resolution", "0.1", "--grid", "f=a,b", "-o", "map.zarr"])
        == 0
    )
    for store in ("model", "map"):
        assert main(["plot", f"{store}.zarr", "-o", f"{store}.png"]) == 0
        assert os.path.getsize(f"{store}.png") > 10_000


def test_demo(capsys, monkeypatch):
    monkeypatch.setattr("scalespline._cli.demo._POINTS", 6000)
    assert main(["demo"]) == 0
    error = float(capsys.readouterr().out.split("Held-out RMSE ")[1].split()[0])
    assert 10 < error < 50
    assert ss.open_map("scalespline-demo/map.zarr").se.notnull().all()
    assert main(["demo"]) == 2


def test_help_imports_nothing_heavy():
    command = [sys.executable, "-X", "importtime", "-m", "scalespline", "--help"]
    result = subprocess.run(command, capture_output=True, text=True, check=True)
    assert "examples:" in result.stdout
    assert "numpy" not in result.stderr


def test_a_missing_extra_gives_the_install_command(monkeypatch, capsys):
    monkeypatch.setitem(sys.modules, "rasterio", None)
    assert main(["predict", "model.zarr", "--resolution", "1", "--grid", "f=a", "-o", "m.tif"]) == 2
    assert 'pip install "scalespline[geotiff]"' in capsys.readouterr().err


def test_users_text_stays_text_in_html():
    data = survey(60).assign(**{"<b>x": lambda d: d.f.replace("b", "b<script>")})
    page = ss.fit("z ~ `<b>x`", data)._repr_html_()
    assert "&lt;script&gt;" in page
    assert "<script>" not in page
    assert "<b>x" not in page
