"""The compiled loops over rows, each against numpy."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from scalespline._basis.lattice.lattice import Lattice
from scalespline._families.gaussian import Gaussian
from scalespline._passes.sums import Weighted
from scalespline._passes.surface_moments import add_runs, sort_by_cell
from scalespline._survey import scan
from scalespline._survey.encoder import Encoder
from scalespline._survey.extent import extent_of
from scalespline._survey.sampling import Sample, Strata, hash_points
from scalespline._survey.sieve import contenders


@pytest.mark.parametrize("n", [1, 3, 4, 37, 1000])
@pytest.mark.parametrize("shift", [-50, 0, 50])
def test_an_extent_is_the_range_and_the_total(n, shift):
    values = np.random.default_rng(n).normal(shift, size=n)
    assert extent_of(values) == (values.min(), values.max(), pytest.approx(values.sum()))
    assert extent_of(values[::-2]).high == values[::-2].max()


@pytest.mark.parametrize("odd", [np.nan, -np.nan, np.inf, -np.inf])
def test_an_extent_sees_what_is_not_finite_wherever_it_is(odd):
    values = np.linspace(-1e308, 0, 71) / 100
    assert extent_of(values).finite
    assert not any(extent_of(np.where(np.arange(71) == i, odd, values)).finite for i in range(71))


def test_the_sieve_drops_most_points_and_none_that_matter():
    points = np.random.default_rng(0).normal(size=(2, 100_000))
    points[:, 77_777] = 30  # outside the box that the sieve lays out
    seen, new = np.array_split(points, 2, axis=1)
    strata = Strata.of(seen.copy(), hash_points(seen.copy(), 3), 400)
    bar = Sample.of(seen.copy(), hash_points(seen.copy(), 3), 100).bar
    kept = hash_points(contenders(list(new), 50_000, 3, strata, bar)[0], 3)
    hashes = hash_points(new.copy(), 3)
    entered = strata.merge(Strata.of(new.copy(), hashes, 400, strata.exponent)).hashes
    assert np.isin(hashes[(hashes <= bar) | np.isin(hashes, entered)], kept).all()
    assert hashes[77_777 - 50_000] in kept
    assert len(kept) < 1500


LAYOUTS = {
    "scattered": lambda rng, n: rng.normal(size=(5, n)),
    "sorted": lambda rng, n: np.sort(rng.random((5, n)), axis=1) + rng.random((5, n)) / 100,
    "repeated": lambda rng, n: rng.integers(-40, 40, (5, n)) / 4,
    "few sites": lambda rng, n: rng.integers(0, 2, (5, n)) * 1.0,
    "tracks": lambda rng, n: np.sin(np.outer(rng.integers(1, 9, 5), rng.random(n))) + 1e6,
}


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize(
    "terms", ["tps(a, b)", "tps(a) + tps(b, c)", "tps(a, b) + c + d + e", "a + b", "re(a)"]
)
def test_a_scan_in_parts_holds_the_samples_of_all_the_rows(monkeypatch, layout, terms):
    monkeypatch.setattr(scan, "SAMPLE_SIZE", 200)
    monkeypatch.setattr(scan, "_FIRST_ROWS", 500)
    monkeypatch.setattr("scalespline._terms.splines.ranks._CANDIDATES", 300)
    rng, n = np.random.default_rng(0), 30_000
    frame = dict(zip("abcde", LAYOUTS[layout](rng, n), strict=True)) | {"z": rng.random(n)}
    frames = [{k: v[i : i + 7000] for k, v in frame.items()} for i in range(0, n, 7000)]
    encoder = Encoder(f"z ~ {terms}", dict.fromkeys(frame, "number"))
    found = scan._scan_partition(frames, encoder, Gaussian(), 5, False)

    def whole(axes):
        points = np.array([frame[key] for key in axes]).reshape(len(axes), n)
        return points, hash_points(points, 5)

    hashes, counts = np.unique(whole(scan._numeric_keys(encoder))[1], return_counts=True)
    assert found.n == n
    assert_array_equal(found.sample.hashes, hashes[:200])
    assert_array_equal(found.sample.counts, counts[:200])
    assert len(found.strata) == terms.count("tps")
    for axes, strata in found.strata.items():
        assert_array_equal(np.sort(strata.hashes), np.sort(Strata.of(*whole(axes), 300).hashes))


def survey_on(lattice, kind):
    rng = np.random.default_rng(0)
    points = rng.normal(size=(3000, lattice.d))
    if kind == "on the edges":
        return lattice.origin + np.round(3 * points) * lattice.step
    if kind == "far apart":
        points[::3] += 1e4 if lattice.d > 1 else 1e7
    return points


@pytest.mark.parametrize("kind", ["scattered", "on the edges", "far apart"])
@pytest.mark.parametrize("d", [1, 2, 3])
def test_a_cell_and_a_position_in_it_give_the_point_back(kind, d):
    lattice = Lattice("f", np.full(d, 0.7), np.array([0.1, 0.3, 1 / 3][:d]))
    points = survey_on(lattice, kind)
    placed = lattice.place(points)
    within = np.column_stack(placed.within)
    back = lattice.origin + (lattice.unpack(placed.keys)[placed.cells] + within) * lattice.step
    assert_allclose(back, points, rtol=1e-14, atol=1e-14)
    assert 0 <= within.min() <= within.max() <= 1
    assert_array_equal(np.unique(placed.keys[placed.cells]), placed.keys)


@pytest.mark.parametrize("kind", ["scattered", "on the edges", "far apart"])
@pytest.mark.parametrize("weighted", [False, True])
def test_a_surfaces_moments_are_sums_of_monomials(kind, weighted):
    lattice = Lattice("f", np.full(2, 0.7), np.array([0.1, 0.3]))
    points = survey_on(lattice, kind)
    n, placed, rng = len(points), lattice.place(points), np.random.default_rng(1)
    y, w = rng.normal(size=n), rng.random(n) if weighted else np.ones(n)
    slots = 2 * np.arange(len(placed.keys))
    s, t = (np.vander(each, 7, increasing=True) for each in placed.within)
    monomials = np.einsum("i,ia,ib->iab", w, s, t)
    squares, targets = np.ones((slots[-1] + 1, 7, 7)), np.ones((slots[-1] + 1, 4, 4))
    expected = squares.copy(), targets.copy()
    np.add.at(expected[0], slots[placed.cells], monomials)
    np.add.at(expected[1], slots[placed.cells], monomials[:, :4, :4] * y[:, None, None])

    ends = np.array([points.min(axis=0), points.max(axis=0)])
    binned = lattice.bin(list(points.T), ends, np.empty(n, np.uint32))
    rows = Weighted(w if weighted else None, y + 5, np.zeros(1), 5.0)
    runs = sort_by_cell(lattice, binned, list(points.T), rows, np.empty(4 * n))
    assert add_runs(*runs, slots, squares, targets) == pytest.approx(w @ y**2)
    assert_allclose(squares, expected[0], atol=1e-12)
    assert_allclose(targets, expected[1], atol=1e-12)
