"""Saving and loading."""

import json
import shutil

import numpy as np
import pandas as pd
import pytest
import xarray as xr
import zarr
from surveys import survey

import scalespline as ss

pytestmark = pytest.mark.filterwarnings("ignore::scalespline.ScalesplineWarning")
NEW = survey(30, 1)
SMOOTHS = [
    "tps(x, y, k=12)",
    "matern(x, y, k=12, range=0.4)",
    "sphere(90 * x, 80 * y, k=12)",
    "powexp(x, y, k=12, range=1)",
]
OTHERS = ["f", "u", "re(g)", "cubic(t, k=5)", "cyclic(t, period=1, k=5)", "lines(t, k=3)"]


@pytest.mark.parametrize("seed", range(8))
def test_any_model_comes_back_whole(seed, tmp_path):
    rng = np.random.default_rng(seed)
    formula = f"z ~ offset(w) + {SMOOTHS[seed % 4]} {rng.choice(['+', '*'])} {OTHERS[seed % 6]}"
    data, family = survey(300, seed), str(rng.choice(["gaussian", "poisson"]))
    data["z"] = rng.poisson(np.exp(1 + data.truth + data.w))
    model = ss.fit(formula, data, family=family, engine=str(rng.choice(["exact", "lattice"])))
    model.save(tmp_path / "model.zarr")
    loaded = ss.load(tmp_path / "model.zarr")
    options = {"se": True, "interval": "prediction", "draws": 2, "max_distance": 1e7}
    pd.testing.assert_frame_equal(
        loaded.predict(NEW, **options), model.predict(NEW, **options), rtol=1e-10
    )
    assert loaded.summary() == model.summary()
    assert json.dumps(loaded.summary().to_dict(), allow_nan=False) == json.dumps(
        model.summary().to_dict()
    )
    xr.testing.assert_identical(loaded.search, model.search)


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    path = tmp_path_factory.mktemp("saved") / "model.zarr"
    ss.fit("z ~ tps(x, y, k=15)", survey(2000)).save(path)
    return path


@pytest.fixture
def store(saved, tmp_path):
    return shutil.copytree(saved, tmp_path / "model.zarr")


def test_it_holds_no_training_rows_but_the_knots(saved):
    data, arrays = survey(2000), zarr.open_group(saved, mode="r")["arrays"]
    values = np.concatenate([array[:] for _, array in arrays.arrays()])
    assert np.isin(data.x, values).sum() == 15
    assert not np.isin(data.z, values).any()


def test_a_loaded_model_refits_and_updates(saved):
    assert ss.load(saved).update(survey(100, 3)).refit(criterion="reml").n == 2100


def test_a_newer_format_is_refused(store):
    zarr.open_group(store).attrs["scalespline_format"] = 99
    with pytest.raises(ss.ScalesplineError, match=r"format 99.*Upgrade"):
        ss.load(store)


@pytest.mark.parametrize("damage", ["delete", "truncate", "flip"])
def test_damage_to_any_file_is_a_clear_error_or_harmless(store, damage):
    expected, refused = ss.load(store).predict(NEW, se=True), 0
    files = sorted(path for path in store.rglob("*") if path.is_file())
    for path in [*files[::5], store / "zarr.json"]:
        whole = path.read_bytes()
        middle = len(whole) // 2
        path.unlink()
        if damage != "delete":
            path.write_bytes(
                whole[:middle]
                + (bytes([whole[middle] ^ 1]) + whole[middle + 1 :]) * (damage == "flip")
            )
        try:
            pd.testing.assert_frame_equal(ss.load(store).predict(NEW, se=True), expected)
        except ss.ScalesplineError:
            refused += 1
        path.write_bytes(whole)
    assert refused > len(files) // 10


def test_an_array_with_a_pickle_codec_is_never_decoded(store):
    array = next(path for path in (store / "arrays").iterdir() if path.is_dir())
    metadata = json.loads((array / "zarr.json").read_text())
    metadata["codecs"].append({"name": "numcodecs.pickle", "configuration": {}})
    (array / "zarr.json").write_text(json.dumps(metadata))
    with pytest.raises(ss.ScalesplineError, match="damaged"):
        ss.load(store)


def test_an_existing_store_is_kept_unless_asked(store):
    other = ss.fit("z ~ x", survey(20))
    with pytest.raises(ss.ScalesplineError, match="overwrite"):
        other.save(store)
    assert ss.load(store).n == 2000
    other.save(store, overwrite=True)
    assert ss.load(store).n == 20


def test_what_is_not_a_model(tmp_path):
    for path in (tmp_path, tmp_path / "absent.zarr"):
        with pytest.raises(ss.ScalesplineError, match=path.name):
            ss.load(path)


class Cone:
    order = 1

    def __init__(self, slope):
        self.slope = slope

    def __call__(self, distance):
        return -self.slope * distance


def test_a_users_kernel_must_be_given_again(tmp_path):
    model = ss.fit('z ~ radial(x, y, kernel="cone", k=20)', survey(100), kernels={"cone": Cone(1)})
    model.save(tmp_path / "m")
    for kernels, message in (({}, "kernels="), ({"cone": Cone(2)}, "not the function")):
        with pytest.raises(ss.ScalesplineError, match=message):
            ss.load(tmp_path / "m", kernels=kernels)
    assert (
        ss.load(tmp_path / "m", kernels={"cone": Cone(1)}).predict(NEW).equals(model.predict(NEW))
    )
