"""Facts about `Inverse` that hold on any number of ranks; test_on_ranks.py runs them on three."""

from mpi4py import MPI
import numpy as np
import pytest
from petsc4py import PETSc
from scipy import sparse

from fx_l2rom.distributed import failures
from fx_l2rom.distributed.algebra import Shell, apply, from_rows
from fx_l2rom.distributed.inverse import (
    CHOLESKY,
    INERTIA,
    JACOBI_CG,
    LU,
    MULTIGRID_CG,
    ConvergenceError,
    IndefiniteError,
    Inverse,
    MissingSolverError,
    OutOfMemoryError,
    SingularError,
    effective_options,
    positive_inverse,
)
from fx_l2rom.distributed.options import published

COMM = MPI.COMM_WORLD
GMRES = {"ksp_type": "gmres", "ksp_rtol": 1e-12}


def mine(whole):
    """This rank's rows. Of three ranks or more, the first owns nothing."""
    idle = int(COMM.size > 2)
    ends = [0] * idle + list(np.linspace(0, whole.shape[0], COMM.size + 1 - idle).astype(int))
    return whole[ends[COMM.rank] : ends[COMM.rank + 1]]


def spread(whole):
    return from_rows(COMM, mine(sparse.csr_array(whole)))


def refill(inverse, whole):
    spread(whole).copy(inverse.matrix, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
    inverse.update()


def laplace(n, dimension=1):
    line = matrix = sparse.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(n, n))
    for _ in range(dimension - 1):
        matrix = sparse.kronsum(matrix, line)
    return sparse.csr_array(matrix)


def assert_solves(inverse, whole, scale=1.0):
    exact = scale * np.random.default_rng(0).uniform(1, 2, whole.shape[0])
    np.testing.assert_allclose(inverse(mine(whole @ exact)), mine(exact), rtol=1e-6)


@pytest.fixture(autouse=True)
def no_option_is_left():
    yield
    assert not PETSc.Options().getAll()


@pytest.mark.parametrize("shift", [0.0, 0.04, 0.5])
def test_inertia_counts_the_eigenvalues_below_a_shift(shift):
    n = 28  # the last front is large enough for MUMPS to give it to ScaLAPACK
    line = 2 - 2 * np.cos(np.arange(1, n + 1) * np.pi / (n + 1))
    below = (line[:, None, None] + line[:, None] + line < shift).sum()
    matrix = spread(laplace(n, 3) - shift * sparse.eye_array(n**3))
    assert Inverse(matrix, CHOLESKY, "t_").inertia() == (below, 0, n**3 - below)


def test_only_a_positive_definite_matrix_has_a_positive_inverse():
    floating = laplace(9).tolil()
    floating[0, 0] = floating[-1, -1] = 1
    assert_solves(positive_inverse(spread(laplace(9)), "t_"), laplace(9))
    assert positive_inverse(spread(floating / 3), "t_") is None
    assert positive_inverse(spread(laplace(9) - sparse.eye_array(9) / 2), "t_") is None
    counted = Inverse(spread(floating), INERTIA, "t_")
    assert counted.inertia() == (0, 1, 8)
    with pytest.raises(SingularError, match="1 zero pivots"):
        counted(mine(np.ones(9)))
    with pytest.raises(MissingSolverError, match="absent"):
        positive_inverse(spread(laplace(9)), "t_", {"pc_factor_mat_solver_type": "absent"})
    with pytest.raises(OutOfMemoryError):
        positive_inverse(spread(laplace(20, 3)), "t_", {"mat_mumps_icntl_23": 1})
    with pytest.raises(ConvergenceError, match="NaN"):
        positive_inverse(spread(np.nan * laplace(9)), "t_")
    with pytest.raises(ValueError, match="cannot count"):
        Inverse(spread(laplace(9)), LU, "t_").inertia()


@pytest.mark.parametrize("options", [LU, CHOLESKY])
def test_a_refactorisation_gets_the_workspace_that_its_pivots_need(options):
    easy = laplace(40, 2)
    hard = easy - (4 - 1e-3) * sparse.eye_array(1600)
    inverse = Inverse(
        spread(easy), {**options, "mat_mumps_icntl_14": 1, "mat_mumps_cntl_1": 0.5}, "t_"
    )
    refill(inverse, hard)
    assert inverse.ksp.pc.getFactorMatrix().getMumpsIcntl(14) >= 200
    assert_solves(inverse, hard)


def test_a_failed_allocation_is_not_answered_with_a_larger_one():
    assert failures.of_mumps(-13)[0] is OutOfMemoryError
    assert failures.SHORT_WORKSPACE & {-8, -9, -13, -17, -20} == {-8, -9, -17, -20}


@pytest.mark.parametrize(
    ("options", "bad", "kind"),
    [
        (LU, 0 * laplace(30), SingularError),
        (CHOLESKY, 0 * laplace(30), SingularError),
        (JACOBI_CG, laplace(30) - 1.5 * sparse.eye_array(30), IndefiniteError),
        (JACOBI_CG, np.inf * laplace(30), ConvergenceError),
    ],
)
def test_a_failure_has_a_name_and_the_next_matrix_is_solved(options, bad, kind):
    inverse = Inverse(spread(laplace(30)), options, "t_")
    with pytest.raises(kind):
        refill(inverse, bad)
        assert_solves(inverse, laplace(30))
    with pytest.raises(kind):
        assert_solves(inverse, laplace(30))
    refill(inverse, 2 * laplace(30))
    assert_solves(inverse, 2 * laplace(30))


@pytest.mark.parametrize(
    "options",
    [
        {"ksp_type": "absent"},
        {"pc_type": "absent"},
        {**LU, "pc_factor_mat_solver_type": "absent"},
        {"pc_type": "bjacobi", "sub_pc_type": "absent"},
        {"pc_type": "asm", "sub_ksp_type": "absent"},
    ],
)
def test_an_unknown_solver_is_named(options):
    with pytest.raises(MissingSolverError, match="not in this build of PETSc.*absent") as caught:
        Inverse(spread(laplace(9)), options, "t_")
    assert "error code" not in str(caught.value)


@pytest.mark.parametrize("place", ["matrix", "preconditioner"])
@pytest.mark.parametrize("method", ["gmres", "cg", "bcgs"])
def test_an_exception_in_a_shell_on_one_rank_comes_out_on_all(place, method):
    matrix, calls = spread(laplace(9)), []

    def passing(values):
        calls.append(None)
        if len(calls) == 3 and COMM.rank == COMM.size - 1:
            raise KeyError("mine")
        return values

    shells = {"matrix": np.copy, "preconditioner": np.copy, place: passing}
    product = Shell(lambda values: shells["matrix"](apply(matrix, values)))
    operator = PETSc.Mat().createPython(matrix.getSizes(), product, comm=COMM)
    inverse = Inverse(
        operator, {**GMRES, "ksp_type": method}, "t_", Shell(shells["preconditioner"])
    )
    with pytest.raises(KeyError, match="mine"):
        assert_solves(inverse, laplace(9))
    assert_solves(inverse, laplace(9))


def test_an_inner_failure_keeps_its_name():
    inner = Inverse(spread(laplace(30) - 1.5 * sparse.eye_array(30)), JACOBI_CG, "t_inner_")
    with pytest.raises(IndefiniteError, match="t_inner_"):
        assert_solves(Inverse(spread(laplace(30)), GMRES, "t_", Shell(inner)), laplace(30))


@pytest.mark.parametrize(("value", "words"), [(np.nan, "NaN"), (np.inf, "NaN"), (0.0, "gave zero")])
def test_a_worthless_result_is_an_error(value, words):
    shell = Shell(lambda values: np.full_like(values, value))
    with pytest.raises(ConvergenceError, match=words):
        Inverse(spread(laplace(9)), {"ksp_type": "preonly"}, "t_", shell)(mine(np.ones(9)))


def test_options_that_are_read_late_are_honoured_and_global_ones_win(capfd):
    options = {**GMRES, "pc_type": "asm", "sub_pc_type": "lu", "ksp_converged_reason": None}
    inverse = Inverse(spread(laplace(30)), options, "t_")
    assert_solves(inverse, laplace(30))
    assert inverse.ksp.pc.getASMSubKSP()[0].pc.getType() == "lu"
    assert ("t_ solve converged" in capfd.readouterr().out) == (COMM.rank == 0)
    with published({"sub_pc_type": "jacobi", "ksp_rtol": 1e-3}, "t_"):
        expected = {**options, "sub_pc_type": "jacobi", "ksp_rtol": "0.001"}
        assert effective_options(options, "t_") == expected
        inverse = Inverse(spread(laplace(30)), options, "t_")
        inverse(mine(np.ones(30)), goal=(1e-9, 0.0))
        assert set(PETSc.Options().getAll()) == {"t_sub_pc_type", "t_ksp_rtol"}
    assert inverse.ksp.pc.getASMSubKSP()[0].pc.getType() == "jacobi"
    assert inverse.ksp.getTolerances()[0] == 1e-3


@pytest.mark.parametrize("method", ["cg", "gmres", "fgmres"])
@pytest.mark.parametrize(("stiffness", "scale"), [(1e-20, 1), (1e9, 1), (1e20, 1), (1, 1e-200)])
def test_ksp_atol_gives_the_same_digits_in_any_units(method, stiffness, scale):
    options = {**GMRES, "ksp_type": method, "pc_type": "jacobi", "ksp_atol": 1e-10}
    whole = stiffness * laplace(20)
    assert_solves(Inverse(spread(whole), options, "t_"), whole, scale)


def test_a_goal_and_the_residual_are_in_the_units_of_the_caller():
    matrix, right = spread(laplace(20, 2)), mine(np.full(400, 1e-9))
    inverse = Inverse(matrix, {"ksp_type": "cg", "pc_type": "none"}, "t_")
    left = right - apply(matrix, inverse(right, goal=(1e-14, 1e-12)))
    assert inverse.residual == pytest.approx(np.sqrt(COMM.allreduce(left @ left)), rel=1e-6, abs=0)
    assert 1e-14 < inverse.residual <= 1e-12
    assert inverse.iterations > 5
    assert not inverse(0 * right).any()
    assert inverse.iterations == 0


@pytest.mark.parametrize("options", [LU, CHOLESKY, {**GMRES, "pc_type": "jacobi"}])
@pytest.mark.parametrize("transpose", [False, True])
@pytest.mark.parametrize("count", [0, 3, 35])
def test_columns_of_any_sizes_are_solved_together(options, transpose, count):
    whole = laplace(13) + (options is not CHOLESKY) * 0.5 * sparse.eye_array(13, k=1)
    exact = np.random.default_rng(0).uniform(1, 2, (13, count)) * np.logspace(-99, 99, count)
    exact[:, 1:2] = 0
    inverse = Inverse(spread(whole), options, "t_")
    found = inverse(mine((whole.T if transpose else whole) @ exact), transpose=transpose)
    np.testing.assert_allclose(found, mine(exact), rtol=1e-9)
    assert_solves(inverse, whole)


def test_multigrid_after_an_update_is_as_good_as_a_new_one():
    step, one = sparse.eye_array(41, 40) - sparse.eye_array(41, 40, k=-1), sparse.eye_array(40)
    across, along = sparse.kron(one, step.T @ step), sparse.kron(step.T @ step, one)
    first, second = across + 1e-4 * along, 1e-4 * across + along
    updated, new = (Inverse(spread(whole), MULTIGRID_CG, "t_") for whole in (first, second))
    assert_solves(updated, first)
    refill(updated, second)
    for inverse in (updated, new):
        assert_solves(inverse, second)
    assert updated.iterations <= new.iterations + 2
