import json

from mpi4py import MPI
import meshio
import numpy as np
import pytest
import saved_fields
from dolfinx import fem, mesh
from saved_fields import model_of, problem_for, shape
from setups import Setup

import fx_l2rom as fx
from fx_l2rom.cli.main import main
from support import mpirun

MAP = np.array([4.5e5, 6.7e6])


def test_every_space_comes_back_on_any_number_of_ranks(tmp_path):
    saved_fields.check_every_space(tmp_path, 1)
    run = mpirun(2, saved_fields.__file__, tmp_path)
    assert run.returncode == 0, run.stderr
    saved_fields.check_every_space(tmp_path, 2)
    saved_fields.check_the_default(tmp_path)
    for path in tmp_path.glob("*-1.npz"):
        one, two = np.load(path), np.load(str(path).replace("-1.npz", "-2.npz"))
        for name in one:
            np.testing.assert_allclose(two[name], one[name], atol=1e-13, err_msg=name)


def test_a_loaded_model_does_what_the_live_one_did(tmp_path):
    rom = fx.pod(fx.FullModel(Setup(5).problem()), [0.5, 1.0, 2.0], 2)
    rom.save(tmp_path / "model.npz", fields=True)
    problem = Setup(5).problem()
    loaded = fx.load(tmp_path / "model.npz", problem=problem)
    solution = loaded.solve(0.8)
    assert solution.adjoint.function_space == problem.state_space
    np.testing.assert_allclose(solution.state.x.array, rom.solve(0.8).state.x.array, atol=1e-15)
    spreads = [fx.uq.field_statistics(each, samples=64).std.x.array for each in (loaded, rom)]
    np.testing.assert_allclose(*spreads, atol=1e-15)
    fx.write_solution(tmp_path / "solution.xdmf", solution)
    loaded.save(tmp_path / "again.npz")
    assert set(fx.load(tmp_path / "again.npz").fields) == {"state", "control", "adjoint"}
    rom.save(tmp_path / "bare.npz", fields=False)
    with pytest.raises(ValueError, match="bare.npz onto this problem: it has no fields"):
        fx.load(tmp_path / "bare.npz", problem=problem)
    with pytest.raises(TypeError, match="must be a ControlProblem"):
        fx.load(tmp_path / "model.npz", problem=problem.mesh)


def site(cells=(3, 3), diagonal="right", shift=0.0, element=("P", 1)):
    """A space on a plot of 30 m in map coordinates, one of whose nodes is moved by `shift`."""
    kind = mesh.DiagonalType[diagonal]
    plot = mesh.create_rectangle(MPI.COMM_WORLD, [MAP, MAP + 30], cells, diagonal=kind)
    plot.geometry.x[5, 0] += shift
    return fem.functionspace(plot, element)


@pytest.mark.parametrize(
    ("change", "cause", "cause_in_format_1"),
    [
        ({"cells": (3, 4)}, "18 triangle cells .* problem's has 24", "16 dofs .* has 20"),
        ({"shift": 1e-3}, "mesh have moved: one is 0.001 from", "space have moved"),
        ({"diagonal": "left"}, "other cells", "other cells"),
        ({"element": ("P", 2)}, "element is P 1, and the problem's is P 2", "has 49 dofs"),
    ],
)
def test_another_problem_is_refused(tmp_path, change, cause, cause_in_format_1):
    function, path = fem.Function(site()), tmp_path / "model.npz"
    function.interpolate(lambda x: x[0] - MAP[0])
    model_of(function).save(path)
    for expected in (cause, cause_in_format_1):
        found = fx.load(path, problem=problem_for(site())).control(1.0)
        np.testing.assert_allclose(2 * found, function.x.array)
        with pytest.raises(ValueError, match=f"for the control, .*{expected}"):
            fx.load(path, problem=problem_for(site(**change)))
        arrays = dict(np.load(path))
        metadata = json.loads(arrays["metadata"].tobytes()) | {"version": 1}
        space = metadata["fields"]["control"]["space"]
        metadata["fields"]["control"]["space"] = {
            k: space[k] for k in ("coordinates", "block_size")
        }
        np.savez(path, **arrays | {"metadata": np.frombuffer(json.dumps(metadata).encode(), "u1")})


@pytest.mark.parametrize("suffix", [".vtu", ".xdmf"])
def test_paraview_gets_each_space_on_its_mesh(tmp_path, suffix):
    (tmp_path / "points.csv").write_text("mu\n1\n")
    files = [str(tmp_path / name) for name in ("model.npz", "points.csv", f"field{suffix}")]
    grids = {}
    for name, function in saved_fields.functions():
        model_of(function).save(files[0])
        assert main(["eval", *files[:2], "--field", "control", "--out", files[2]]) == 0
        grids[name] = meshio.read(files[2])

    def exact(points):
        return shape(points.T).T / 2

    cube, flow, darcy = grids["P3"], grids["Taylor-Hood"], grids["Darcy"]
    assert cube.cells_dict["tetra"].shape == (12, 4) and len(cube.points) == 12
    expected = exact(cube.points)[:, 0] + cube.points[:, 2] / 2
    np.testing.assert_allclose(cube.point_data["control"], expected, atol=1e-14)
    expected = np.pad(exact(flow.points), ((0, 0), (0, 1)))
    np.testing.assert_allclose(flow.point_data["control_0"], expected, atol=1e-14)
    np.testing.assert_allclose(flow.point_data["control_1"], expected[:, 0], atol=1e-14)
    middles = darcy.points[darcy.cells_dict["triangle"]].mean(axis=1)
    np.testing.assert_allclose(darcy.cell_data["control_1"][0], exact(middles)[:, 0])
    assert darcy.point_data["control_0"].shape == (3 * 12, 3)
    assert set(grids["numbers"].cell_data["control_1"][0]) == {-2.0}
    # The shoelace formula gives the area only if the corners go round each cell.
    x, y, _ = grids["warped RT"].points[grids["warped RT"].cells_dict["quad"]].T
    areas = (x * np.roll(y, 1, axis=0) - y * np.roll(x, 1, axis=0)).sum(axis=0) / 2
    assert np.abs(areas).sum() == pytest.approx((1 + 2 * 1.25 + 2) / 4)
