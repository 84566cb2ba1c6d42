import gc
import warnings

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from petsc4py import PETSc
from setups import Setup, side

import fx_l2rom as fx

S = Setup(4)
OTHER = fem.functionspace(S.mesh, ("Lagrange", 2))
DS = S.tagged("ds", side(0, 1))
MIDDLE = mesh.locate_entities(S.mesh, 1, side(0, 0.5))
INNER = ufl.ds(subdomain_data=mesh.meshtags(S.mesh, 1, MIDDLE, 1))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"beta": 0.0}, "beta must be positive, but it reaches 0"),
        ({"beta": -1}, "beta must be positive"),
        ({"beta": np.nan}, "beta must be a positive, finite number"),
        ({"beta": S.mu - 1}, "beta must be positive, but it reaches -0.5"),
        ({"beta": S.x[0]}, "parameters alone"),
        ({"state": S.v * ufl.dx}, "state must be a bilinear form"),
        ({"state": S.laplace}, "state must be a bilinear UFL form"),
        ({"state": ufl.sin(S.u) * S.v * ufl.dx}, "state is not linear"),
        ({"control": S.f * ufl.TestFunction(OTHER) * ufl.dx}, "test function of the state"),
        ({"control": S.f * S.v * ufl.ds(1)}, "tag 1, but its measure has no subdomain_data"),
        ({"control": S.f * S.v * DS(7)}, "control uses the tag 7, which marks no exterior facet"),
        ({"source": S.v * INNER(1)}, "source uses the tag 1, which marks no exterior facet"),
        ({"source": S.v * ufl.dx(1, subdomain_data=DS.subdomain_data())}, "tags of dimension 1"),
        ({"target": Setup(2).field(np.ones((2, 2)))}, "target holds a Function of another mesh"),
        ({"control": S.u * S.v * ufl.dx, "outputs": {"a": S.u * ufl.dx}}, "Q = V.clone"),
        ({"observation": DS(7)}, "observation uses the tag 7"),
        ({"target": S.x}, r"target has shape \(2,\), the state \(\)"),
        ({"target": np.ones(3)}, "target must be a number, a Function or a UFL expression"),
        ({"source": ufl.TestFunction(OTHER) * ufl.dx}, "source must be a linear form on the state"),
        ({"outputs": {"a": ufl.TestFunction(OTHER) * ufl.dx}}, "'a' is on neither"),
        ({"outputs": {"mu": S.v * ufl.dx}}, "not a parameter's name"),
        ({"bcs": [fx.dirichlet(OTHER, 0.0)]}, "not on the state space"),
        ({"interpolation_tolerance": 0}, "between 0 and 1"),
    ],
)
def test_a_bad_problem_is_refused_by_name(changes, message):
    with pytest.raises((ValueError, TypeError), match=message):
        S.problem(**changes)


def test_a_complex_petsc_is_refused(monkeypatch):
    monkeypatch.setattr(PETSc, "ScalarType", np.complex128)
    with pytest.raises(RuntimeError, match="needs a real.*complex128"):
        S.problem()


def test_a_dirichlet_condition_on_nothing_is_refused():
    with pytest.raises(ValueError, match="selects no facet"):
        fx.dirichlet(S.V, 0.0, side(0, 2))
    with pytest.raises(ValueError, match="uses the tag 7"):
        fx.dirichlet(S.V, 0.0, DS((1, 7)))
    with pytest.raises(TypeError, match=r"such as ds\(1\)"):
        fx.dirichlet(S.V, 0.0, 1)


def test_a_parameter_that_only_a_dirichlet_bc_holds_still_varies():
    dofs = fem.locate_dofs_geometrical(S.V, side(0, 0))
    bcs = [fem.dirichletbc(S.parameters.constants(S.mesh)[0], dofs, S.V)]
    gc.collect()
    assert (fx.FullModel(S.problem(bcs=bcs)).solve(1.75).state.x.array[dofs] == 1.75).all()


def test_conditions_may_give_their_value_and_space_in_python_wrappers(monkeypatch):
    # DOLFINx's next release does, where 0.11 gives the C++ objects.
    def wrapped(condition):
        constant = fem.Constant(S.mesh, 0.0)
        constant._cpp_object = condition._cpp_object.value
        return constant

    dofs = fem.locate_dofs_geometrical(S.V, side(0, 0))
    bcs = [fem.dirichletbc(S.mu, dofs, S.V)]
    monkeypatch.setattr(fem.DirichletBC, "g", property(wrapped))
    monkeypatch.setattr(fem.DirichletBC, "function_space", property(lambda _: S.V))
    assert (fx.FullModel(S.problem(bcs=bcs)).solve(1.75).state.x.array[dofs] == 1.75).all()
    monkeypatch.setattr(fem.DirichletBC, "function_space", property(lambda _: OTHER))
    with pytest.raises(ValueError, match="not on the state space"):
        S.problem(bcs=bcs)


def test_a_parameter_that_nothing_uses_is_pointed_out():
    s = Setup(domain=S.mesh, mu=fx.Uniform(1, 2), spare=fx.Uniform(1, 2))
    with pytest.warns(UserWarning, match="depends on the parameter spare") as caught:
        s.problem()
    assert caught[0].filename.endswith("setups.py")
    with warnings.catch_warnings(action="error"):
        s.problem(bcs=[fx.dirichlet(s.V, s.constants[1])])


def test_coefficients_are_read_when_the_model_is_built():
    kappa = S.field(np.ones((2, 2)))
    problem = S.problem(state=kappa * S.laplace * ufl.dx)
    kappa.x.array[0] = np.nan
    with pytest.raises(ValueError, match="state assembles to NaN"):
        fx.FullModel(problem)


def test_beta_is_checked_where_it_is_used():
    with pytest.raises(ValueError, match="beta must be positive, but is -1"):
        fx.FullModel(S.problem(beta=S.mu)).solve(-1.0)
