import signal

from mpi4py import MPI
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from petsc4py import PETSc
from setups import Setup, integral, l2, relative, side

import fx_l2rom as fx
from fx_l2rom.distributed.algebra import Shell
from fx_l2rom.distributed.inverse import OutOfMemoryError
from fx_l2rom.examples.builtin import advection_diffusion, diffusion
from fx_l2rom.examples.channels import channels

BETA = 1e-3

# y, cost, ‖u‖ and ‖f‖ on 64 × 64 cells, from scikit-fem
REFERENCE = {
    diffusion: {
        0.1: (0.000387387484262, 0.000390093105941, 0.0115345945452, 0.356609459311),
        1.0: (0.000350927404111, 0.000703221105201, 0.00855243417358, 0.372681683087),
        10.0: (0.000281814435658, 0.00772757350779, 0.00238796579967, 0.371558915246),
    },
    advection_diffusion: {
        0.1: (0.000366063580962, 0.000400755057592, 0.0109080629743, 0.351480968981),
        1.0: (0.000150259019521, 0.000803555297496, 0.00366730075685, 0.261543423431),
        10.0: (3.13866000668e-05, 0.00785278742559, 0.000272925434984, 0.125124161883),
    },
}


@pytest.mark.parametrize("build", REFERENCE)
def test_the_built_in_problems_match_an_independent_code(build):
    model = fx.FullModel(build(MPI.COMM_WORLD, 64))
    for mu, expected in REFERENCE[build].items():
        best = model.solve(mu)
        found = (model.output(mu)[0], best.cost, l2(best.state), l2(best.control))
        np.testing.assert_allclose(found, expected, rtol=1e-8)
        assert 0 < model.iterations < 15


def manufactured(s, wind):
    """Pose a problem whose optimum is u = μ s, λ = 2β s, f = s, and return it with that u and f."""
    drift = ufl.dot(ufl.as_vector([wind] * len(s.x)), ufl.grad(s.bump)) if wind else 0
    curvature = len(s.x) * np.pi**2 * s.bump
    state = s.laplace + (wind * sum(ufl.grad(s.u)) * s.v if wind else 0)
    problem = s.problem(
        state=state * ufl.dx,
        source=(s.mu * (curvature + drift) - s.bump) * s.v * ufl.dx(degree=6),
        target=s.mu * s.bump + 2 * BETA * (curvature - drift),
        observation=ufl.dx(degree=6),
    )
    return problem, 1.5 * s.bump, s.bump


@pytest.mark.parametrize(
    ("cell", "degree", "control", "wind", "n", "rates"),
    [
        ("quadrilateral", 1, ("DG", 0), 0, 16, (2, 1)),
        ("quadrilateral", 1, ("DG", 0), 3, 16, (2, 1)),
        ("triangle", 1, ("Lagrange", 1), 3, 16, (2, 2)),
        ("triangle", 2, ("Lagrange", 2), 0, 8, (3, 3)),
        ("tetrahedron", 1, ("Lagrange", 1), 0, 8, (2, 2)),
        ("hexahedron", 1, ("Lagrange", 1), 0, 6, (2, 2)),
    ],
)
def test_convergence_rates(cell, degree, control, wind, n, rates):
    errors = []
    for cells in (n, 2 * n):
        problem, state, optimal = manufactured(Setup(cells, cell, degree, control), wind)
        best = fx.FullModel(problem).solve(1.5)
        errors.append(
            [l2(best.state - state, ufl.dx(degree=6)), l2(best.control - optimal, ufl.dx(degree=6))]
        )
    assert (np.log2(np.divide(*errors)) > np.subtract(rates, 0.15)).all()


def test_nonzero_dirichlet_data_and_a_parametric_beta():
    s = Setup(16, "triangle", 2, ("Lagrange", 2), mu=fx.Uniform(0, 2), beta=fx.LogUniform(1e-4, 1))
    problem = s.problem(
        state=s.laplace * ufl.dx,
        target=1 + s.mu * s.bump,
        beta=s.constants[1],
        bcs=[fx.dirichlet(s.V, 1.0)],
    )
    model, factor = fx.FullModel(problem), 1 / (1 + 8 * 2e-3 * np.pi**4)
    best = model.solve([1.5, 2e-3])
    assert l2(best.state - (1 + 1.5 * factor * s.bump)) < 1e-4
    assert best.cost == pytest.approx(1.5**2 * (1 - factor) / 8, rel=1e-4)
    y = 1 + 1.5 * (1 + factor) * 4 / np.pi**2 + 1.5**2 * factor / 4
    assert model.output([1.5, 2e-3]) == pytest.approx([y], rel=1e-4)


def test_boundary_control_with_boundary_observation():
    # −u″ = 0, u(0) = μ, u′(1) + u(1) = f + 1, so u(1) = (f + 1 + μ) / 2 is steered towards 3.
    s = Setup(6, "triangle", control=("Lagrange", 1))
    ds = s.tagged("ds", side(0, 1), side(0, 0))
    outputs = {"flux": ufl.TrialFunction(s.Q) * ds(1), "mean": s.v * ufl.dx}
    problem = s.problem(
        state=s.laplace * ufl.dx + s.u * s.v * ufl.ds(1, subdomain_data=ds.subdomain_data()),
        control=s.f * s.v * ds(1),
        source=s.v * ds(1),
        target=3.0,
        beta=0.25,
        observation=ds(1),
        bcs=[fx.dirichlet(s.V, s.mu, ds(2))],
        outputs=outputs,
    )
    model, mu = fx.FullModel(problem), 2.0
    control = (5 - mu) / 3
    end = (control + 1 + mu) / 2
    best = model.solve(mu)
    # The mesh's diagonals leave the discrete optimum one-dimensional only as far as it is linear.
    assert l2(best.state - (mu + (end - mu) * s.x[0])) < 1e-10
    on_side = side(0, 1)(s.Q.tabulate_dof_coordinates().T)
    np.testing.assert_allclose(best.control.x.array[on_side], control)
    assert not best.control.x.array[~on_side].any()
    assert best.cost == pytest.approx((end - 3) ** 2 / 2 + 0.25 * control**2)
    assert model.names == ("flux", "mean")
    np.testing.assert_allclose(model.output(mu), [control, (mu + end) / 2])


def dense_optimum(s, problem, point, penalty_measure, fixed, values):
    """Minimise over the control alone, from forms that DOLFINx assembles at `point`."""
    for constant, value in zip(s.constants, point, strict=True):
        constant.value = value

    def matrix(form):
        return fem.assemble_matrix(fem.form(form)).to_dense()

    stiffness, coupling = matrix(problem.state), matrix(problem.control)
    mass = matrix(ufl.inner(s.u, s.v) * problem.observation)
    penalty = matrix(ufl.inner(s.f, ufl.TestFunction(s.Q)) * penalty_measure)
    target = fem.assemble_vector(
        fem.form(ufl.inner(problem.target, s.v) * problem.observation)
    ).array
    source = fem.assemble_vector(fem.form(problem.source)).array
    stiffness[fixed], coupling[fixed], source[fixed] = np.eye(len(mass))[fixed], 0, values
    response, free = np.linalg.solve(stiffness, coupling), np.linalg.solve(stiffness, source)
    hessian = response.T @ mass @ response + 2 * BETA * penalty
    control = np.linalg.lstsq(hessian, response.T @ (target - mass @ free), rcond=1e-13)[0]
    return free + response @ control, control


@pytest.mark.parametrize("solver", ["factor", "multigrid", "direct"])
def test_subdomains_and_a_function_as_target_match_a_dense_optimum(solver):
    s = Setup(8, "triangle", mu=fx.Uniform(0.5, 2), nu=fx.Uniform(-1, 1))
    nu, dx = (
        s.constants[1],
        s.tagged("dx", lambda x: x[0] < 0.51, lambda x: (x[0] > 0.49) & (x[1] > 0.49)),
    )
    target = fem.Function(s.V)
    target.interpolate(lambda x: 1 + x[0] * x[1])
    dofs = fem.locate_dofs_geometrical(s.V, side(1, 0))
    problem = s.problem(
        state=(s.mu * s.laplace + nu * s.u.dx(0) * s.v) * dx + s.laplace * dx(2),
        control=(2 + nu * s.x[1]) * s.f * s.v * dx(1),
        source=nu * s.v * dx + s.x[0] * s.v * ufl.ds,
        target=target,
        observation=dx(2),
        bcs=[fem.dirichletbc(s.mu, dofs, s.V)],
    )
    best = fx.FullModel(problem, solver=solver).solve([0.7, 0.4])
    state, control = dense_optimum(s, problem, [0.7, 0.4], dx(1), dofs, 0.7)
    np.testing.assert_allclose(best.state.x.array, state, atol=1e-8)
    np.testing.assert_allclose(best.control.x.array, control, atol=1e-8)
    cost = integral((best.state - target) ** 2 / 2 * dx(2) + BETA * best.control**2 * dx(1))
    assert best.cost == pytest.approx(cost, rel=1e-10)


def test_elasticity_with_one_component_prescribed_matches_a_dense_optimum():
    s = Setup(5, "triangle", shape=(2,))
    strain = ufl.sym(ufl.grad(s.u))
    stress = 2 * strain + s.mu * ufl.tr(strain) * ufl.Identity(2)
    problem = s.problem(
        state=ufl.inner(stress, ufl.sym(ufl.grad(s.v))) * ufl.dx,
        source=-s.v[1] * ufl.dx,
        target=ufl.as_vector([s.x[1], s.mu * s.x[0]]),
        bcs=[
            fx.dirichlet(s.V, (0.0, 0.0), side(0, 0)),
            fx.dirichlet(s.V.sub(1), s.mu * s.x[1], side(0, 1)),
        ],
    )
    best = fx.FullModel(problem).solve(0.7)
    points = s.V.tabulate_dof_coordinates().T
    left, right = np.flatnonzero(side(0, 0)(points)), np.flatnonzero(side(0, 1)(points))
    fixed = np.concatenate([2 * left, 2 * left + 1, 2 * right + 1])
    values = np.concatenate([0 * left, 0 * left, 0.7 * points[1, right]])
    state, control = dense_optimum(s, problem, [0.7], ufl.dx, fixed, values)
    np.testing.assert_allclose(best.state.x.array, state, atol=1e-8)
    np.testing.assert_allclose(best.control.x.array, control, atol=1e-8)


def test_a_later_dirichlet_condition_wins():
    s = Setup(4)
    bcs = [fx.dirichlet(s.V, s.mu), fx.dirichlet(s.V, lambda x: 5 + x[1], side(0, 0))]
    state = fx.FullModel(s.problem(bcs=bcs)).solve(2.0).state.x.array
    points = s.V.tabulate_dof_coordinates().T
    np.testing.assert_allclose(state[side(0, 0)(points)], 5 + points[1, side(0, 0)(points)])
    assert (state[side(0, 1)(points)] == 2).all()


def test_the_saddle_system_is_symmetric_and_holds_at_the_optimum():
    model = fx.FullModel(advection_diffusion(MPI.COMM_WORLD, 8, np.ones((2, 2))))
    system, best = model.saddle_system(2.0), model.solve(2.0)
    assert system.matrix.getNestSize() == (3, 3)
    matrix = system.matrix.convert("aij", PETSc.Mat())[:, :]
    np.testing.assert_allclose(matrix, matrix.T, atol=1e-15)
    parts = (
        best.control.x.array[system.control_dofs],
        best.state.x.array[system.state_dofs],
        best.adjoint.x.array[system.state_dofs],
    )
    right = np.concatenate([part.array for part in system.rhs.getNestSubVecs()])
    np.testing.assert_allclose(matrix @ np.concatenate(parts), right, atol=1e-9 * right.max())


def test_shapes_of_queries():
    model = fx.FullModel(Setup(4).problem())
    assert model.output(1.0).shape == (1,)
    assert model.output([1.0, 2.0]).shape == model.output([[1.0], [2.0]]).shape == (2, 1)
    assert model.output(np.empty((0, 1))).shape == (0, 1)
    with pytest.raises(ValueError, match="(?i)nan|finite"):
        model.output([np.nan])
    with pytest.raises(ValueError, match="one point, not 2"):
        model.solve([1.0, 2.0])


def test_a_pure_neumann_problem():
    s, factor = Setup(16, "triangle", 2, ("Lagrange", 2)), 1 / (1 + 2 * BETA * np.pi**4)
    wave = ufl.cos(np.pi * s.x[0])
    best = fx.FullModel(s.problem(state=s.laplace * ufl.dx, target=s.mu + wave, bcs=[])).solve(2.0)
    assert l2(best.state - (2 + factor * wave)) < 1e-4


@pytest.mark.parametrize(
    ("kappa", "length"), [(1e-15, 1.0), (1e12, 1.0), (1e-13, 1e4), (1.0, 1e-6)]
)
def test_units_do_not_matter(kappa, length):
    # With x → ℓx, κ → kκ and β → β ℓ⁴ / k², the state stays as it is and f → k f / ℓ².
    def optimum(k, size):
        box = mesh.create_rectangle(
            MPI.COMM_WORLD, [[0, 0], [size, size]], [8, 8], mesh.CellType.quadrilateral
        )
        s = Setup(domain=box)
        k, size = fem.Constant(box, k), fem.Constant(box, size)
        problem = s.problem(
            state=k * s.mu * s.laplace * ufl.dx, target=s.x[0] / size, beta=BETA * size**4 / k**2
        )
        model = fx.FullModel(problem)
        reduced = fx.greedy(fx.MultiscaleModel(problem, 2, 3, enrich=1), s.parameters.grid(5), 2)
        return model.solve(1.2), reduced.solve(1.2), reduced.error_bound(1.2).state / float(size)

    scaled, unit = optimum(kappa, length), optimum(1.0, 1.0)
    for one, other in zip(scaled[:2], unit[:2], strict=True):
        np.testing.assert_allclose(one.state.x.array, other.state.x.array, atol=1e-8)
        np.testing.assert_allclose(
            one.control.x.array * length**2 / kappa, other.control.x.array, atol=1e-7
        )
    assert scaled[2] == pytest.approx(unit[2], rel=1e-3)


@pytest.mark.parametrize(("beta", "kappa"), [(1e-10, 1.0), (1e-3, 1e-15), (1.0, 1e9)])
def test_both_fields_stay_accurate_when_one_is_tiny(beta, kappa):
    # The nodal values of the bump are an eigenvector of both the stiffness and the mass matrix.
    s = Setup(16, control=("Lagrange", 1))
    target = fem.Function(s.V)
    target.interpolate(lambda x: np.sin(np.pi * x[0]) * np.sin(np.pi * x[1]))
    cosine = np.cos(np.pi / 16)
    eigenvalue = kappa * 12 * 16**2 * (1 - cosine) / (2 + cosine)
    problem = s.problem(
        state=fem.Constant(s.mesh, kappa) * s.laplace * ufl.dx, target=target, beta=beta
    )
    best = fx.FullModel(problem).solve(1.0)
    state = target.x.array / (1 + 2 * beta * eigenvalue**2)
    for found, expected in ((best.state, state), (best.control, eigenvalue * state)):
        np.testing.assert_allclose(found.x.array, expected, rtol=0, atol=1e-8 * expected.max())


def test_a_contrast_of_1e8_is_close_to_one_of_1e6():
    models = [fx.FullModel(diffusion(MPI.COMM_WORLD, 64, channels(c))) for c in (1e8, 1e6)]
    np.testing.assert_allclose(*(model.output([0.1, 10]) for model in models), rtol=1e-3)


def test_the_default_solver_turns_to_the_direct_one_where_gmres_is_slow():
    s = Setup(24, "triangle")
    dx = s.tagged("dx", lambda x: x[0] < 0.3)
    problem = s.problem(control=s.f * s.v * dx(1), beta=1e-10)
    model = fx.FullModel(problem)
    assert (
        relative(model.solve(1.0).state, fx.FullModel(problem, solver="direct").solve(1.0).state)
        < 1e-8
    )
    assert model._discretisation.solver.method == "direct"


@pytest.mark.parametrize(
    "options",
    [
        {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "superlu_dist"},
        {"ksp_type": "fgmres", "inner_ksp_type": "cg", "inner_pc_type": "jacobi"},
        {"ksp_rtol": 1e-4},
    ],
)
def test_petsc_options_change_the_solver_and_not_the_answer(options):
    problem = Setup().problem()
    found = fx.FullModel(problem, petsc_options=options, petsc_options_prefix="own_").output(
        [1.0, 2.0]
    )
    np.testing.assert_allclose(found, fx.FullModel(problem).output([1.0, 2.0]), rtol=1e-9)
    assert not PETSc.Options().getAll()


@pytest.mark.parametrize(
    "options",
    [
        {"ksp_max_it": 1},
        {"ksp_type": "preonly", "pc_type": "none"},
        {"ksp_type": "gmres", "pc_type": "none", "ksp_max_it": 2},
    ],
)
def test_a_solver_that_does_not_converge_is_an_error(options):
    with pytest.raises(RuntimeError, match=r"no solution at μ = \[1.0\].*did not converge"):
        fx.FullModel(Setup().problem(), petsc_options=options).solve(1.0)


def test_a_global_tolerance_acts_like_the_same_option():
    problem, database = Setup().problem(), PETSc.Options()
    models = [fx.FullModel(problem), fx.FullModel(problem, petsc_options={"ksp_rtol": 1e-4})]
    database["fx_l2rom_ksp_rtol"] = 1e-4
    try:
        models.append(fx.FullModel(problem))
        for model in models:
            model.output(1.0)
    finally:
        del database["fx_l2rom_ksp_rtol"]
    assert models[0].iterations != models[1].iterations == models[2].iterations


def test_the_fine_model_has_the_options_of_its_multiscale_model():
    coarse = fx.MultiscaleModel(Setup().problem(), 2, 2, petsc_options={"ksp_max_it": 1})
    with pytest.raises(RuntimeError, match="after 1 iterations"):
        coarse.fine.output(1.0)


def test_a_method_that_was_given_up_returns_where_its_successor_fails(monkeypatch):
    s = Setup(16, wind=fx.LogUniform(1, 1e5))
    problem = s.problem(state=(s.laplace + s.mu * s.u.dx(0) * s.v) * ufl.dx, target=s.bump)
    model = fx.FullModel(problem, solver="multigrid")
    expected = fx.FullModel(problem, solver="direct").output([1e4, 1.0])
    with pytest.warns(UserWarning, match="from here on a sparse factor"):
        np.testing.assert_allclose(model.output(1e4), expected[0], rtol=1e-8)

    def fail(*_):
        raise OutOfMemoryError("the solver ran out of memory")

    monkeypatch.setattr(model._discretisation.solver._solver, "solve", fail)
    with pytest.warns(UserWarning, match="out of memory; from here on multigrid"):
        np.testing.assert_allclose(model.output(1.0), expected[1], rtol=1e-8)


@pytest.mark.parametrize("height", [1.0, 0.1])
def test_multigrid_is_quick_at_a_high_contrast_also_in_flat_cells(height):
    s, slabs = Setup(32, "hexahedron"), np.ones((16, 32, 32))
    slabs[2::4] = [np.rot90(channels()[1::2, 1::2], turns) for turns in range(4)]
    s.mesh.geometry.x[:, 2] *= height
    problem = s.problem(state=s.field(slabs) * s.laplace * ufl.dx, target=s.mu * s.x[0])
    model = fx.FullModel(problem, solver="multigrid")
    model.output(1.0)
    assert 0 < model.iterations <= 70


def test_a_failure_of_multigrid_in_a_reduction_is_named():
    model, database = fx.FullModel(Setup(16).problem(), solver="multigrid"), PETSc.Options()
    database["fx_l2rom_energy_ksp_max_it"] = 1
    try:
        with pytest.raises(RuntimeError, match=r"fx_l2rom_energy_.*did not converge"):
            fx.greedy(model, [1.0], 1)
    finally:
        del database["fx_l2rom_energy_ksp_max_it"]


def test_ctrl_c_inside_gmres_leaves_the_model_usable(monkeypatch, request):
    # A job in a shell's background starts with Ctrl-C ignored.
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, before))
    model = fx.FullModel(Setup().problem())
    expected, mult = model.output(1.0), Shell.mult
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(
            Shell, "mult", lambda *given: (signal.raise_signal(signal.SIGINT), mult(*given))
        )
        model.output(1.0)
    assert model.output(1.0) == expected
