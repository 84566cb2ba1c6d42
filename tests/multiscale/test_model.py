from mpi4py import MPI
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from setups import Setup, relative, side

import fx_l2rom as fx
from fx_l2rom.examples.builtin import advection_diffusion, diffusion
from fx_l2rom.examples.channels import channels


def worst(model, points):
    pairs = [(model.solve(point), model.fine.solve(point)) for point in points]
    return max(
        relative(a, b) for x, y in pairs for a, b in ((x.state, y.state), (x.control, y.control))
    )


def rock(shape, seed=0, decades=2):
    return 10 ** np.random.default_rng(seed).uniform(0, decades, shape)


@pytest.mark.parametrize("build", [diffusion, advection_diffusion])
def test_eight_modes_are_within_one_percent(build):
    model, points = fx.MultiscaleModel(build(MPI.COMM_WORLD, 128), coarse=8, modes=8), [0.1, 1, 10]
    assert model.dofs == 81 * 8
    assert model.basis.getSize() == (127**2, 81 * 8)
    assert worst(model, points) < 1e-2
    np.testing.assert_allclose(model.output(points), model.fine.output(points), rtol=1e-2)


@pytest.mark.parametrize("contrast", [1e4, 1e8])
def test_four_rounds_of_enrichment_reach_1e_4(contrast):
    model = fx.MultiscaleModel(diffusion(MPI.COMM_WORLD, 128, channels(contrast)), 8, 4, enrich=4)
    assert model.dofs <= 1000
    assert worst(model, [0.13, 0.9, 7.7]) < 1e-4


@pytest.mark.parametrize("modes", [1, 4])
def test_a_tolerance_is_met_without_a_fine_solve(modes, monkeypatch):
    problem = diffusion(MPI.COMM_WORLD, 32, rock((32, 32), decades=5) / 100)
    with monkeypatch.context() as patch:
        patch.delattr("fx_l2rom.models.full.FineSpace")
        model = fx.MultiscaleModel(problem, 4, modes, tolerance=1e-2)
    assert worst(model, [0.1, 0.5, 6]) < model.estimated_error <= 1e-2


@pytest.mark.filterwarnings("ignore:the tolerance")
@pytest.mark.parametrize("case", ["offset", "small beta"])
def test_the_estimate_is_above_the_error_in_the_energy_norm(case):
    s = Setup(32)
    changes = {
        "offset": {"target": 300 + s.x[0] * s.x[1], "bcs": [fx.dirichlet(s.V, 300.0)]},
        "small beta": {"beta": 1e-9, "observation": s.tagged("dx", lambda x: x[0] < 0.51)(1)},
    }
    model = fx.MultiscaleModel(s.problem(**changes[case]), 4, 3, tolerance=1e-2)
    assert (
        relative(ufl.grad(model.solve(0.9).state), ufl.grad(model.fine.solve(0.9).state))
        < model.estimated_error
    )


def test_a_tolerance_that_is_not_met_is_reported():
    with pytest.warns(UserWarning, match="tolerance 1e-09 was not met"):
        model = fx.MultiscaleModel(Setup(16).problem(), 2, 2, enrich=1, tolerance=1e-9)
    assert model.estimated_error > 1e-9


@pytest.mark.parametrize("snapshots", ["fine", "harmonic", "oversampled", "force"])
def test_every_snapshot_space_improves_with_more_modes(snapshots):
    problem = diffusion(MPI.COMM_WORLD, 32, rock((16, 16)))
    few, many = (
        worst(fx.MultiscaleModel(problem, 4, modes, snapshots=snapshots), [1.0])
        for modes in (2, 12)
    )
    assert many < min(few / 3, 0.03)


def test_the_basis_holds_where_the_parameters_switch_channels_on(monkeypatch):
    s = Setup(32, across=fx.LogUniform(1e-4, 1), along=fx.LogUniform(1e-4, 1))
    stripes = np.zeros((32, 32))
    stripes[3:30:5, 2:30] = 1e4
    first, second = (fx.read_field(a, s.Q, positive=False) for a in (stripes, stripes.T))
    state = (1 + s.constants[0] * first + s.constants[1] * second) * s.laplace * ufl.dx
    problem, corners = s.problem(state=state, target=s.bump), s.parameters.grid(2)
    error = worst(fx.MultiscaleModel(problem, 4, 6), corners)
    assert worst(fx.MultiscaleModel(problem, 4, 6, enrich=3), corners) < 5e-3
    monkeypatch.setattr("fx_l2rom.multiscale.references._MAX_REFERENCES", 1)
    assert worst(fx.MultiscaleModel(problem, 4, 6), corners) > 5 * error


def perforated(cell):
    """An L-shaped domain with a hole, whose cells do not line up with any coarse grid."""
    whole = mesh.create_unit_square(MPI.COMM_WORLD, 31, 29, mesh.CellType[cell])
    outside = lambda x: ((x[0] < 0.55) | (x[1] < 0.55)) & (np.hypot(x[0] - 0.3, x[1] - 0.3) > 0.1)  # noqa: E731
    part = mesh.create_submesh(whole, 2, mesh.locate_entities(whole, 2, outside))[0]
    x = part.geometry.x
    x[:, :2] += 0.008 * np.sin(40 * x[:, 1::-1])
    return part


@pytest.mark.parametrize(
    "setup",
    [
        lambda: Setup(domain=perforated("triangle")),
        lambda: Setup(domain=perforated("quadrilateral")),
        lambda: Setup(14, "triangle", 2, ("Lagrange", 1)),
        lambda: Setup(10, "tetrahedron", 1, ("Lagrange", 1)),
        lambda: Setup(12, "hexahedron"),
    ],
)
def test_any_cell_and_domain_with_parametric_dirichlet_data(setup):
    s = setup()
    kappa = s.field(rock((5,) * len(s.x)))
    problem = s.problem(
        state=(kappa + s.mu) * s.laplace * ufl.dx, bcs=[fx.dirichlet(s.V, 1 + s.mu * s.x[0])]
    )
    plain, enriched = (
        worst(fx.MultiscaleModel(problem, 3, 4, enrich=rounds), [1.3]) for rounds in (0, 3)
    )
    assert plain < 0.1
    assert enriched < min(plain / 20, 1e-3)


def test_elasticity_with_a_control_on_the_boundary():
    s = Setup(24, "triangle", shape=(2,))
    strain, ds = ufl.sym(ufl.grad(s.u)), s.tagged("ds", side(0, 1))
    stress = s.field(rock((6, 6))) * (2 * strain + s.mu * ufl.tr(strain) * ufl.Identity(2))
    problem = s.problem(
        state=ufl.inner(stress, ufl.sym(ufl.grad(s.v))) * ufl.dx,
        control=ufl.inner(s.f, s.v) * ds(1),
        target=ufl.as_vector([0, s.x[0] ** 2]),
        bcs=[fx.dirichlet(s.V, 0.0, side(0, 0))],
        outputs={"pull": ufl.TrialFunction(s.Q)[1] * ds(1)},
    )
    model = fx.MultiscaleModel(problem, 4, 6, enrich=3)
    assert worst(model, [0.8]) < 1e-3
    np.testing.assert_allclose(model.output(0.8), model.fine.output(0.8), rtol=1e-4)


def test_a_pure_neumann_problem():
    s = Setup(16)
    assert worst(fx.MultiscaleModel(s.problem(bcs=[]), 2, 4, enrich=3), [1.0]) < 1e-3


@pytest.mark.parametrize(("n", "coarse"), [(8, 4), (6, 6), (5, 1), (2, 2)])
def test_more_modes_than_dofs_give_the_fine_model(n, coarse):
    model = fx.MultiscaleModel(Setup(n).problem(), coarse, modes=100, enrich=1)
    assert model.dofs == (n - 1) ** 2
    assert worst(model, [1.0]) < 1e-7


@pytest.mark.parametrize(
    ("n", "cell", "modes"), [(16, "triangle", 8), (16, "quadrilateral", 8), (24, "triangle", 4)]
)
def test_functions_that_repeat_each_other_do_no_harm(n, cell, modes):
    model = fx.MultiscaleModel(Setup(n, cell).problem(), 8, modes, enrich=4)
    assert worst(model, [1.0]) < 1e-6


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"coarse": 9}, "finer than the mesh"),
        ({"coarse": (20, 1)}, "finer than some of the mesh's cells"),
        ({"coarse": 0}, "coarse must be a positive integer"),
        ({"coarse": (2, 2, 2)}, "or 2 of them"),
        ({"modes": 0}, "modes must be an integer of at least 1"),
        ({"snapshots": "random"}, "snapshots must be one of"),
    ],
)
def test_bad_settings_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        fx.MultiscaleModel(Setup(8).problem(), **options)


def test_unsupported_operators_are_refused():
    s = Setup(4)
    with pytest.raises(ValueError, match="needs a positive diffusion"):
        fx.MultiscaleModel(s.problem(state=s.u * s.v * ufl.dx), 2)
    broken = fem.functionspace(s.mesh, ("DG", 1))
    u, v = ufl.TrialFunction(broken), ufl.TestFunction(broken)
    with pytest.raises(ValueError, match="discontinuous state is not supported"):
        fx.MultiscaleModel(s.problem(state=u * v * ufl.dx, control=s.f * v * ufl.dx, bcs=[]), 2)


def test_nearly_repeated_functions_are_kept_where_a_high_contrast_needs_them():
    model = fx.MultiscaleModel(
        diffusion(MPI.COMM_WORLD, 32, channels(1e8)[1::2, ::2]), 8, 8, enrich=4
    )
    assert worst(model, [0.2, 7.0]) < 1e-5
