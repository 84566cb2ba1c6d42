"""The places that say which DOLFINx is supported agree."""

import os
import re
import subprocess
import sys
import tomllib

import pytest
from packaging.requirements import Requirement

from support import TESTS

ROOT = TESTS.parent


@pytest.mark.parametrize("version", ["0.10.0", "0.11.0.post0", "0.11.3", "0.12.0.dev0", "1.0.0"])
def test_the_script_and_conda_accept_the_versions_that_pip_does(version, tmp_path):
    extras = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"][
        "optional-dependencies"
    ]
    needs = [Requirement(line) for lines in extras.values() for line in lines if "dolfinx" in line]
    (accepted,) = {need.specifier.contains(version, prereleases=True) for need in needs}

    script = (ROOT / "scripts/with-env.sh").read_text()
    check = re.search(r"has_own_dolfinx\(\).*?<<'END'\n(.*?)\nEND", script, re.DOTALL)[1]
    (tmp_path / "dolfinx.py").write_text(f"__version__ = {version!r}")
    (tmp_path / "mpi4py.py").write_text("MPI = None")
    environment = {**os.environ, "PYTHONPATH": str(tmp_path)}
    done = subprocess.run([sys.executable, "-c", check], cwd=tmp_path, env=environment)
    assert (done.returncode == 0) == accepted

    series = re.search(r"fenics-dolfinx=(\S+)", (ROOT / "environment.yml").read_text())[1]
    assert version.startswith(f"{series}.") == accepted
