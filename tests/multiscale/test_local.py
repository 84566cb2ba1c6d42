import numpy as np
import pytest
import ufl
from dolfinx import fem
from scipy import sparse
from setups import Setup

from fx_l2rom.multiscale.basis import independent
from fx_l2rom.multiscale.local import lowest_modes


@pytest.fixture(scope="module")
def patch():
    s = Setup(32)
    stiffness = sparse.csr_array(fem.assemble_matrix(fem.form(s.laplace * ufl.dx)).to_scipy())
    return stiffness, fem.assemble_vector(fem.form(s.v * ufl.dx)).array.copy()


def test_the_neumann_unit_patch_has_the_eigenvalues_of_the_square(patch):
    values, _ = lowest_modes(*patch, 6, np.arange(33**2))
    np.testing.assert_allclose(values / np.pi**2, [0, 1, 1, 2, 4, 4], rtol=5e-3, atol=1e-10)


def test_a_cut_through_a_repeated_eigenvalue_does_not_depend_on_the_numbering(patch):
    stiffness, weight = patch
    order = np.random.default_rng(0).permutation(len(weight))
    _, vectors = lowest_modes(stiffness, weight, 2, np.arange(len(weight)))
    _, renumbered = lowest_modes(stiffness[order][:, order], weight[order], 2, order)
    np.testing.assert_allclose(np.abs(renumbered), np.abs(vectors[order]), atol=1e-8)


def test_repeated_functions_are_dropped_and_the_span_is_kept():
    rng = np.random.default_rng(1)
    columns = rng.normal(size=(30, 12)) @ rng.normal(size=(12, 20))
    kept = independent(sparse.csr_array(columns.T @ columns))
    assert kept.sum() == np.linalg.matrix_rank(columns[:, kept]) == 12
