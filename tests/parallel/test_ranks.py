import json
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest

import fx_l2rom as fx
from support import mpirun

HERE = Path(__file__).parent
SCENARIOS = (
    "built_in",
    "repeated_eigenvalues",
    "control_on_one_rank",
    "three_dimensions",
    "interpolation",
    "sites_of_a_random_field",
    "one_cell",
    "sub_communicator",
    "fewer_neighbourhoods_than_ranks",
    "stokes_with_dirichlet_control",
    "raviart_thomas",
    "a_control_of_numbers",
    "a_mixed_control",
    "interior_facets",
    "no_parameters",
    "to_a_tolerance",
    "bounds_and_sparsity",
    "a_quadrature_rule",
    "one_control_for_all",
)
HALVES = SCENARIOS[:9], SCENARIOS[9:]  # those of the second share a file
ON_TWO = "built_in", "control_on_one_rank", "one_cell", "bounds_and_sparsity", "one_control_for_all"


def play(ranks, folder, *names, env=None):
    done = mpirun(ranks, HERE / "scenarios.py", folder, *names, timeout=400, env=env)
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("models")


@pytest.fixture(scope="module")
def results(folder):
    # The serial run compiles the forms, so its halves go side by side.
    with ThreadPoolExecutor() as pool:
        (first,), (second,) = pool.map(lambda half: play(1, folder, *half), HALVES)
    return {1: [first | second], 2: play(2, folder, *ON_TWO), 3: play(3, folder, *SCENARIOS)}


@pytest.mark.parametrize("name", SCENARIOS)
def test_every_rank_gets_the_serial_answer(results, name):
    for seen in results[3] + (results[2] if name in ON_TWO else []):
        np.testing.assert_allclose(seen[name], results[1][0][name], rtol=1e-8, atol=1e-14)


def test_a_cold_jit_cache_with_an_idle_rank(results, tmp_path):
    name = "fewer_neighbourhoods_than_ranks"
    seen = play(3, tmp_path, name, env={"XDG_CACHE_HOME": str(tmp_path)})
    assert list(tmp_path.glob("fenics/*.so"))
    np.testing.assert_allclose(seen[2][name], results[1][0][name], rtol=1e-8)


def test_a_model_saved_on_three_ranks_loads_without_fenics(results, folder):
    program = (
        "import sys; sys.modules.update(dict.fromkeys(['mpi4py', 'dolfinx', 'petsc4py', 'ufl']));"
        "import fx_l2rom as fx; print(fx.load(sys.argv[1]).solve(2.0).state.tolist())"
    )
    printed = subprocess.check_output([sys.executable, "-c", program, folder / "3.npz"])
    np.testing.assert_allclose(
        json.loads(printed), fx.load(folder / "1.npz").solve(2.0).state, atol=1e-10
    )


@pytest.mark.parametrize(
    ("fault", "message"),
    [
        ("1 / (rank - 1); model.solve(1.0)", "ZeroDivisionError"),
        ("model.output([1.0 + rank])", "the ranks passed different points"),
        ("model.output([1.0, 2.0], progress=lambda: 1 / (rank - 1))", "ZeroDivisionError"),
    ],
)
def test_an_error_on_one_rank_ends_all(fault, message):
    start = "from setups import *; model = fx.FullModel(Setup().problem()); "
    start += "rank = MPI.COMM_WORLD.rank; "
    done = mpirun(3, "-c", start + fault, timeout=90)
    assert done.returncode != 0
    assert message in done.stderr


@pytest.mark.parametrize("ranks", [1, 2])
def test_many_solves_leak_neither_memory_nor_communicators(ranks):
    done = mpirun(ranks, HERE / "many_solves.py", 750, timeout=400)
    assert done.returncode == 0, done.stderr
    megabytes, communicators = json.loads(done.stdout)
    assert megabytes < 1.5
    assert communicators == 0
