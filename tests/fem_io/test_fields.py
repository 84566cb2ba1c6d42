from mpi4py import MPI
import numpy as np
import pytest
import scipy.ndimage
import ufl
from dolfinx import fem, mesh

import fx_l2rom as fx
from fx_l2rom.distributed.parallel import on_root
from fx_l2rom.fem_io.fields import by_tag, describe, read_field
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


def written(folder, text):
    on_root(MPI.COMM_WORLD, lambda: (folder / "kappa").write_text(text))
    return folder / "kappa"


def test_uneven_entries_cover_their_share_of_the_mesh(tmp_path, capsys):
    space = constants(8, 2)
    path = written(tmp_path, "DIMENS\n2 1 1 /\nDX\n10 30 /\nPERMX\n1 9 /\nPORO\n2*0.2 /")
    x = space.tabulate_dof_coordinates()[:, 0]
    assert np.array_equal(read_field(path, space).x.array, np.where(x < 0.25, 1, 9))
    assert capsys is None or "took 'PERMX'" in capsys.readouterr().err


def test_a_mesh_in_map_coordinates_takes_its_own_part_of_a_map(tmp_path):
    header = "ncols 3\nnrows 2\nxllcorner 500000\nyllcorner 6000000\ncellsize 10\n"
    path = written(tmp_path, header + "-9999 5 6\n1 2 3")
    space = constants(4, 4, ((500010, 6e6), (500030, 6e6 + 20)))
    x, y, _ = (space.tabulate_dof_coordinates() - [5e5, 6e6, 0]).T // 10
    assert np.array_equal(read_field(path, space).x.array, 1 + x + 3 * y)
    with pytest.raises(ValueError, match="kappa: entry .1, 0. is NODATA; fill="):
        read_field(path, constants(3, 2))


def test_scattered_values_go_to_the_nearest_cells(tmp_path):
    space = constants(3, 3, cell=mesh.CellType.triangle)
    points = space.tabulate_dof_coordinates()
    every = np.unique(np.concatenate(MPI.COMM_WORLD.allgather(points)).round(9), axis=0)
    path = written(tmp_path, "x,y,k\n" + "".join(f"{x},{y},{1 + x + 9 * y}\n" for x, y, _ in every))
    assert read_field(path, space).x.array == pytest.approx(1 + points @ [1, 9, 0])
    with pytest.raises(ValueError, match="do not cover the mesh"):
        read_field(path, constants(3, 3, ((0, 0), (5, 1))))


def test_values_by_tag_may_be_numbers_or_parameters():
    space = constants(4, 1)
    domain, x = space.mesh, space.tabulate_dof_coordinates()[:, 0]
    owned = np.arange(domain.topology.index_map(2).size_local, dtype=np.int32)
    tags = mesh.meshtags(
        domain, 2, owned, (4 * mesh.compute_midpoints(domain, 2, owned)[:, 0]).astype("i4")
    )
    assert np.array_equal(
        by_tag(space, tags, {0: 5, 3: 7.5}, 1).x.array, np.select([x < 0.25, x > 0.75], [5, 7.5], 1)
    )
    (k,) = fx.Parameters(k=fx.Uniform(1, 3)).constants(domain)
    total = fem.assemble_scalar(fem.form(by_tag(space, tags, {1: k, 2: 10}, k**2) * ufl.dx))
    assert domain.comm.allreduce(total) == pytest.approx((4 + 2 + 10 + 4) / 4)
    for values, cause in (({0: 1}, r"tags .1, 2, 3. have no value"), ({9: 1}, "9 is not among")):
        with pytest.raises(ValueError, match=cause):
            by_tag(space, tags, values)


def test_on_three_ranks(tmp_path):
    result = mpirun(3, __file__, tmp_path / "missing.txt", timeout=120)
    assert result.returncode == 0, result.stderr


if __name__ == "__main__":
    import sys
    from pathlib import Path

    folder = Path(sys.argv[1]).parent
    test_uneven_entries_cover_their_share_of_the_mesh(folder, None)
    test_a_mesh_in_map_coordinates_takes_its_own_part_of_a_map(folder)
    test_scattered_values_go_to_the_nearest_cells(folder)
    test_values_by_tag_may_be_numbers_or_parameters()
    test_row_zero_lies_at_the_lowest_y_of_the_bounding_box(QUADRILATERAL)
    test_three_dimensions_are_indexed_z_y_x()
    test_a_value_that_is_not_positive_is_named_unless_allowed()
    assert np.all(read_field([[3]], constants(1, 1)).x.array == 3)
    with pytest.raises(FileNotFoundError):
        read_field(sys.argv[1], constants(2, 2))
