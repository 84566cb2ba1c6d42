import sys
from pathlib import Path

from mpi4py import MPI
import meshio
import numpy as np
import pytest
from dolfinx import fem, mesh
from problems import mixed, numbers

from fx_l2rom.fem_io.paraview import write_solution
from fx_l2rom.reduced.solution import Solution
from support import mpirun


def solution(degree, control, shape=(), cells=3):
    """State x^degree, control y and adjoint -x^degree, in every component."""
    square = mesh.create_unit_square(MPI.COMM_WORLD, cells, cells)

    def field(element, formula):
        function = fem.Function(fem.functionspace(square, (*element, shape)), name="mine")
        function.interpolate(lambda x: np.tile(formula(x), (*shape, 1)))
        return function

    state = field(("Lagrange", degree), lambda x: x[0] ** degree)
    adjoint = field(("Lagrange", degree), lambda x: -(x[0] ** degree))
    return Solution(state, field(control, lambda x: x[1]), adjoint, 0.0)


CASES = [(1, ("DG", 0), ()), (2, ("DG", 0), (2,)), (2, ("Lagrange", 1), ())]


@pytest.mark.parametrize(("degree", "control", "shape"), CASES)
def test_xdmf_holds_the_exact_values(tmp_path, degree, control, shape, cells=3):
    best = solution(degree, control, shape, cells)
    write_solution(tmp_path / "new" / "best.xdmf", best)
    assert best.state.name == "mine"
    MPI.COMM_WORLD.barrier()
    file = meshio.xdmf.read(tmp_path / "new" / "best.xdmf")
    x, topology = file.points, file.cells[0].data
    arrays = file.point_data | {name: blocks[0] for name, blocks in file.cell_data.items()}
    values = {name: array[:, 0] for name, array in arrays.items()}
    assert len(x) == (cells * degree + 1) ** 2
    assert np.allclose(values["state"], x[:, 0] ** degree)
    assert np.allclose(values["adjoint"], -(x[:, 0] ** degree))
    assert np.allclose(values["control"], x[:, 1] if control[1] else x[topology, 1].mean(axis=1))


@pytest.mark.parametrize(("degree", "control", "shape"), [*CASES, (1, ("DG", 1), ())])
def test_vtx_lists_each_field_as_point_or_cell_data(tmp_path, degree, control, shape, cells=3):
    write_solution(tmp_path / "best.bp", solution(degree, control, shape, cells))
    MPI.COMM_WORLD.barrier()
    index = (tmp_path / "best.bp" / "md.0").read_bytes()
    points = index.partition(b"<PointData")[2].partition(b"</PointData")[0]
    assert b'"state"' in points
    assert b'"adjoint"' in points
    assert b'"control"' in (points if control[1] else index.partition(b"<CellData")[2])


def test_xdmf_holds_each_field_of_a_mixed_space_and_a_control_of_numbers(tmp_path, cells=3):
    square = mesh.create_unit_square(MPI.COMM_WORLD, cells, cells)
    state, control = map(fem.Function, (mixed(square, ("P", 2, 2), ("P", 1)), numbers(square, 2)))
    state.sub(0).interpolate(lambda x: x[:2] ** 2)
    state.sub(1).interpolate(lambda x: x[0] - x[1])
    control.x.array[:] = np.resize([3.0, 4.0], len(control.x.array))
    write_solution(tmp_path / "mixed.xdmf", Solution(state, control, None, 0.0))
    MPI.COMM_WORLD.barrier()
    file = meshio.xdmf.read(tmp_path / "mixed.xdmf")
    x = file.points[:, :2]
    assert np.allclose(file.point_data["state_0"][:, :2], x**2)
    assert np.allclose(file.point_data["state_1"][:, 0], x[:, 0] - x[:, 1])
    assert np.allclose(file.cell_data["control"][0][:, :2], [3, 4])


def test_what_cannot_be_written_is_refused(tmp_path):
    best = solution(1, ("DG", 1))
    with pytest.raises(ValueError, match="must end in .bp"):
        write_solution(tmp_path / "best.vtk", best)
    with pytest.raises(ValueError, match="write best.bp instead"):
        write_solution(tmp_path / "best.xdmf", best)
    with pytest.raises(TypeError, match="a loaded model gives arrays"):
        write_solution(tmp_path / "best.bp", Solution(*np.ones((3, 4)), 0.0))
    with pytest.raises(OSError, match="test_paraview.py"):
        write_solution(Path(__file__) / "best.bp", best)


def test_on_three_ranks(tmp_path):
    result = mpirun(3, __file__, tmp_path, timeout=120)
    assert result.returncode == 0, result.stderr


if __name__ == "__main__":
    folder = Path(sys.argv[1])
    for cells in 1, 3:
        test_xdmf_holds_the_exact_values(folder, *CASES[1], cells)
        test_vtx_lists_each_field_as_point_or_cell_data(folder, *CASES[1], cells)
        test_xdmf_holds_each_field_of_a_mixed_space_and_a_control_of_numbers(folder, cells)
    test_what_cannot_be_written_is_refused(folder)
