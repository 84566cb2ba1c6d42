"""One control for all μ, against independent values and the conditions of optimality."""

import json
import runpy
from dataclasses import replace
from pathlib import Path

from mpi4py import MPI
import numpy as np
import pytest
import ufl
from hypothesis import given, settings
from hypothesis import strategies as st
from problems import darcy, scaled_edge, smooth, two_fields, wells
from scipy.optimize import minimize
from setups import Setup, l2, relative
from ufl import dx, pi, sin

import fx_l2rom as fx
from fx_l2rom.cli.main import main
from fx_l2rom.examples.builtin import diffusion
from fx_l2rom.robust.risk import Risk

pytestmark = pytest.mark.filterwarnings("ignore:the mesh is too coarse")


# By scikit-fem, with a duality gap below 1e-6: β, the level, the value and the control's norm
@pytest.mark.parametrize(
    ("beta", "cvar", "value", "norm"),
    [
        (1e-3, None, 0.003382007841, 0.3709045412),
        (1e-3, 0.75, 0.006623292527, 0.3714869615),
        (1e-6, None, 0.001897353101, 6.177098441),
        (1e-6, 0.75, 0.004053617135, 8.105859557),
    ],
)
def test_the_built_in_problem(beta, cvar, value, norm):
    model = fx.FullModel(replace(diffusion(MPI.COMM_WORLD, 64), beta=beta))
    design = fx.robust_control(model, np.linspace(0.1, 10, 16), cvar=cvar)
    assert design.value == pytest.approx(value, rel=1e-6)
    assert l2(design.control) == pytest.approx(norm, rel=1e-4)


def check_optimal(model, design, low=-np.inf, high=np.inf):
    """The value is the risk of the simulated costs, and no feasible step lowers that."""
    risk, control = Risk(design.weights, design.cvar or 0.0), design.control.x.array

    def value(entries):
        return risk(np.array([model.simulate(point, entries).cost for point in design.points]))

    assert value(control) == pytest.approx(design.value, rel=1e-9)
    steps = np.random.default_rng(0).uniform(-1, 1, (2, len(control))) * (control != 0)
    for step in 1e-3 * np.abs(control).max() * np.vstack([steps, -steps]):
        assert value(np.clip(control + step, low, high)) >= design.value * (1 - 1e-9)


@pytest.mark.parametrize("build", [wells, two_fields, smooth, darcy, scaled_edge])
def test_each_kind_of_control(build):
    model = fx.FullModel(build(4))
    points = model.parameters.sobol(4)
    check_optimal(model, fx.robust_control(model, points, [1, 2, 3, 0.5], 0.5, 1e-6))
    alone, best = fx.robust_control(model, points[:1], tolerance=1e-6), model.solve(points[0])
    assert relative(alone.control, best.control) < 1e-5


@pytest.mark.parametrize(("control", "cvar"), [(("DG", 0), 0.6), (("Lagrange", 1), None)])
def test_bounds_hold_at_every_sample_and_sparsity_switches_off(control, cvar):
    s = Setup(6, "triangle", control=control)
    limits = {"control_bounds": (-s.mu, 1 + s.mu * s.x[1]), "sparsity": 2e-3 * s.mu}
    model = fx.FullModel(s.problem(target=s.mu * sin(2 * pi * s.x[0]) * s.x[1], **limits))
    design = fx.robust_control(model, [0.6, 1.0, 1.4, 1.9], cvar=cvar, tolerance=1e-6)
    found, high = design.control.x.array, 1 + 0.6 * s.Q.tabulate_dof_coordinates()[:, 1]
    assert found.min() == -0.6 and (found == 0).any() and (found <= high + 1e-15).all()
    check_optimal(model, design, -0.6, high)
    with pytest.raises(ValueError, match="no one control meets the bounds at all points"):
        fx.robust_control(fx.FullModel(s.problem(control_bounds=(s.mu, s.mu + 0.1))), [0.6, 1.0])


@pytest.mark.parametrize("cvar", [None, 0.8])
def test_many_samples_take_few_fine_solves_and_give_the_same(cvar, monkeypatch):
    s = Setup(12, a=fx.LogNormal(1, 0.5), b=fx.Uniform(0.5, 2))
    state = ufl.conditional(s.x[0] < 0.5, *s.constants) * s.laplace * dx
    problem, points = s.problem(state=state, target=s.bump), s.parameters.sample(150)
    design = fx.robust_control(fx.MultiscaleModel(problem, 2, 3), points, cvar=cvar)
    fresh = s.parameters.sample(40, seed=1)
    costs = design.costs(fresh)
    monkeypatch.setattr("fx_l2rom.robust.adaptation._FEW", 150)
    exact = fx.robust_control(fx.FullModel(problem), points, cvar=cvar, tolerance=1e-6)
    assert design.solves < 50 and relative(design.control, exact.control) < 1e-4
    assert design.value == pytest.approx(exact.value, rel=1e-6)
    np.testing.assert_allclose(costs, design.costs(fresh), rtol=1e-5)


@pytest.mark.parametrize("cvar", [None, 0.5])
def test_a_space_that_is_far_too_small_still_leads_to_the_optimum(cvar, monkeypatch):
    s = Setup(12, a=fx.LogNormal(1, 0.5), b=fx.Uniform(0.5, 2))
    state = ufl.conditional(s.x[0] < 0.5, *s.constants) * s.laplace * dx
    model = fx.FullModel(s.problem(state=state, target=s.bump, beta=1e-5))
    points = s.parameters.sample(6)
    exact = fx.robust_control(model, points, cvar=cvar, tolerance=1e-6)
    for name in ("_MOST_VECTORS", "_LATE_VECTORS", "_ALL_VECTORS"):
        monkeypatch.setattr(f"fx_l2rom.robust.adaptation.{name}", 4)
    design = fx.robust_control(model, points, cvar=cvar)
    assert relative(design.control, exact.control) < 1e-4


@settings(max_examples=15)
@given(st.integers(0, 10**6), st.integers(0, 3), st.floats(0.05, 0.95))
def test_the_ascent_of_the_weights_is_what_slsqp_finds(seed, rank, level):
    random = np.random.default_rng(seed)
    weights, costs, root = (
        random.dirichlet(np.ones(7)),
        random.random(7),
        random.normal(size=(7, rank)),
    )
    risk = Risk(weights, level)

    def loss(q):
        return np.square((q - weights) @ root).sum() / 2 - q @ costs

    limits = {
        "bounds": [(0, cap) for cap in risk.caps],
        "constraints": {"type": "eq", "fun": lambda q: q.sum() - 1},
    }
    found = risk.ascent(weights, costs, root)
    assert loss(found) == pytest.approx(minimize(loss, weights, tol=1e-12, **limits).fun, abs=1e-7)
    assert rank or found @ costs == pytest.approx(risk(costs))


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"points": [1, 2], "weights": [1]}, "2 points, but 1 weights"),
        ({"points": [1, 2], "weights": [1, -1]}, "not negative"),
        ({"weights": [1]}, "need the points"),
        ({"points": []}, "no points"),
        ({"cvar": 95}, "below 1"),
        ({"tolerance": 0}, "between 0 and 1"),
    ],
)
def test_bad_arguments_are_named(arguments, cause):
    with pytest.raises(ValueError, match=cause):
        fx.robust_control(fx.FullModel(Setup(2).problem()), **arguments)


def test_the_command_compares_three_controls_on_fresh_samples(tmp_path):
    (table := tmp_path / "points.csv").write_text("Weight,mu\n1,0.5\n3,4\n0,9\n")
    options = ["--fine", "8", "--bounds", ",0.3", "--points", str(table), "--fresh", "8"]
    assert main(["robust", "diffusion", *options, "--cvar", "0.1", "--out", str(tmp_path)]) == 0
    report = json.loads((tmp_path / "report.json").read_text())
    problem = replace(diffusion(MPI.COMM_WORLD, 8), control_bounds=(None, 0.3))
    design = fx.robust_control(fx.FullModel(problem), [0.5, 4], [1, 3], 0.1)
    assert [report["value"], report["control_norm"]] == pytest.approx(
        [design.value, l2(design.control)]
    )
    robust, median, optimal = (each["mean"] for each in report["fresh"].values())
    assert optimal < min(robust, median)
    assert "price of not knowing" in (tmp_path / "report.html").read_text()
    assert all((tmp_path / name).stat().st_size for name in ("control.xdmf", *report["figures"]))


def test_the_demo_of_wells(tmp_path, capsys):
    demo = runpy.run_path(str(Path(__file__).parents[2] / "demos" / "wells.py"))
    demo["main"](tmp_path, 256, None, fine=12, terms=3)
    naive, robust, knowing = (
        float(line.split()[-1]) for line in capsys.readouterr().out.splitlines()
    )
    assert naive > 1.2 * robust > 2 * knowing
