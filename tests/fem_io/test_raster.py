"""Pixels against closed forms. Run as a script, the same checks cover several ranks."""

from mpi4py import MPI
import numpy as np
import pytest
from dolfinx import fem, mesh

from fx_l2rom.fem_io.raster import rasters
from support import mpirun

COMM = MPI.COMM_WORLD


def function(domain, element, formula):
    result = fem.Function(fem.functionspace(domain, element))
    result.interpolate(formula)
    return result


def centres(raster):
    """The pixels' coordinates (3, rows, columns), up to their slight offset."""
    shares = np.full((*raster.shape, 3), 0.5)
    shares[..., raster.axes[0]] = (np.arange(raster.shape[1]) + 0.5) / raster.shape[1]
    shares[..., raster.axes[1]] = (np.arange(raster.shape[0])[:, None] + 0.5) / raster.shape[0]
    return np.moveaxis(raster.box[0] + shares * (raster.box[1] - raster.box[0]), 2, 0)


@pytest.mark.parametrize("cell", ["triangle", "quadrilateral", "tetrahedron", "hexahedron"])
def test_a_quadratic_vector_field_is_reproduced(cell, n=2):
    def formula(x):
        return np.array([x[0] ** 2 - x[2], x[0] * x[1]])

    is_flat = cell in ("triangle", "quadrilateral")
    if is_flat:
        domain = mesh.create_rectangle(COMM, [(-1, 0), (1, 1)], (n, n), mesh.CellType[cell])
    else:
        domain = mesh.create_box(COMM, [(-1, 0, 2), (1, 1, 3)], (n, n, n), mesh.CellType[cell])
    field = function(domain, ("Lagrange", 2, (2,)), formula)
    planes = rasters(domain, 20)
    assert [each.axes for each in planes] == ([(0, 1)] if is_flat else [(0, 1), (0, 2), (1, 2)])
    assert planes[0].shape == (10, 20)
    for raster in planes:
        expected = np.moveaxis(formula(centres(raster)), 0, 2)
        np.testing.assert_allclose(raster.sample(field), expected, atol=1e-3)


@pytest.mark.parametrize("size", [1e-7, 1.0, 1e5])
def test_holes_stay_empty_and_cells_keep_their_values_at_any_scale(size):
    def is_solid(x):
        return np.maximum(abs(x[0] - 0.5), abs(x[1] - 0.5)) > 0.25 - 1e-9

    square = mesh.create_unit_square(COMM, 4, 4, mesh.CellType.quadrilateral)
    frame = mesh.create_submesh(square, 2, mesh.locate_entities(square, 2, is_solid))[0]
    field = function(frame, ("DG", 0), lambda x: np.floor(4 * x[0]) + 10 * np.floor(4 * x[1]))
    frame.geometry.x[:] *= size
    before = frame.geometry.x.copy()
    (raster,) = rasters(frame, 8)
    np.testing.assert_array_equal(frame.geometry.x, before)
    expected = np.arange(4.0) + 10 * np.arange(4)[:, None]
    expected[1:3, 1:3] = np.nan
    np.testing.assert_array_equal(raster.sample(field)[..., 0], np.kron(expected, np.ones((2, 2))))


def test_a_face_shows_in_the_projection_across_it():
    cube = mesh.create_unit_cube(COMM, 2, 2, 2)
    field = function(cube, ("Lagrange", 1), lambda x: x[0] + 10 * x[1] + 100 * x[2])
    owned = field.function_space.dofmap.index_map.size_local
    is_top = field.function_space.tabulate_dof_coordinates()[:owned, 2] > 0.99
    above, beside, _ = (each.project(field, is_top)[..., 0] for each in rasters(cube, 3))
    steps = np.array([0, 0.5, 1])
    np.testing.assert_allclose(above, 100 + steps + 10 * steps[:, None])
    np.testing.assert_allclose(beside, [[np.nan] * 3, [np.nan] * 3, 105 + steps])


def test_an_interval_is_one_row():
    line = mesh.create_unit_interval(COMM, 5)
    (raster,) = rasters(line, 4)
    image = raster.sample(function(line, ("Lagrange", 1), lambda x: 8 * x[0]))
    np.testing.assert_allclose(image[..., 0], [[1, 3, 5, 7]], atol=1e-2)


def test_three_ranks_agree_also_if_some_own_nothing():
    done = mpirun(3, __file__, timeout=120)
    assert done.returncode == 0, done.stderr


if __name__ == "__main__":
    test_a_quadratic_vector_field_is_reproduced("quadrilateral", n=1)
    test_a_quadratic_vector_field_is_reproduced("tetrahedron")
    test_holes_stay_empty_and_cells_keep_their_values_at_any_scale(1.0)
    test_a_face_shows_in_the_projection_across_it()
