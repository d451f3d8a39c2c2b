"""What a field's grain and calibration gain, and what they cost.

Surveys are fitted on test = 0 and scored on test = 1. The masks hold out training rows alone.
Coverage is by thirds of the test rows, from the nearest to the training rows to the farthest.
"""

import argparse
import time
from unittest import mock

import numpy as np
import pandas as pd
from field_accuracy import masked_splits, split
from harness import SHARED_DATA, print_table
from real_surveys import SURVEYS, scores
from scipy.interpolate import griddata
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

import scalespline as ss
from scalespline._estimate.fields import adaptation

XY = ["x", "y"]


def fitted(train, formula="z ~ field(x, y)"):
    """The model, and the CPU time of the held-out checks over that of the rest of the fit."""
    check, spent = adaptation._checked_on_held_out_rows, []

    def timed_check(*arguments):
        start, found = time.process_time(), check(*arguments)
        spent.append(time.process_time() - start)
        return found

    with mock.patch.object(adaptation, "_checked_on_held_out_rows", timed_check):
        start, model = time.process_time(), ss.fit(formula, train)
    return model, sum(spent) / (time.process_time() - start - sum(spent))


def has_grain(model):
    return model._fitted.basis.marginals["field(x, y)"].grain is not None


def scored(name, model, added, train, test):
    new = model.predict(test, interval="prediction")
    found = scores(0, (new.estimate, (new.upper - new.lower) / (2 * 1.959964)), test.z)
    covered = test.z.between(new.lower, new.upper).to_numpy()
    thirds = np.array_split(np.argsort(KDTree(train[XY]).query(test[XY])[0], kind="stable"), 3)
    return {
        "data": name,
        "grain": has_grain(model),
        "MAE": (new.estimate - test.z).abs().mean(),
        "RMSE": found["RMSE"],
        "CRPS": found["CRPS"],
        "coverage": ", ".join(f"{covered[each].mean():.3f}" for each in thirds),
        "added time": added,
    }


def quarry():
    """Overshoot is of cells within 5 m of a row, beyond the range of their 20 nearest rows."""
    train, test = split("quarry.csv.xz")
    model, added = fitted(train)
    axes = (np.arange(train[k].min(), train[k].max()) for k in XY)
    cells = pd.DataFrame(np.stack(np.meshgrid(*axes), axis=-1).reshape(-1, 2), columns=XY)
    distances, nearest = KDTree(train[XY]).query(cells, 20)
    around = train.z.to_numpy()[nearest[near := distances[:, 0] <= 5]]
    found = model.predict(cells[near]).estimate
    beyond = np.maximum(around.min(axis=1) - found, found - around.max(axis=1))
    triangles = np.nanmean(np.abs(griddata(train[XY], train.z, test[XY]) - test.z))
    extra = {"triangles' MAE": triangles, "overshoot, %": 100 * np.mean(beyond > 1)}
    return [scored("quarry", model, added, train, test) | extra | {"at worst": beyond.max()}]


def baja():
    train, test = split(SURVEYS["Baja"])
    return [scored("Baja", *fitted(train), train, test)]


def canopy():
    data = pd.read_csv(SHARED_DATA / "canopy.csv.xz").rename(columns={"height": "z"})
    train, test = data[data.test == 0], data[data.test == 1]
    return [scored("canopy", *fitted(train, "z ~ cover + field(x, y)"), train, test)]


def masks():
    splits = enumerate(masked_splits())
    return [scored(f"MODIS, mask {i}", *fitted(each[0]), *each) for i, each in splits]


def stationary(surveys=20, n=1500):
    """Isotropic Matérn fields of two smoothnesses, three ranges and four levels of noise."""
    grained = calibrated = 0
    for seed in range(surveys):
        rng = np.random.default_rng(1000 + seed)
        u = cdist(at := rng.random((n, 2)), at) / [0.03, 0.1, 0.06][seed % 3]
        covariance = (1 + u) * np.exp(-u) if seed % 2 else np.exp(-u / 2)
        covariance += [0.01, 0.1, 4e-4, 1e-3][seed // 2 % 4] * np.eye(n)
        z = np.linalg.cholesky(covariance) @ rng.standard_normal(n)
        model = ss.fit("z ~ field(x, y)", pd.DataFrame(at, columns=XY).assign(z=z))
        grained += has_grain(model)
        calibrated += bool(model._fitted.basis.marginals["field(x, y)"].calibration.relative)
    return [{"stationary fields": surveys, "with a grain": grained, "with a factor": calibrated}]


CASES = {each.__name__: each for each in (quarry, baja, canopy, masks, stationary)}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", nargs="*", choices=CASES, default=CASES)
    for case in parser.parse_args().cases:
        print_table(CASES[case]())
