"""Regions from several tag sets, and interpolation on a region."""

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from setups import Setup, side

import fx_l2rom as fx
from fx_l2rom.problem.checked import MeshSplitter
from fx_l2rom.problem.interpolation import Interpolation
from fx_l2rom.problem.measures import compiled, union
from support import mpirun

S = Setup(8, "triangle", mu=fx.Uniform(0.2, 0.8))
X, Y = S.x


def total(form):
    return S.mesh.comm.allreduce(fem.assemble_scalar(compiled(form)))


def strip(low, high):
    return S.tagged("dx", lambda x: (x[0] > low - 1e-9) & (x[0] < high + 1e-9))(1)


def line(marker):
    facets = mesh.locate_entities(S.mesh, 1, marker)
    tags = mesh.meshtags(S.mesh, 1, facets, np.ones_like(facets))
    return ufl.dS(1, domain=S.mesh, subdomain_data=tags)


def test_regions_of_different_tag_sets_add_up_and_their_union_counts_once():
    left, bottom = (S.tagged("ds", side(axis, 0)) for axis in (0, 1))
    both = S.tagged("ds", side(0, 0), side(0, 1))
    cross = line(lambda x: np.isclose(x[0], 0.5) | np.isclose(x[0], 0.25))
    for form, added, once in [
        (1 * strip(0, 0.5) + 1 * strip(0.25, 0.75), 1, 0.75),
        (1 * strip(0, 0.5) + 1 * ufl.dx(S.mesh), 1.5, 1),
        (1 * left(1) + 1 * bottom(1) + 1 * both((1, 2)), 4, 3),
        (1 * line(side(0, 0.5)) + 1 * cross, 3, 2),
    ]:
        assert total(form) == pytest.approx(added)
        assert total(union(form)(1.0)) == pytest.approx(once)
    with pytest.raises(ValueError, match="tag 7, which marks no exterior facet"):
        union(1 * both((1, 7)))


def test_heaters_on_two_tag_sets_act_as_on_one():
    def output(left, right):
        control = S.f * S.v * left + (1 + S.mu) * S.f * S.v * right
        return fx.FullModel(S.problem(control=control)).output(0.3)

    one = S.tagged("dx", lambda x: x[0] < 0.26, lambda x: x[0] > 0.74)
    np.testing.assert_allclose(output(strip(0, 0.25), strip(0.75, 1)), output(one(1), one(2)))


@pytest.mark.parametrize(
    ("measure", "restrict"),
    [
        (strip(0.75, 1), lambda e: e),
        (S.tagged("ds", side(0, 1))(1), lambda e: e),
        (line(side(0, 0.75)), lambda e: e),
        (line(side(0, 0.75)), ufl.avg),
    ],
)
def test_interpolation_is_judged_where_it_is_integrated(measure, restrict):
    # The factor is far larger to the left of the region, and then undefined.
    form = restrict(ufl.exp(-S.mu * (20 * ufl.sqrt(X - 0.3) + Y))) * measure(degree=6)
    terms = MeshSplitter(S.mesh, S.parameters, Interpolation(1e-3)).form(form)
    integrals = {theta: total(term) for theta, term in terms.items()}
    for S.mu.value in (0.25, 0.5, 0.75):
        split = sum(theta([[S.mu.value]])[0] * value for theta, value in integrals.items())
        assert split == pytest.approx(total(form), rel=2e-3)


def test_a_boundary_value_is_interpolated_on_its_facets():
    facets = mesh.locate_entities_boundary(S.mesh, 1, side(0, 1))
    value = ufl.exp(-S.mu * (20 * ufl.sqrt(X - 0.95) + Y))
    terms = MeshSplitter(S.mesh, S.parameters, Interpolation(1e-4)).expression(value, facets)
    nodal = fem.Function(S.V)
    split = sum(fem.Constant(S.mesh, theta([[0.7]])[0]) * term for theta, term in terms.items())
    nodal.interpolate(fem.Expression(split, S.V.element.interpolation_points))
    dofs = fem.locate_dofs_topological(S.V, 1, facets)
    exact = np.exp(-0.7 * (20 * 0.05**0.5 + S.V.tabulate_dof_coordinates()[dofs, 1]))
    np.testing.assert_allclose(nodal.x.array[dofs], exact, rtol=3e-4)


def test_all_of_this_holds_on_three_ranks():
    options = ("-q", "-p", "no:cacheprovider", "-k", "not three_ranks")
    done = mpirun(3, "-m", "pytest", *options, __file__)
    assert done.returncode == 0, done.stdout
