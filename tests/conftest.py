"""Settings for all tests."""

import os
from importlib import import_module
from importlib.util import find_spec
from tempfile import TemporaryDirectory

import pytest
from hypothesis import settings
from quick_compiles import speed_up

# Tests start several ranks on few cores, where BLAS threads only get in the way. The test of the
# package's own limit runs without these.
os.environ.setdefault("OMP_NUM_THREADS", "1")
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
# With more ranks than cores, MPICH's waiting ranks should sleep; that halves the time.
os.environ.setdefault("MPIR_CVAR_CH4_PROGRESS_THROTTLE", "1")
os.environ.setdefault("MPIR_CVAR_CH4_PROGRESS_THROTTLE_NO_PROGRESS_COUNT", "16")
# Without this, each of some 150 processes would compile the package anew.
os.environ.pop("PYTHONDONTWRITEBYTECODE", None)

if find_spec("mpi4py"):
    import_module("mpi4py.MPI")  # DOLFINx finds the MPI library only once it is loaded

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


def pytest_configure(config):
    scratch = TemporaryDirectory()
    config.add_cleanup(scratch.cleanup)
    speed_up(scratch.name)


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """Mark the tests whose ranks talk all the time. Any other work beside them doubles theirs."""
    for item in items:
        if item.path.parent.name == "parallel" or item.path.name == "test_on_ranks.py":
            item.add_marker("ranks")
