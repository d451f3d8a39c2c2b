"""Seeded property tests: what must not change a fit."""

import functools

import dask.array as da
import dask.dataframe as dd
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from surveys import survey

import scalespline as ss

pytestmark = pytest.mark.filterwarnings("ignore:.*saturated")

NEW = survey(40, seed=99)
MODELS = ["tps(x, y, k=60)", "tps(x, y, k=30) * tps(t, k=6) + f"]


def moved(data, angle, scale, east, north):
    cosine, sine = scale * np.cos(angle), scale * np.sin(angle)
    return data.assign(
        x=cosine * data.x - sine * data.y + east, y=sine * data.x + cosine * data.y + north
    )


@functools.cache
def unmoved(terms, seed):
    data = survey(500, seed)
    return data, ss.fit(f"z ~ {terms}", data)


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("terms", MODELS)
@pytest.mark.parametrize("change", ["rotation", "shift", "units"])
def test_rotation_shift_and_units(change, terms, seed):
    rng, (data, before) = np.random.default_rng(seed), unmoved(terms, seed)
    motion = {
        "rotation": (rng.uniform(0, 6), 1, 0, 0),
        "shift": (0, 1, 5e5, 4.5e6),
        "units": (0, 10 ** rng.uniform(-6, 6), 0, 0),
    }[change]
    after = ss.fit(f"z ~ {terms}", moved(data, *motion))
    assert_allclose(
        after.predict(moved(NEW, *motion), se=True), before.predict(NEW, se=True), atol=1e-6
    )
    label = "tps(x, y)"
    assert after.smoothing[label] == pytest.approx(
        before.smoothing[label] * motion[1] ** 2, rel=1e-4
    )


@pytest.mark.parametrize("engine", ["exact", "lattice"])
def test_adding_1e8_to_the_response(engine):
    data = survey(3000)
    before, after = (
        ss.fit("z ~ tps(x, y, k=60)", data.assign(z=data.z + c), engine=engine) for c in (0, 1e8)
    )
    assert_allclose(after.predict(NEW, se=True) - [1e8, 0], before.predict(NEW, se=True), atol=1e-6)


@pytest.mark.parametrize("n", [2000, 150_000])
@pytest.mark.parametrize("knots", ["farthest", "kmeans"])
def test_row_order_and_chunking(n, knots):
    data = survey(n)[["x", "y", "u", "z"]]
    shuffled = data.sample(frac=1, random_state=1)
    sources = [
        data.sort_values("x"),
        dd.from_pandas(shuffled.reset_index(drop=True), npartitions=7),
        {name: da.from_array(shuffled[name].values, chunks=n) for name in data},
    ]
    first, *others = (ss.fit("z ~ u * tps(x, y, k=50)", each, knots=knots) for each in sources)
    for other in others:
        assert_array_equal(other.knots["tps(x, y)"], first.knots["tps(x, y)"])
        assert_allclose(other.predict(NEW, se=True), first.predict(NEW, se=True), atol=1e-8)


def test_a_whole_weight_counts_as_repeated_rows():
    data = survey(100).assign(w=lambda d: d.g % 3)
    weighted = ss.fit("z ~ tps(x, y)", data, weights="w", smoothing=1e-3)
    repeated = data.loc[data.index.repeat(data.w)]
    replicates = ss.fit("z ~ tps(x, y)", repeated, smoothing=1e-3 * weighted.n / len(repeated))
    assert weighted.dropped == (data.w == 0).sum()
    assert_allclose(weighted.predict(NEW), replicates.predict(NEW), atol=1e-8)
