"""Many points in one call share a subspace, and must give what each gives alone."""

from mpi4py import MPI
import numpy as np
import pytest
import ufl
from setups import Setup, side

import fx_l2rom as fx
from fx_l2rom.examples.builtin import advection_diffusion, diffusion
from fx_l2rom.optimality.saddle import SaddleSolver


def assert_as_alone(model, points):
    together = model.output(points)
    chosen = [*range(4), *points.argmin(axis=0), *points.argmax(axis=0)]
    alone = [model.output(points[[k]])[0] for k in chosen]
    np.testing.assert_allclose(together[chosen], alone, rtol=2e-9)


@pytest.mark.parametrize("build", [diffusion, advection_diffusion])
def test_a_sweep_of_one_parameter_needs_no_solve_of_its_own(build, monkeypatch):
    model = fx.FullModel(build(MPI.COMM_WORLD, 64))
    solves, solve = [], SaddleSolver.solve
    monkeypatch.setattr(SaddleSolver, "solve", lambda *given: solves.append(1) or solve(*given))
    assert_as_alone(model, model.parameters.grid(100))
    assert len(solves) == 6


@pytest.mark.filterwarnings("ignore:.*from here on")
@pytest.mark.parametrize(("most", "small"), [(24, 0), (128, 0), (128, 1500)])
def test_parameters_everywhere_and_over_decades(most, small, monkeypatch):
    monkeypatch.setattr("fx_l2rom.optimality.subspace._MOST_VECTORS", most)
    monkeypatch.setattr("fx_l2rom.models.discretisation._SMALL", small)
    s = Setup(16, k=fx.LogUniform(1e-2, 1e2), wind=fx.Uniform(1, 9), beta=fx.LogUniform(1e-6, 1e-4))
    k, wind, beta = s.constants
    problem = s.problem(
        state=(ufl.conditional(s.x[0] < 0.5, k, 1) * s.laplace + wind * s.u.dx(1) * s.v) * ufl.dx,
        control=(1 + wind * s.x[0]) * s.f * s.v * ufl.dx,
        cost=((s.u - s.bump) ** 2 + beta * (s.f - wind) ** 2) * ufl.dx,
        target=None,
        beta=None,
        outputs={"mean": s.v * ufl.dx, "effort": ufl.TestFunction(s.Q) * ufl.dx},
    )
    assert_as_alone(fx.FullModel(problem), s.parameters.sobol(32))


@pytest.mark.filterwarnings("ignore:.*from here on")
def test_control_and_observation_apart_with_a_tiny_beta(monkeypatch):
    # PRESB's residual then says little of the error, so it must not be trusted.
    monkeypatch.setattr("fx_l2rom.models.discretisation._SMALL", 0)
    s = Setup(9, "triangle", mu=fx.LogUniform(1e2, 1e4))
    problem = s.problem(
        state=(s.laplace + s.mu * s.u * s.v) * ufl.dx,
        control=s.f * s.v * s.tagged("ds", side(0, 1))(1),
        observation=s.tagged("dx", lambda x: x[0] < 0.6)(1),
        beta=1e-12,
        bcs=[],
    )
    points = s.parameters.grid(5)
    exact = fx.FullModel(problem, solver="direct").output(points)
    np.testing.assert_allclose(fx.FullModel(problem).output(points), exact, rtol=1e-7)
