from mpi4py import MPI
import numpy as np
import pytest
import ufl
from setups import Setup, l2, relative, side

import fx_l2rom as fx
from fx_l2rom.examples.builtin import advection_diffusion


@pytest.fixture(scope="module")
def model():
    return fx.FullModel(advection_diffusion(MPI.COMM_WORLD, 64))


def test_greedy_solves_once_a_step_and_reproduces_its_snapshots(model, monkeypatch):
    solves, solve = [], model._discretisation.solver.solve
    monkeypatch.setattr(
        model._discretisation.solver, "solve", lambda point: solves.append(point) or solve(point)
    )
    reduced = fx.greedy(model, model.parameters.grid(50), rank=3)
    assert len(solves) == 3
    assert (reduced.order, reduced.system.blocks) == (15, (3, 6))
    for point in reduced.projection.points:
        found, best = reduced.solve(point), model.solve(point)
        for name in ("state", "control", "adjoint"):
            assert relative(getattr(found, name), getattr(best, name)) < 1e-9
        assert found.cost == pytest.approx(best.cost, rel=1e-10)


@pytest.mark.parametrize("reduce", [fx.greedy, fx.pod])
def test_errors_fall_exponentially_with_the_rank(model, reduce):
    test = model.parameters.sample(5, seed=3)
    exact = model.output(test)
    errors = [
        np.abs(reduce(model, model.parameters.grid(15), rank).output(test) / exact - 1).max()
        for rank in (1, 3, 6)
    ]
    assert errors[1] < 1e-2 * errors[0]
    assert errors[2] < 1e-7


@pytest.mark.parametrize("reduce", [fx.greedy, fx.pod])
def test_it_stops_and_says_why(reduce):
    s = Setup(6)
    with pytest.warns(UserWarning, match="rank 0: the data are zero"):
        nothing = reduce(fx.FullModel(s.problem(target=0.0)), s.parameters.grid(4), 2)
    assert not nothing.output([0.7, 1.0]).any()
    assert nothing.cost(1.0) == l2(nothing.solve(1.0).state) == 0

    model = fx.FullModel(s.problem())
    with pytest.warns(UserWarning, match="stopped at rank 2"):
        repeated = reduce(model, [1.0, 2.0, 1.0, 2.0], 4)
    np.testing.assert_allclose(repeated.output([1.0, 2.0]), model.output([1.0, 2.0]))

    linear = fx.FullModel(s.problem(state=s.laplace * ufl.dx))
    with pytest.warns(UserWarning, match="stopped at rank 1"):
        exact = reduce(linear, s.parameters.grid(9), 5)
    np.testing.assert_allclose(exact.output(1.23), linear.output(1.23))


def test_the_reduced_state_meets_the_dirichlet_data_exactly():
    s = Setup(8, "triangle", mu=fx.Uniform(0.5, 2), beta=fx.LogUniform(1e-4, 1e-2))
    outputs = {"mean": s.v * ufl.dx, "effort": s.mu * ufl.TestFunction(s.Q) * ufl.dx}
    bcs = [fx.dirichlet(s.V, ufl.sin(s.mu) + s.x[1], side(0, 0))]
    model = fx.FullModel(s.problem(bcs=bcs, beta=s.constants[1], outputs=outputs))
    train, point = s.parameters.sobol(32), [1.1, 2e-3]
    rough, points = fx.greedy(model, train, 1), s.V.tabulate_dof_coordinates().T
    on_side = side(0, 0)(points)
    for reduced in (rough, fx.fit_fields(rough, model, train, fields=["state"])):
        state = reduced.solve(point).state.x.array
        np.testing.assert_allclose(state[on_side], np.sin(1.1) + points[1, on_side], rtol=1e-14)
    fine = fx.greedy(model, train, tolerance=1e-3)
    np.testing.assert_allclose(fine.output(point), model.output(point), rtol=1e-4)
    assert fine.cost(point) == pytest.approx(model.solve(point).cost, rel=1e-5)


def test_a_fit_of_outputs_keeps_the_fields_and_a_fit_of_fields_beats_pod(model):
    train = model.parameters.grid(30)
    start = fx.pod(model, train, 2)
    of_outputs, of_fields = (
        fx.l2_optimize(start, train, model.output(train)),
        fx.fit_fields(start, model, train),
    )
    assert relative(of_outputs.solve(2.2).state, start.solve(2.2).state) == 0
    added = of_fields.error_bound(2.2).control - start.error_bound(2.2).control
    assert added == pytest.approx(l2(of_fields.solve(2.2).control - start.solve(2.2).control))
    for point in model.parameters.sample(3, seed=4):
        best, before, after = model.solve(point), start.solve(point), of_fields.solve(point)
        assert relative(after.state, best.state) < relative(before.state, best.state)
        assert relative(after.control, best.control) < relative(before.control, best.control)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (([1.0], 0), "rank must be a positive integer"),
        (([], 1), "no training points"),
        (([1.0],), "a rank, a tolerance"),
    ],
)
def test_bad_arguments_are_refused(model, arguments, message):
    with pytest.raises(ValueError, match=message):
        fx.greedy(model, *arguments)
