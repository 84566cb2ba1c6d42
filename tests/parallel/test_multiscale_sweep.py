from pathlib import Path

import numpy as np
import pytest

from support import mpirun

SEEDS = 4


@pytest.fixture(scope="module")
def runs(tmp_path_factory):
    script, results = Path(__file__).with_name("multiscale_sweep.py"), []
    for ranks in (1, 3):
        file = tmp_path_factory.mktemp("sweep") / f"{ranks}.npz"
        done = mpirun(ranks, script, file, 0, SEEDS, timeout=400)
        assert done.returncode == 0, done.stderr
        with np.load(file) as arrays:
            results.append(dict(arrays))
    return results


def test_the_sweep_drops_dependent_functions(runs):
    """The first model is offered 81 × (8 + 2 × 2) functions for its 31² unknowns."""
    assert 0.9 * 31**2 < runs[0]["0 dofs"] <= 31**2


@pytest.mark.parametrize("seed", range(SEEDS))
def test_a_multiscale_model_is_the_same_on_any_ranks(runs, seed):
    serial, *others = runs
    for parallel in others:
        assert parallel[f"{seed} dofs"] == serial[f"{seed} dofs"]
        for name in ("output", "cost", "state", "control"):
            seen, expected = parallel[f"{seed} {name}"], serial[f"{seed} {name}"]
            errors = np.linalg.norm(seen - expected, axis=1) / np.linalg.norm(expected, axis=1)
            assert errors.max() < 1e-8, name
