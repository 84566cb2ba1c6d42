from itertools import pairwise

import numpy as np
import pytest
import ufl
from dolfinx import fem
from hypothesis import given, settings
from hypothesis import strategies as st
from setups import Setup

import fx_l2rom as fx
from fx_l2rom.problem.separation import Splitter

S = Setup(3, "triangle", a=fx.Uniform(0.5, 2), b=fx.Uniform(1, 3))
A, B = S.constants
X, Y = S.x
ROUGH = S.field(np.array([[1.0, 5.0], [2.0, 0.5]]))
PLAIN = fem.Constant(S.mesh, 1.5)

of_parameters = st.recursive(
    st.sampled_from([A, B, PLAIN]),
    lambda inner: st.one_of(
        st.builds(lambda p, q: p + q, inner, inner),
        st.builds(lambda p, q: p / q, inner, inner),
        st.builds(lambda p, q: ufl.max_value(p, 2 * q), inner, inner),
        st.builds(lambda p: ufl.exp(ufl.sin(p)) + ufl.sqrt(p), inner),
    ),
    max_leaves=3,
)
of_position = st.sampled_from([1 + X, ufl.exp(X * Y), ROUGH])
separable = st.recursive(
    st.one_of(of_parameters, of_position),
    lambda inner: st.one_of(
        st.builds(lambda p, q: p - 2 * q, inner, inner),
        st.builds(lambda p, q: p * q, inner, inner),
        st.builds(lambda p, t, e: p / (t * e), inner, of_parameters, of_position),
        st.builds(lambda p: p**2, inner),
        st.builds(lambda p, q: ufl.conditional(X < 0.4, p, q), inner, inner),
        st.builds(lambda p, q: ufl.conditional(A < B / 2, p, q), inner, inner),
        st.builds(lambda p, q: ufl.dot(ufl.as_vector([p, q]), S.x), inner, inner),
    ),
    max_leaves=5,
)


def assembled(form):
    return fem.assemble_matrix(
        fem.form(form, jit_options={"cffi_extra_compile_args": ["-O0"]})
    ).to_dense()


def check(form, seed=0):
    """Σ θ_q(μ) term_q equals direct assembly, though the terms are assembled at another μ."""
    A.value, B.value = np.nan, np.nan
    terms = {theta: assembled(term) for theta, term in Splitter(S.parameters).form(form).items()}
    for point in S.parameters.sample(3, seed=seed):
        A.value, B.value = point
        parts = [theta(point[None])[0] * term for theta, term in terms.items()]
        size = sum(np.abs(part).max() for part in parts)
        np.testing.assert_allclose(sum(parts), assembled(form), rtol=0, atol=1e-12 * size)
    return terms


@settings(max_examples=12)
@given(separable, st.integers(0, 100))
def test_the_terms_add_up_to_direct_assembly(coefficient, seed):
    check((coefficient * S.u * S.v + A * S.laplace) * ufl.dx(degree=2), seed)


def test_tensors_derivatives_and_laws_of_powers_separate():
    wind = ufl.as_vector([A, A * B])
    tensor = ufl.as_matrix([[A, X], [0, B * ROUGH]])
    coefficient = (
        ufl.exp(A + X)
        + ufl.sqrt((1 - 2 * B) * -ROUGH)
        + ufl.ln(A * ROUGH)
        + 1 / (ROUGH + A * ROUGH)
    )
    inside = ufl.inner(tensor * ufl.grad(S.u), ufl.grad(S.v)) + ufl.div(wind * S.u * X) * S.v
    inside += (coefficient + ufl.sqrt(ufl.dot(wind, wind))) * S.u * S.v
    check(
        inside * ufl.dx(degree=2)
        + B * S.u * S.v * ufl.ds
        + ufl.avg(A * S.u) * ufl.avg(S.v) * ufl.dS
    )


PIECES = ufl.conditional(X > 0.5, A, ufl.conditional(Y < 0.4, B, 2))
INDICATOR = fx.read_field(np.eye(2), S.Q, positive=False)


def test_functions_of_piecewise_expressions_separate():
    functions = [
        1 / PIECES,
        X / (ROUGH * PIECES),
        1 / (1 + ufl.conditional(X > 0.5, A, 0)),
        ufl.sqrt(PIECES) + ufl.ln(PIECES) + ufl.exp(X - PIECES) + PIECES**-1.5,
        abs(PIECES - 1.5) + ufl.max_value(PIECES, 1.5) + ufl.conditional(PIECES > 1.5, X, Y),
        ufl.conditional(ufl.Or(X < 0.2, ufl.Not(Y < 0.7)), 2, 3) ** A,
        1 / (A * INDICATOR + B * (1 - INDICATOR)),
    ]
    harmonic = 2 / (1 / PIECES("+") + 1 / PIECES("-"))
    jumps = harmonic * ufl.jump(S.u * INDICATOR) * ufl.jump(S.v * INDICATOR)
    check(sum(functions) * S.u * S.v * ufl.dx(degree=2) + jumps * ufl.dS(degree=2))


def test_disjoint_regions_give_one_term_each():
    edges = np.linspace(0, 1, 13)
    layers = [
        ufl.conditional(ufl.And(low <= X, high > X), A + k, 0)
        for k, (low, high) in enumerate(pairwise(edges))
    ]
    terms = check(1 / sum(layers) * S.u * S.v * ufl.dx(degree=2))
    assert set(terms) - {A.theta**0} == {1 / (A.theta + k) for k in range(12)}


def test_a_piecewise_geometry_map_gives_its_few_terms():
    jacobian = ufl.as_matrix([[ufl.conditional(X > 0.5, A, 1), 0], [0, B]])
    du, dv = (ufl.inv(jacobian).T * ufl.grad(w) for w in (S.u, S.v))
    terms = check(ufl.inner(du, dv) * ufl.det(jacobian) * ufl.dx(degree=2))
    a, b = S.parameters.thetas
    assert set(terms) == {b / a, a / b, b, 1 / b}


def test_terms_of_equal_theta_merge():
    form = (A * B * X + 2 * B * (A * Y + 1) + B * ROUGH) * S.u * S.v * ufl.dx
    a, b = S.parameters.thetas
    assert set(Splitter(S.parameters).form(form)) == {a * b, b}


@pytest.mark.parametrize(
    ("factor", "name"),
    [
        (ufl.sin(A * X), r"sin\(.*a.*\)"),
        (1 / (A + X), r"1 / \(.*a.*\)"),
        (ufl.exp(B * ROUGH), r"exp\(.*b.*\)"),
        (ufl.conditional(X < A, 1, 2), "<"),
    ],
)
def test_an_inseparable_factor_is_named(factor, name):
    with pytest.raises(ValueError, match=f"the factor .*{name}.* does not separate"):
        Splitter(S.parameters).form((2 + Y) * factor * S.laplace * ufl.dx)


def test_a_constant_of_other_parameters_is_refused():
    (other,) = fx.Parameters(c=fx.Uniform(0, 1)).constants(S.mesh)
    with pytest.raises(ValueError, match="c belongs to another"):
        S.problem(target=other * X)
