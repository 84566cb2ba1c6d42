"""Values from the tutorials of multiphenicsx and RBniCS, by Francesco Ballarin and others."""

import pytest
import ufl
from problems import dirichlet_control, stirred_cavity, stretched
from setups import Setup

import fx_l2rom as fx


@pytest.mark.parametrize(("advected", "cost"), [(False, 2.337096e-4), (True, 2.899012e-2)])
def test_distributed_control(advected, cost):
    s = Setup(32, "triangle", control=("Lagrange", 1))
    x, y = s.x
    operator = 0.1 * s.laplace - (s.u.dx(0) + 2 * s.u.dx(1) - s.u) * s.v if advected else s.laplace
    wanted = 1 if advected else 10 * x * (1 - x) * y * (1 - y)
    problem = fx.ControlProblem(
        fx.Parameters(),
        state=operator * ufl.dx,
        control=s.f * s.v * ufl.dx,
        source=s.v * ufl.dx if advected else None,
        cost=(0.5 * (s.u - wanted) ** 2 + 0.5e-5 * s.f**2) * ufl.dx,
        bcs=[fx.dirichlet(s.V, 0.0)],
    )
    # The published digits are cut off, not rounded.
    assert 0 <= fx.FullModel(problem).solve().cost - cost < (1e-8 if advected else 1e-10)


def test_a_stretch_as_a_parameter_equals_the_mesh_with_its_nodes_moved():
    found, moved = fx.FullModel(stretched(32)).solve(3.0), fx.FullModel(stretched(32, 3.0)).solve()
    assert found.cost == pytest.approx(moved.cost, rel=1e-10)
    assert found.cost == pytest.approx(0.158, abs=1e-3)
    assert found.control.x.array == pytest.approx(moved.control.x.array, abs=1e-8)


def test_dirichlet_control():
    assert fx.FullModel(dirichlet_control(32)).solve().cost == pytest.approx(0.1281224, abs=5e-8)


def test_stokes():
    # multiphenicsx gives 0.0052941; the further digits are from a system assembled apart.
    assert fx.FullModel(stirred_cavity(32)).solve().cost == pytest.approx(0.00529410631, abs=5e-12)
