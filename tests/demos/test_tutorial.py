"""The tutorial's code runs, and does what its text says."""

import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

TUTORIAL = Path(__file__).parents[2] / "docs" / "tutorial.md"
BLOCKS = re.findall(r"^```python\n(.*?)^```$", TUTORIAL.read_text("utf-8"), re.M | re.S)


def test_tutorial(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {}
    exec("\n".join(BLOCKS), names)
    fine, fom, small, fitted, error = (
        names[k] for k in ("fine", "fom", "small", "fitted", "error")
    )

    assert fom.dofs < fine.dofs / 4
    costs = np.array([fine.solve(point).cost for point in names["unseen"]])
    assert (np.abs(names["cost"] - costs) <= names["bound"].cost).all()
    assert error(fitted, fom) < error(small, fom) / 10
    assert error(fitted, fine) < 1e-3

    points, weights = fine.parameters.quadrature(5)
    assert names["mean"].value[0] == pytest.approx(weights @ fine.output(points)[:, 0], rel=1e-3)

    without_fem = "import sys; sys.modules.update(mpi4py=None, dolfinx=None)\n" + BLOCKS[-1]
    subprocess.run([sys.executable, "-X", "utf8", "-c", without_fem], check=True)
