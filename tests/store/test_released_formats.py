"""Stores that earlier releases wrote open whole."""

import shutil
from pathlib import Path

import pandas as pd
import pytest
from numpy.testing import assert_allclose

import scalespline as ss


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    path = tmp_path_factory.mktemp("format_1")
    shutil.unpack_archive(Path(__file__).with_name("format_1.zip"), path)
    return path


@pytest.mark.parametrize("name", ["anova", "lattice", "kernels", "mcmc", "detail"])
def test_models_of_format_1(folder, name):
    model = ss.load(folder / f"{name}.zarr")
    predicted = model.predict(folder / "rows.csv", se=True, interval="confidence")
    assert_allclose(predicted, pd.read_csv(folder / f"{name}.csv"), rtol=1e-6, atol=1e-9)
    assert model.formula in model.summary()


def test_a_map_of_format_1(folder):
    stored = ss.open_map(folder / "map.zarr")
    assert_allclose(
        stored.se, ss.load(folder / "detail.zarr").predict(stored, se=True).se, rtol=1e-5
    )
