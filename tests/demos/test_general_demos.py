"""The demos of a general cost, a mixed state and a bounded control, at a small size."""

import runpy
from pathlib import Path

import pytest

DEMOS = Path(__file__).parents[2] / "demos"


@pytest.fixture
def run(tmp_path, capsys):
    def figures(name, fine):
        runpy.run_path(str(DEMOS / f"{name}.py"))["main"](fine, tmp_path)
        pairs = (line.rsplit(maxsplit=1) for line in capsys.readouterr().out.splitlines())
        return {label: float(value) for label, value in pairs}

    return figures


def test_stretched_domain(run):
    printed = run("stretched_domain", 32)
    assert printed["cost at a length of 3"] == pytest.approx(0.158, abs=1e-3)
    assert printed["largest error of the control"] < 1e-4


def test_stokes(run):
    # At ν = 0.1 the parabola needs no force, and its pressure is 8ν (2 − x).
    printed = run("stokes", 5)
    assert printed["mean pressure of Poiseuille flow"] == pytest.approx(0.8, rel=1e-4)
    assert printed["largest error of the control"] < 1e-4


def test_heaters(run):
    printed = run("heaters", 12)
    assert printed["share of the plate that is off"] > 0.2 > printed["share at the top rate"] > 0
    assert printed["error of the control"] < 1e-3
