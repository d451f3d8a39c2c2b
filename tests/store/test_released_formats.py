"""Stores that earlier releases wrote open whole."""

import json
import re
import shutil
import tarfile
from pathlib import Path

import pandas as pd
import pytest
from numpy.testing import assert_allclose
from store import format_2
from store.format_1_terms import KERNELS, MODELS, flattened, questions

import scalespline as ss

SAMPLES = {
    "format_1_terms": MODELS,
    "format_2": format_2.MODELS,
}
FIGURE = re.compile(r"\d+\.\d+")


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    path = tmp_path_factory.mktemp("released")
    shutil.unpack_archive(Path(__file__).with_name("format_1.zip"), path)
    for samples in (*SAMPLES, "format_2_tiles"):
        with tarfile.open(Path(__file__).with_name(f"{samples}.tar.xz")) as archive:
            archive.extractall(path / samples, filter="fully_trusted")  # They are our own.
    return path


@pytest.mark.parametrize("name", ["anova", "lattice", "kernels", "mcmc", "detail"])
def test_models_of_format_1(folder, name):
    model = ss.load(folder / f"{name}.zarr")
    predicted = model.predict(folder / "rows.csv", se=True, interval="confidence")
    assert_allclose(predicted, pd.read_csv(folder / f"{name}.csv"), rtol=1e-6, atol=1e-9)
    assert model.formula in model.summary()


def test_a_kriged_model_is_saved_again_and_says_what_it_lacks(folder, tmp_path):
    model, rows = ss.load(folder / "detail.zarr"), folder / "rows.csv"
    model.save(tmp_path / "model")
    loaded = ss.load(tmp_path / "model")
    assert_allclose(loaded.predict(rows, se=True), model.predict(rows, se=True))
    for call, message in [(lambda: loaded.predict(rows, draws=2), "draws"), (loaded.refit, "sums")]:
        with pytest.raises(ss.ScalesplineError, match=message):
            call()
    next(p for p in (tmp_path / "model/detail/locations/c").rglob("*") if p.is_file()).unlink()
    with pytest.raises(ss.ScalesplineError, match="damaged"):
        ss.load(tmp_path / "model")


def test_a_map_of_format_1(folder):
    stored = ss.open_map(folder / "map.zarr")
    assert_allclose(
        stored.se, ss.load(folder / "detail.zarr").predict(stored, se=True).se, rtol=1e-5
    )


@pytest.mark.filterwarnings("ignore::scalespline.ScalesplineWarning")
@pytest.mark.parametrize(
    ("samples", "name"), [(samples, name) for samples in SAMPLES for name in SAMPLES[samples]]
)
def test_every_term_family_and_method(folder, samples, name):
    folder = folder / samples
    model = ss.load(folder / f"{name}.zarr", kernels=KERNELS)
    new, more = (pd.read_parquet(folder / f"{each}.parquet") for each in ("new", "more"))
    asked = questions(model, new, more)
    released = json.loads((folder / f"{name}.json").read_text())
    assert {"figures", "mean", "terms"} <= set(released)
    for question, answers in released.items():
        found = flattened(asked[question]())
        # A search for the smoothing stops within its own tolerance of the optimum.
        rtol, atol = (1e-4, 1e-4) if question in ("refit", "update") else (1e-6, 1e-9)
        for path, values in answers.items():
            if question == "summary":  # Its wording may change, but it loses no figure.
                assert set(FIGURE.findall(values[0])) <= set(FIGURE.findall(found[path][0]))
            elif values and isinstance(values[0], float):
                assert_allclose(found[path], values, rtol, atol, err_msg=question + path)
            else:
                assert found[path] == values, question + path


@pytest.mark.filterwarnings("ignore::scalespline.ScalesplineWarning")
def test_a_tiled_model_of_format_2(folder, tmp_path):
    """Its estimates were stored.

    Its standard errors, and any new solve, come from another method.
    """
    folder = folder / "format_2_tiles"
    ss.load(folder / "tiles.zarr").save(tmp_path / "again")
    new, more = (pd.read_parquet(folder / f"{each}.parquet") for each in ("new", "more"))
    asked = questions(ss.load(tmp_path / "again"), new, more)
    released = json.loads((folder / "tiles.json").read_text())
    for question in ("figures", "mean", "link", "near", "refit_fixed", "update"):
        found, solved = flattened(asked[question]()), question in ("refit_fixed", "update")
        for path, values in released[question].items():
            if "/se/" in path and question != "figures":
                assert_allclose(found[path], values, rtol=0.1)
            elif solved and "/estimate/" in path:
                se = found[path.replace("/estimate/", "/se/")][0]
                assert_allclose(found[path], values, atol=0.25 * se)
            elif values and not isinstance(values[0], float):
                assert found[path] == values
            elif question == "figures" or "/estimate/" in path:
                assert found[path] == pytest.approx(values, rel=1e-6, nan_ok=True), question + path
