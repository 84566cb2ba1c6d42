from mpi4py import MPI
import numpy as np
import pytest
import ufl
from dolfinx import fem
from scipy import linalg, sparse
from setups import Setup

import fx_l2rom as fx
from fx_l2rom.distributed.algebra import from_rows, local_rows
from fx_l2rom.distributed.inverse import ConvergenceError
from fx_l2rom.distributed.options import published
from fx_l2rom.multiscale.basis import independent
from fx_l2rom.multiscale.eigen import Eigensolver
from fx_l2rom.multiscale.products import triple_product
from fx_l2rom.multiscale.spectral import Neighbourhood


def lowest_modes(*arguments):
    with Eigensolver() as solver:
        return solver.lowest_modes(*arguments)


def serial(matrix, columns=None):
    return from_rows(MPI.COMM_SELF, matrix, columns)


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
    kept = independent(serial(columns.T @ columns))
    assert kept.sum() == np.linalg.matrix_rank(columns[:, kept]) == 12


@pytest.mark.parametrize("components", [1, 3])
def test_no_mode_of_a_repeated_eigenvalue_is_missed(patch, components):
    stiffness, weight = patch
    exact = linalg.eigvalsh(stiffness.toarray(), np.diag(weight)) / np.pi**2
    stiffness = sparse.csr_array(sparse.kron(stiffness, sparse.eye_array(components), "csr"))
    weight = np.pi**2 * np.repeat(weight, components)
    keys, rounded = np.arange(len(weight)), weight * (1 + 1e-15 * np.sin(np.arange(len(weight))))
    for count in (2, 5, 9, 11):
        values, vectors = lowest_modes(stiffness, weight, count, keys)
        _, others = lowest_modes(stiffness, rounded, count, keys)
        np.testing.assert_allclose(vectors @ (vectors.T * weight @ others), others, atol=1e-7)
        np.testing.assert_allclose(values, np.repeat(exact, components)[:count], atol=1e-9)


def test_a_solver_that_is_used_again_solves_the_new_problem(patch):
    stiffness, weight = patch
    other, keys = weight * np.linspace(1, 30, len(weight)), np.arange(len(weight))
    with Eigensolver() as solver:
        solver.lowest_modes(stiffness, weight, 4, keys)
        values, vectors = solver.lowest_modes(3 * stiffness, other, 4, keys)
    np.testing.assert_allclose(
        3 * stiffness @ vectors, other[:, None] * vectors * values, atol=1e-8
    )
    np.testing.assert_allclose(vectors.T @ (other[:, None] * vectors), np.eye(4), atol=1e-8)


def test_the_functions_of_a_neighbourhood_depend_on_their_span_alone():
    rng = np.random.default_rng(2)
    empty, columns = (
        Neighbourhood(0, np.arange(40), np.empty((40, 0)), np.empty(0)),
        rng.normal(size=(40, 5)),
    )
    mixed = columns @ rng.normal(size=(5, 7))
    np.testing.assert_allclose(
        empty.extended(mixed).functions, empty.extended(columns).functions, atol=1e-12
    )
    columns[3, 1] = np.nan
    with pytest.raises(ConvergenceError, match="no finite solution"):
        empty.extended(columns)


@pytest.mark.parametrize(("rows", "density"), [(1, 1.0), (60, 0.0), (60, 0.05), (9000, 0.002)])
def test_the_triple_product_of_any_sparse_matrices(rows, density):
    columns = sparse.random_array((rows, 17), density=0.1, rng=0, format="csr")
    matrix = sparse.random_array((rows, rows), density=density, rng=1, format="csr")
    basis, expected = serial(columns, 17), (columns.T @ matrix @ columns).toarray()
    for factor in (1, 4):
        product = local_rows(triple_product(basis, serial(matrix))).toarray()
        np.testing.assert_allclose(product, factor * expected, rtol=1e-12)
        basis.scale(2.0)


@pytest.mark.parametrize(
    ("prefix", "options"),
    [
        ("fx_l2rom_gram_", {"pc_factor_mat_solver_type": "absent"}),
        ("fx_l2rom_gram_", {"mat_mumps_cntl_3": 10.0}),  # every pivot counts as zero
        ("fx_l2rom_local_", {"st_pc_factor_mat_solver_type": "absent"}),
        ("fx_l2rom_local_", {"st_pc_type": "jacobi"}),
        ("fx_l2rom_local_", {"eps_max_it": 1, "eps_tol": 1e-300}),
    ],
)
def test_a_failing_solver_is_named_and_does_not_shrink_the_space(prefix, options):
    with published(options, prefix), pytest.raises(ConvergenceError, match=prefix):
        fx.MultiscaleModel(Setup(16).problem(), 2, 3)
