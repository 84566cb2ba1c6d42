from mpi4py import MPI
import numpy as np
import pytest
import scipy.ndimage
from dolfinx import fem, mesh

from fx_l2rom.fem_io.fields import describe, read_field
from support import mpirun

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
QUADRILATERAL = mesh.CellType.quadrilateral


def constants(nx, ny, corners=((0, 0), (1, 1)), cell=QUADRILATERAL):
    domain = mesh.create_rectangle(MPI.COMM_WORLD, np.array(corners, float), (nx, ny), cell)
    return fem.functionspace(domain, ("DG", 0))


def numbered(*shape):
    return np.arange(1.0, np.prod(shape) + 1).reshape(shape)


@pytest.mark.parametrize("cell", [QUADRILATERAL, mesh.CellType.triangle])
def test_row_zero_lies_at_the_lowest_y_of_the_bounding_box(cell):
    space = constants(6, 4, ((-1, 5), (2, 7)), cell)
    x, y, _ = np.floor(space.tabulate_dof_coordinates().T)
    assert np.array_equal(read_field(numbered(2, 3), space).x.array, 1 + (x + 1) + 3 * (y - 5))


def test_three_dimensions_are_indexed_z_y_x():
    box = mesh.create_box(MPI.COMM_WORLD, [[0, 0, 0], [4, 3, 2]], (4, 3, 2))
    space = fem.functionspace(box, ("DG", 0))
    x, y, z = np.floor(space.tabulate_dof_coordinates().T)
    assert np.array_equal(read_field(numbered(2, 3, 4), space).x.array, 1 + x + 4 * y + 12 * z)


@pytest.mark.parametrize(("low", "size"), [(0, 1), (0.1, 0.7), (6e6, 0.3), (0, 1e-9)])
def test_a_midpoint_on_a_border_takes_the_upper_entry(low, size):
    space = constants(15, 7, ((low, low), (low + size, low + size)))
    with pytest.warns(UserWarning, match="too coarse.*7 x 15 cells lie over 14 x 30 entries"):
        field = read_field(numbered(14, 30), space)
    assert np.array_equal(np.sort(field.x.array), numbered(14, 30)[1::2, 1::2].ravel())


def test_a_file_with_shape_key_and_layer(tmp_path):
    np.savez(tmp_path / "k.npz", k=numbered(12), other=numbered(3))
    field = read_field(tmp_path / "k.npz", constants(3, 2), shape=(2, 2, 3), key="k", layer=1)
    assert sorted(field.x.array) == [7, 8, 9, 10, 11, 12]


def test_an_axis_of_length_one_is_dropped_for_a_flat_mesh():
    field = read_field(numbered(2, 1, 3), constants(3, 2))
    assert np.array_equal(field.x.array, read_field(numbered(2, 3), field.function_space).x.array)
    with pytest.raises(ValueError, match="mesh is 2D but the array has shape.*--layer"):
        read_field(numbered(2, 2, 3), field.function_space)


def test_a_value_that_is_not_positive_is_named_unless_allowed():
    array, space = np.array([[1, 1], [-2, 0]]), constants(2, 2)
    with pytest.raises(ValueError, match=r"entry \[1, 0\] \(the first of 2\) is -2"):
        read_field(array, space)
    assert read_field(array, space, positive=False).x.array.min() == -2


@pytest.mark.parametrize("element", [("Lagrange", 1), ("DG", 1), ("DG", 0, (2,))])
def test_another_space_is_refused(element):
    with pytest.raises(ValueError, match=f'scalar \\("DG", 0\\) space, not .* degree {element[1]}'):
        read_field(numbered(2, 2), fem.functionspace(constants(2, 2).mesh, element))


def test_only_a_wrong_shape_looks_implausible():
    space, random = constants(110, 110), np.random.default_rng(0)
    rock = np.exp(scipy.ndimage.gaussian_filter(random.normal(size=(110, 30)), 2))
    layers = np.repeat(random.uniform(1, 9, (20, 1)), 100, axis=1)
    for plausible in rock, rock.T, layers, layers.T, 1 + np.indices((20, 40)).sum(axis=0) % 2:
        read_field(plausible, space)
    with pytest.warns(UserWarning, match="implausible.*smoother in 110 rows of 30"):
        read_field(rock.ravel(), space, shape=(30, 110))
    with pytest.warns(UserWarning, match="implausible.*wrapped"):
        read_field(numbered(110, 2), space)


def test_describe():
    assert describe(np.array([[0.5, 2e4, 1]])) == "shape 1 x 3, range 0.5 to 20000, contrast 4e+04"


def test_on_three_ranks(tmp_path):
    result = mpirun(3, __file__, tmp_path / "missing.txt", timeout=120)
    assert result.returncode == 0, result.stderr


if __name__ == "__main__":
    import sys

    test_row_zero_lies_at_the_lowest_y_of_the_bounding_box(QUADRILATERAL)
    test_three_dimensions_are_indexed_z_y_x()
    test_a_value_that_is_not_positive_is_named_unless_allowed()
    assert np.all(read_field([[3]], constants(1, 1)).x.array == 3)
    with pytest.raises(FileNotFoundError):
        read_field(sys.argv[1], constants(2, 2))
