from pathlib import Path

import pytest

from support import mpirun

HERE = Path(__file__).parent


@pytest.mark.parametrize("name", ["test_inverse.py"])
def test_the_same_facts_hold_on_three_ranks(name):
    done = mpirun(3, "-m", "pytest", "-xq", "-p", "no:cacheprovider", HERE / name)
    assert done.returncode == 0, done.stdout + done.stderr
