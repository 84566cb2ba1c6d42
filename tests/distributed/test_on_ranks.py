import json
from pathlib import Path

import pytest

from support import mpirun

HERE = Path(__file__).parent


@pytest.mark.parametrize("name", ["test_inverse.py", "test_multigrid.py", "test_dofs.py"])
def test_the_same_facts_hold_on_three_ranks(name):
    done = mpirun(3, "-m", "pytest", "-xq", "-p", "no:cacheprovider", HERE / name)
    assert done.returncode == 0, done.stdout + done.stderr


def test_the_bounds_are_proved_on_two_ranks():
    tests = HERE.parent / "projection" / "test_proofs.py"
    done = mpirun(2, "-m", "pytest", "-xq", "-p", "no:cacheprovider", "-k", "not joins", tests)
    assert done.returncode == 0, done.stdout + done.stderr


def test_models_that_are_dropped_leave_no_communicator_and_no_object():
    done = mpirun(2, HERE / "many_models.py")
    assert done.returncode == 0, done.stderr
    assert json.loads(done.stdout) == {"a new mesh": [0, 0], "one mesh": [0, 0]}


def test_every_blas_has_one_thread_without_help_from_the_environment(monkeypatch):
    for name in ("OMP", "OPENBLAS", "GOTO", "MKL", "BLIS"):
        monkeypatch.delenv(f"{name}_NUM_THREADS", raising=False)
    program = (
        "import fx_l2rom as fx, threadpoolctl; fx.FullModel, fx.MultiscaleModel, fx.greedy;"
        "assert {pool['num_threads'] for pool in threadpoolctl.threadpool_info()} == {1}"
    )
    done = mpirun(2, "-c", program)
    assert done.returncode == 0, done.stderr


def test_a_shell_that_fails_on_one_rank_before_it_communicates_ends_all():
    program = """
from test_inverse import *
from fx_l2rom.distributed import parallel

parallel._PATIENCE = 0.1
matrix = spread(laplace(9))
shell = Shell(lambda values: apply(matrix, values * (1 / COMM.rank)))
Inverse(matrix, GMRES, "t_", shell)(mine(np.ones(9)))
"""
    done = mpirun(2, "-c", program, cwd=HERE, timeout=60)
    assert done.returncode != 0
    assert "ZeroDivisionError" in done.stderr
