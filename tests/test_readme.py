import re
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]


def test_the_readmes_example_gives_the_fine_meshs_output(tmp_path, monkeypatch):
    (code,) = re.findall(r"```python\n(.*?)```", (ROOT / "README.md").read_text("utf-8"), re.DOTALL)
    (tmp_path / "demos").symlink_to(ROOT / "demos")
    monkeypatch.chdir(tmp_path)
    names = {}
    exec(code, names)
    assert names["costs"].shape == (10**6,)
    assert names["control"].shape == (128**2,)
    assert names["proof"].control < 1e-4 * names["control"].max()
    # y at μ = 1 on the fine mesh, from scikit-fem
    assert names["fx"].load("model.npz").output(1.0) == pytest.approx([3.538175798e-4], rel=1e-5)
