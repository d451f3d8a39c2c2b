"""The command with several responses."""

import pandas as pd
import pytest
from numpy.testing import assert_allclose
from surveys import survey

import scalespline as ss
from scalespline._cli import main

FORMULA = "cd, z ~ tps(x, y, k=25)"


def test_one_command_maps_every_response_and_the_others_take_one(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    rows = survey(300)
    rows.assign(cd=(2 * rows.truth + rows.u)[:80]).to_csv("soils.csv", index=False)
    mapping = ["map", "soils.csv", "--formula", FORMULA, "--resolution", "0.1", "-o", "map.tif"]
    assert main([*mapping, "--model", "model.zarr"]) == 0
    model, written = ss.load("model.zarr"), ss.open_map("map.tif")
    assert f"cd and z {model.correlations['noise'].iloc[0, 1]:z.2f}" in capsys.readouterr().out
    assert list(written.data_vars) == ["estimate_cd", "estimate_z", "se_cd", "se_z"]
    centre = written.isel(x=[5], y=[5])
    expected = model.response("z").predict({"x": centre.x.values, "y": centre.y.values})
    assert centre.estimate_z.values.item() == pytest.approx(expected.estimate[0], rel=1e-5)
    assert (tmp_path / "map.png").exists()

    assert main(["predict", "model.zarr", "--points", "soils.csv", "-o", "all.csv"]) == 0
    assert_allclose(pd.read_csv("all.csv").se_cd, model.response("cd").predict(rows, se=True).se)
    totals = ["integrate", "model.zarr", "--points", "soils.csv"]
    assert main([*totals, "--response", "z", "-o", "total.csv"]) == 0
    expected = model.response("z").predict(rows).estimate.sum()
    assert pd.read_csv("total.csv").estimate[0] == pytest.approx(expected)
    assert main(totals) == 2
    assert "--response" in capsys.readouterr().err
    levelling = ["--overwrite", "--no-picture", "--offsets", "g", "--write-offsets", "lines.csv"]
    assert main([*mapping, *levelling]) == 0
    assert pd.read_csv("lines.csv").response.tolist() == ["cd"] * 12 + ["z"] * 12
    assert main([*mapping, "--overwrite", "--folds", "3"]) == 2
    assert "folds= cannot be combined with several responses" in capsys.readouterr().err
