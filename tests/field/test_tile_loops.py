"""The compiled loops of the tiles, against plain matrices."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from scalespline._multigrid.bands import SLOTS, add_rows, as_band, as_sparse
from scalespline._multigrid.windows import window_inverses
from scalespline._terms.field.mesh import Mesh

MESH = Mesh.of_nodes((12, 8))
PLACES = np.arange(MESH.size).reshape(MESH.shape)


def rows(n):
    generator = np.random.default_rng(0)
    return generator.random((n, 2)) * [10, 6], generator.random(n), generator.random((n, 2))


def test_rows_in_any_order_give_their_sums():
    (points, weights, columns), band = rows(300), np.zeros((12, SLOTS + 2, 8))
    add_rows(*points.T.copy(), weights, columns, band)
    splines = MESH.columns(points).toarray()
    assert_allclose(as_sparse(band, PLACES, MESH.size).toarray(), splines.T * weights @ splines)
    assert_allclose(band[:, SLOTS + 1].ravel(), splines.T * weights @ columns[:, 1])


def test_totals_are_the_transpose_of_the_columns():
    points, _, values = rows(300)
    points = 1.5 * points - 2  # Some lie beyond the mesh, where it fades.
    assert_allclose(MESH.totals(points, values), MESH.columns(points).T @ values)


def test_values_are_the_columns_times_the_coefficients_in_and_beyond_a_ragged_mesh():
    generator = np.random.default_rng(0)
    mesh = MESH.with_nodes(np.flatnonzero(generator.random(MESH.size) < 0.9))
    u, v = np.sort(generator.uniform(-5, 15, 3000)), generator.uniform(-5, 12, 3000)
    coefficients = generator.random(mesh.size)
    assert_allclose(mesh.values_in_cells(u, v, coefficients), mesh.splines(u, v) @ coefficients)


@pytest.mark.parametrize("weight", [1, 1e8], ids=["single precision", "double precision"])
def test_a_window_has_the_dense_inverse(weight):
    splines = MESH.columns(rows(40)[0])
    matrix = weight * (splines.T @ splines).toarray() + 0.1 * np.eye(MESH.size)
    band = as_band(matrix, PLACES)
    found = window_inverses(band, np.ones((1, 1), bool), (12, 8), (12, 8), 0)
    inverse = np.linalg.inv(matrix) * (as_sparse(1 + 0 * band, PLACES, MESH.size).toarray() > 0)
    assert_allclose(as_sparse(found, PLACES, MESH.size).toarray(), inverse, atol=1e-4)
    assert np.log(found[:, SLOTS]).sum() == pytest.approx(np.linalg.slogdet(matrix)[1], abs=1e-3)


def test_a_surface_has_the_values_of_its_columns_beyond_every_edge():
    generator = np.random.default_rng(0)
    mesh = MESH.with_nodes(np.flatnonzero(generator.random(MESH.size) < 0.95))
    points = np.mgrid[-4:13:0.4, -4:9:0.4].reshape(2, -1).T
    coefficients = generator.normal(size=mesh.size)
    expected = mesh.columns(points) @ coefficients
    assert_allclose(mesh.values(points, coefficients), expected, atol=1e-12)
