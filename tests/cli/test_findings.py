"""The report of real runs: what it is given, and that every kind of problem gets one."""

import json

from mpi4py import MPI
import numpy as np
import pytest
import ufl
from dolfinx import mesh
from problems import darcy, dirichlet_control, wells
from setups import Setup, side

import fx_l2rom as fx
from fx_l2rom.cli.main import main
from fx_l2rom.optimality.assembly import assemble
from fx_l2rom.report import document
from fx_l2rom.workflow.pictures import coefficient_at_centre
from support import mpirun

SMALL = ["--rank", "2", "--samples", "16"]
FIGURES = {"overview", "errors", "convergence", "fields", "distributions"}


def scaled_sine(comm, n=8):
    """With −Δu = f and û = μ s, the optimum is u = μ s / (1 + 8βπ⁴) and f = 2π² u."""
    s = Setup(n, degree=2, control=("Lagrange", 2), comm=comm)
    return s.problem(state=s.laplace * ufl.dx)


def one_cell(comm):
    return scaled_sine(comm, 1)


def zero_data(comm):
    return Setup(4, comm=comm).problem(target=0)


def indefinite(comm):
    s = Setup(6, comm=comm)
    return s.problem(state=(s.laplace - (25 + s.mu) * s.u * s.v) * ufl.dx)


def boundary_control(comm):
    square = mesh.create_unit_square(comm, 8, 8)
    # By midpoints: locate_entities would also keep two triangles with all corners on the rim.
    cells = np.arange(square.topology.index_map(2).size_local, dtype=np.int32)
    solid = cells[abs(mesh.compute_midpoints(square, 2, cells)[:, :2] - 0.5).max(axis=1) > 0.25]
    frame = mesh.create_submesh(square, 2, solid)[0]
    s = Setup(control=("Lagrange", 1), domain=frame, a=fx.Uniform(1, 2), b=fx.LogUniform(0.01, 1))
    ds = s.tagged("ds", side(0, 0.0))
    return s.problem(
        state=(s.constants[1] * s.laplace + s.u * s.v) * ufl.dx,
        control=s.f * s.v * ds(1),
        bcs=[],
        outputs={"_mean $<b>": s.v * ufl.dx, "edge": s.v * ds(1)},
    )


def elastic_cube(comm):
    s = Setup(3, "tetrahedron", shape=(3,), comm=comm)
    strain, other = ufl.sym(ufl.grad(s.u)), ufl.sym(ufl.grad(s.v))
    energy = 2 * (1 + s.x[2]) * ufl.inner(strain, other) + s.mu * ufl.div(s.u) * ufl.div(s.v)
    return s.problem(state=energy * ufl.dx, target=s.x)


def rock(comm):
    return darcy(4)


def rates(comm):
    return wells(8)


def deterministic(comm):
    return dirichlet_control(4)


def problem_file(folder, name):
    path = folder / f"{name}.py"
    path.write_text(f"import runpy\nproblem = runpy.run_path({__file__!r})[{name!r}]\n")
    return str(path)


def figures(folder):
    names = json.loads((folder / "report.json").read_text())["figures"]
    assert {folder / name for name in names} == set((folder / "figures").iterdir())
    assert (folder / "report.html").read_text().count("<img") == len(names)
    return {(folder / name).stem for name in names}


@pytest.fixture
def run(tmp_path, monkeypatch):
    """Run the command, and return what its report was made from."""
    given, write = [], document.write_document
    monkeypatch.setattr(document, "write_document", lambda *a: given.append(a[0]) or write(*a))

    def run(problem, *options):
        problem = problem if isinstance(problem, str) else problem_file(tmp_path, problem.__name__)
        assert main(["run", problem, *SMALL, *options, "--out", str(tmp_path)]) == 0
        return given[0]

    return run


def cell_values(problem):
    coefficient = coefficient_at_centre(assemble(problem))
    return coefficient.function_space.tabulate_dof_coordinates().T, coefficient.x.array


def test_the_coefficient_is_the_mean_diffusion_of_each_cell():
    s = Setup(4, "triangle")
    dx = s.tagged("dx", lambda x: x[0] < 0.51)
    tensor = ufl.as_matrix([[1, 7], [7, 3 + s.x[1]]])
    leading = ufl.dot(tensor * ufl.grad(s.u), ufl.grad(s.v)) * dx + s.mu**2 * s.laplace * dx(1)
    lower = (s.u.dx(0) + 5 * s.u) * s.v * dx + s.u * s.v * ufl.ds
    x, values = cell_values(s.problem(state=leading + lower))
    np.testing.assert_allclose(values, 2 + x[1] / 2 + 1.25**2 * (x[0] < 0.5))


def test_the_coefficient_of_elasticity_is_the_p_wave_modulus():
    x, values = cell_values(elastic_cube(MPI.COMM_WORLD))
    np.testing.assert_allclose(values, 1.25 + 2 * (1 + x[2]))


def test_the_fields_match_the_closed_form(run, tmp_path):
    findings = run(scaled_sine, "--coarse", "0")
    sine = np.sin(np.pi * (np.arange(256) + 0.5) / 256)
    unit = np.outer(sine, sine) / (1 + 8e-3 * np.pi**4)
    for name, factor in (("state", 1), ("control", 2 * np.pi**2)):
        for picture, moment in zip(findings.fields[name], (1.25, 1.5 / 12**0.5), strict=True):
            np.testing.assert_allclose(picture.images[0] / factor, moment * unit, atol=2e-3)
    assert figures(tmp_path) == FIGURES


def test_the_plotted_errors_average_to_the_reported_ones(run, tmp_path):
    findings = run("diffusion", "--fine", "16", "--coarse", "2", "--modes", "3", "--correct")
    reported = json.loads((tmp_path / "report.json").read_text())["errors"]
    worst = ("control", "state", "cost")
    means = {key: e.max() if key in worst else e.mean() for key, e in findings.errors.items()}
    assert means == pytest.approx(reported, rel=1e-12, abs=0)
    assert findings.uncorrected is not None


def test_a_boundary_control_shows_on_its_side_of_a_domain_with_a_hole(run, tmp_path):
    findings = run(boundary_control, "--coarse", "0")
    _, columns = np.nonzero(np.isfinite(findings.fields["control"][0].images[0]))
    assert columns.tolist() == [0] * 9
    hole = np.zeros((256, 256), dtype=bool)
    hole[64:192, 64:192] = True
    np.testing.assert_array_equal(np.isnan(findings.fields["state"][0].images[0]), hole)
    assert figures(tmp_path) == FIGURES | {"sensitivity"}


def test_a_solid_gets_three_slices(run, tmp_path):
    findings = run(elastic_cube, "--coarse", "0")
    assert [plane.level for plane in findings.planes] == [0.5] * 3
    assert figures(tmp_path) == FIGURES | {"coefficient"}


def test_zero_data_give_zero_fields(run, tmp_path):
    findings = run(zero_data, "--coarse", "2", "--modes", "1")
    assert not any(each.images[0].any() for pair in findings.fields.values() for each in pair)
    assert figures(tmp_path) == FIGURES


def test_the_page_says_when_there_are_no_bounds(run, tmp_path):
    run(indefinite, "--coarse", "0")
    assert "has error estimates" in (tmp_path / "report.html").read_text()


def test_a_mixed_state_is_drawn_field_by_field(run):
    findings = run(rock)
    assert list(findings.fields) == ["state, field 0", "state, field 1", "control"]
    # Darcy flow has 1 / κ in front of the flux, and κ's median is 1.
    np.testing.assert_allclose(findings.coefficient.images[0], 1.0)


def test_a_control_of_numbers_is_a_table(run, tmp_path):
    findings = run(rates)
    controls = findings.model.control(findings.model.parameters.sobol(1024))
    np.testing.assert_allclose(
        list(findings.numbers.values()), [controls.mean(0), controls.std(0)], rtol=1e-2
    )
    assert "f[2]" in (tmp_path / "report.html").read_text()


@pytest.mark.filterwarnings("ignore:greedy stopped")
def test_a_problem_without_parameters_has_no_statistics(run, tmp_path):
    findings = run(deterministic)
    assert findings.summary["errors"]["control"] < 1e-9
    assert figures(tmp_path) == {"overview", "fields"}


def test_a_rank_that_owns_nothing_takes_part(tmp_path):
    # One cell leaves one of two ranks empty. Ranks beyond the cores would spin while one draws.
    arguments = [problem_file(tmp_path, "one_cell"), *SMALL, "--coarse", 0, "--out", tmp_path]
    done = mpirun(2, "-m", "fx_l2rom", "run", *arguments)
    assert done.returncode == 0, done.stderr
    assert figures(tmp_path) == FIGURES
