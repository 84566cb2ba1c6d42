"""Factors that do not separate, against the same problem with plain numbers for the parameters."""

from dataclasses import replace

import numpy as np
import pytest
import ufl
from dolfinx import fem
from oracle import Oracle, parameters_at
from problems import darcy, scaled_edge, wells
from setups import Setup, l2, relative, side
from ufl import dx, exp

import fx_l2rom as fx

S = Setup(8, a=fx.Normal(0.5, 0.05), b=fx.LogNormal(1, 0.2))
POINTS = np.array([[0.42, 1.3], [0.61, 0.7]])
X, Y = S.x


def parts(a, b):
    """Each part of a problem, with a factor that does not separate."""
    blob, u, v, f = exp(-((X - a) ** 2 + (Y - 0.5) ** 2) * 8 * b), S.u, S.v, S.f
    return {
        "state": {"state": ((1 + 9 * blob) * S.laplace + (a - 0.5) * blob * u.dx(0) * v) * dx},
        "jump": {"state": ufl.conditional(a > X, 1, 9 * b) * S.laplace * dx(degree=4)},
        "all else": {
            "control": blob * f * v * dx,
            "source": blob * v * dx,
            "cost": (blob * (u - blob) ** 2 + (1 + blob) * 1e-3 * f**2) * dx(degree=4),
            "bcs": [fx.dirichlet(S.V, blob, side(0, 0))],
            "outputs": {"seen": blob * v * dx},
            "control_bounds": (None, 4 * blob),
            "target": None,
            "beta": None,
        },
    }


def problem(name, parameters=S.parameters, constants=S.constants):
    plain = {"state": S.laplace * dx, "control": S.f * S.v * dx, "target": S.bump, "beta": 1e-3}
    plain["bcs"] = [fx.dirichlet(S.V, 1.0, side(0, 0))]
    return fx.ControlProblem(parameters, **(plain | parts(*constants)[name]))


@pytest.mark.parametrize("name", ["state", "jump", "all else"])
def test_full_models_assemble_them_exactly(name):
    fine, coarse = fx.FullModel(problem(name)), fx.MultiscaleModel(problem(name), 4, 9)
    outputs = fine.output(POINTS)
    for point, output in zip(POINTS, outputs, strict=True):
        exact = fx.FullModel(
            problem(name, fx.Parameters(), [fem.Constant(S.mesh, x) for x in point])
        )
        found, best = fine.solve(point), exact.solve()
        assert (
            relative(found.control, best.control) < 1e-8
            and relative(found.state, best.state) < 1e-8
        )
        assert [found.cost, *output] == pytest.approx([best.cost, *exact.output()], rel=1e-9)
        assert relative(coarse.solve(point).control, best.control) < 1e-2
        assert coarse.output(point) == pytest.approx(output, rel=1e-2)
        assert fine.simulate(point, best.control).cost == pytest.approx(best.cost, rel=1e-9)
    assert [float(constant.value) for constant in S.constants] == [0.5, 1.0]


def test_a_checkpoint_knows_how_the_factor_depends_on_the_parameters(tmp_path):
    a, b = S.constants
    problems = [S.problem(state=exp(k * (a - 0.5) * X) * b * S.laplace * dx) for k in (2.0, 3.0)]
    fx.FullModel(problems[0], checkpoint=tmp_path).output(POINTS)
    with pytest.warns(UserWarning, match="checkpoint"):
        fx.FullModel(problems[1], checkpoint=tmp_path)


@pytest.mark.parametrize("is_state_alone", [True, False])
def test_a_model_keeps_the_values_that_it_was_built_with(is_state_alone):
    pair, level = (
        fem.Function(fem.functionspace(S.mesh, ("DG", 0, (2,)))),
        fem.Constant(S.mesh, 1.0),
    )
    pair.x.array[:], edge, factor = 2.0, fem.Function(S.V), exp(S.constants[0] * X)
    stated = S.problem(
        state=pair.sub(1) * S.constants[1] * factor * S.laplace * dx,
        source=level * (X if is_state_alone else factor) * S.v * dx,
        bcs=[fem.dirichletbc(edge, fem.locate_dofs_geometrical(S.V, side(0, 0)))],
    )
    before, model = fx.FullModel(stated).output(POINTS), fx.FullModel(stated)
    pair.x.array[:], level.value, edge.x.array[:] = 5.0, 3.0, 1.0
    assert model.problem is stated
    np.testing.assert_allclose(model.output(POINTS), before, rtol=1e-10)
    np.testing.assert_allclose(fx.pod(model, POINTS, 2).output(POINTS), before, rtol=1e-4)
    assert not np.allclose(fx.FullModel(stated).output(POINTS), before, rtol=0.1)


def test_a_reduction_interpolates_and_counts_that_in_its_estimates(tmp_path):
    model = fx.FullModel(problem("state"))
    fx.reduce(model, 1e-3).save(tmp_path / "model.npz", fields=True)
    reduced = fx.load(tmp_path / "model.npz", problem=model.problem)
    with pytest.warns(
        UserWarning, match="an estimate here, not a bound: a factor was interpolated"
    ):
        estimate = reduced.error_bound(POINTS)
    for k, point in enumerate(POINTS):
        found, best = reduced.solve(point), model.solve(point)
        assert l2(found.control - best.control) < min(estimate.control[k], 1e-3 * l2(best.control))
        assert abs(found.cost - best.cost) < min(estimate.cost[k], 1e-3 * best.cost)
    quotients = (
        reduced.output(np.add(POINTS, [1e-6, 0])) - reduced.output(np.add(POINTS, [-1e-6, 0]))
    ) / 2e-6
    np.testing.assert_allclose(reduced.gradient(POINTS)[..., 0], quotients, rtol=1e-4)


@pytest.mark.parametrize(
    ("name", "cause"), [("jump", "too coarse"), ("all else", "could not meet")]
)
def test_what_cannot_be_interpolated_is_not_reduced(name, cause):
    with pytest.raises(ValueError, match=cause):
        fx.reduce(fx.FullModel(problem(name)))


def log_normal(target):
    field = fx.karhunen_loeve(S.Q, terms=9, length=0.5, std=1.0)
    s = Setup(domain=S.mesh, **field.distributions(law="normal"))
    state = exp(field.fluctuation(s.constants)) * s.laplace * dx
    return s, fx.FullModel(s.problem(state=state, target=target))


def test_a_log_normal_field_with_nothing_to_do_gets_no_control():
    s, model = log_normal(0)
    assert not fx.reduce(model, 5e-2).control(s.parameters.sample(2)).any()


def test_a_log_normal_field_meets_the_tolerance_in_the_mean_and_stays_positive(tmp_path):
    s, model = log_normal(S.bump)
    fx.reduce(model, 5e-2).save(tmp_path / "model.npz")
    reduced, points = fx.load(tmp_path / "model.npz", problem=model.problem), s.parameters.sample(8)
    pairs = [(reduced.solve(p).control, model.solve(p).control) for p in points]
    assert np.mean([relative(*pair) for pair in pairs]) < 1e-2
    with pytest.warns(UserWarning, match="a factor was interpolated"):
        assert (reduced.error_bound(points).control > [l2(a - b) for a, b in pairs]).all()
    stiffness, far = reduced.system.stiffness, 4 * s.parameters.sample(20)
    assert (
        np.linalg.eigvalsh(stiffness(far)).min()
        < 0
        < np.linalg.eigvalsh(stiffness.positive(far)).min()
    )
    count, _ = stiffness.modes.shape  # of triangles, though the terms change their sign
    assert count < len(stiffness.terms.thetas)
    plain = replace(reduced, system=reduced.system.plain(points[0]))
    np.testing.assert_allclose(reduced.gradient(points[:2]), plain.gradient(points[:2]), rtol=1e-6)
    mean = fx.uq.control_variate(model, reduced, solves=4, samples=256, cost=True)
    assert mean.value == pytest.approx(fx.uq.propagate(reduced, samples=256).mean().value, rel=1e-2)


@pytest.mark.parametrize("build", [wells, darcy, scaled_edge])
def test_a_given_control_has_the_cost_that_dense_matrices_give(build):
    given = build(3)
    model, point = fx.FullModel(given), given.parameters.sobol(1, seed=3)[0]
    control = fem.Function(given.control_space)
    control.x.array[:] = np.random.default_rng(0).uniform(-1, 1, len(control.x.array))
    found, oracle = model.simulate(point, control), Oracle(given)
    with parameters_at(given, point):
        assert found.cost == pytest.approx(oracle.cost(control.x.array), rel=1e-9)
    np.testing.assert_allclose(found.state.x.array, oracle.u.x.array, atol=1e-9)
    best = model.solve(point)
    assert relative(model.simulate(point, best.control.x.array).adjoint, best.adjoint) < 1e-7


def test_a_control_is_a_number_or_fits_the_space():
    model = fx.FullModel(problem("state"))
    assert set(model.simulate(POINTS[0], 2).control.x.array) == {2}
    for control, cause in (
        (fem.Function(S.V), "control space"),
        ([1, 2], "2 entries"),
        (np.nan, "finite"),
    ):
        with pytest.raises(ValueError, match=cause):
            model.simulate(POINTS[0], control)
