"""Kernels, samples, knots and the lattice, each against its definition."""

import numpy as np
import pytest
from dense import matern as dense_matern
from numpy.testing import assert_allclose, assert_array_equal
from scipy.spatial.distance import cdist

from scalespline._basis.blocks import row_products
from scalespline._basis.lattice.lattice import Lattice
from scalespline._kernels.stationary import Convolution, matern
from scalespline._survey.sampling import Sample, Strata, hash_points
from scalespline._terms.splines.knots import farthest_points


@pytest.mark.parametrize("nu", [0.1, 0.24326, 0.5, 1, 1.5, 2.5, 4.2, 20])
def test_matern_is_its_bessel_form(nu):
    u = np.r_[0, np.geomspace(1e-10, 400, 3000)]
    assert_allclose(matern(u, nu), dense_matern(u, nu, 1), atol=1e-11)


@pytest.mark.parametrize("nu", [1, 1.5, 3])
def test_the_convolution_kernel_convolves_to_the_matern(nu):
    step, line = 0.03, np.arange(-12, 14, 0.03) + 0.011
    noise = np.stack(np.meshgrid(line, line), axis=-1).reshape(-1, 2)
    points = np.column_stack([[0, 0.3, 1, 2.5], np.zeros(4)])
    features = Convolution(range=1.0, nu=nu, cell_area=step**2).cross(points, noise)
    assert_allclose(features @ features[0], dense_matern(points[:, 0], nu, 1), atol=2e-3)


def test_farthest_points_are_greedy():
    points = np.random.default_rng(0).normal(size=(300, 3))
    chosen = farthest_points(points, 20)
    assert chosen[0] == np.linalg.norm(points - points.mean(axis=0), axis=1).argmax()
    for i in range(1, 20):
        assert chosen[i] == cdist(points, points[chosen[:i]]).min(axis=1).argmax()


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize("kind", [Strata, Sample])
def test_samples_merge_to_the_sample_of_the_whole(kind, seed):
    rng = np.random.default_rng(seed)
    points = np.round(rng.normal(size=(1 + seed % 3, 5000)), 3 - seed % 2)

    def sample(part):
        return kind.of(np.ascontiguousarray(part), hash_points(np.ascontiguousarray(part), 0), 100)

    whole, parts = (
        sample(points),
        np.array_split(rng.permutation(points, axis=1), [7, 300, 4000], axis=1),
    )
    merged = (
        sample(parts[0]).merge(sample(parts[1])).merge(sample(parts[2]).merge(sample(parts[3])))
    )
    assert_array_equal(np.sort(merged.hashes), np.sort(whole.hashes))
    assert_array_equal(getattr(merged, "counts", 0), getattr(whole, "counts", 0))


@pytest.mark.parametrize("d", [1, 2, 3])
def test_strata_hold_the_lowest_hash_of_each_cell(d):
    points = np.random.default_rng(d).normal(size=(d, 60_000))
    hashes = hash_points(points, 0)
    strata, order = Strata.of(points, hashes, 300), np.argsort(hashes)
    first = np.unique(np.floor(points[:, order] / 2.0**strata.exponent), axis=1, return_index=True)[
        1
    ]
    assert_array_equal(np.sort(strata.hashes), np.sort(hashes[order[first]]))


def test_a_sample_beside_another_merges_to_the_same():
    points = np.round(np.random.default_rng(0).normal(size=(2, 6000)), 1)
    first, second, whole = (
        (p.copy(), hash_points(p.copy(), 0)) for p in (points[:, :4000], points[:, 4000:], points)
    )
    earlier, expected = Sample.of(*first, 100), Sample.of(*whole, 100)
    merged = earlier.merge(Sample.of(*second, 100, earlier.bar))
    assert_array_equal([merged.hashes, merged.counts], [expected.hashes, expected.counts])


def test_strata_keep_a_lone_outlier():
    points = np.c_[np.random.default_rng(0).random((2, 50_000)), [900, -40]]
    assert Strata.of(points, hash_points(points, 0), 500).points.max() == 900


@pytest.mark.parametrize("d", [1, 2, 3])
def test_the_lattice_reproduces_cubics_and_coarsens_exactly(d):
    rng = np.random.default_rng(d)
    lattice, points = (
        Lattice("f", rng.random(d), 0.1 + rng.random(d) / 10),
        rng.normal(size=(200, d)),
    )

    def cubic(x):
        return (x.sum(axis=1, keepdims=True) - 1) ** 3

    assert_allclose(lattice.interpolate(cubic, points), cubic(points), atol=1e-10)

    def moments(on):
        placed = on.place(points)
        sums = np.zeros((len(placed.keys), 1, 4**d))
        powers = [np.vander(each, 4, increasing=True) for each in placed.within]
        np.add.at(sums[:, 0], placed.cells, row_products(powers, 200))
        return placed.keys, sums

    (keys, coarse), (parents, moved) = (
        moments(lattice.scaled(2)),
        lattice.parent_cells(*moments(lattice)),
    )
    np.subtract.at(coarse, np.searchsorted(keys, parents), moved)
    assert_allclose(coarse, 0, atol=1e-12)
