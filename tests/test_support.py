"""Each cell of the manual's table of what works with what."""

import re
from pathlib import Path

import numpy as np
import pytest
import ufl
from problems import channel, darcy, dirichlet_control, numbers, smooth
from setups import Setup, relative
from ufl import avg, dS, ds, dx, grad, inner, jump

import fx_l2rom as fx

TEXT = (Path(__file__).parents[1] / "docs/problems.md").read_text("utf-8")
ROWS = re.findall(
    r"^\| ([^,|]+?)(?:,.*?)? \| (yes|no) \| (yes|no) \| (yes|no) \| (\w+) \|$", TEXT, re.MULTILINE
)
S = Setup(6)


def vector():
    s = Setup(4, shape=(2,))
    strain = inner(ufl.sym(grad(s.u)), grad(s.v)) + s.mu * ufl.div(s.u) * ufl.div(s.v)
    return s.problem(state=strain * dx, target=s.bump * s.x)


def rates():
    f = ufl.TrialFunction(numbers(S.mesh, 2))
    return S.problem(control=inner(f, S.x) * S.v * dx)


def discontinuous():
    s = Setup(4, "triangle", control=("DG", 1))
    u, v, n = s.f, ufl.TestFunction(s.Q), ufl.FacetNormal(s.mesh)
    fluxes = inner(avg(grad(u)), jump(v, n)) + inner(avg(grad(v)), jump(u, n))
    state = (inner(grad(u), grad(v)) + s.mu * u * v) * dx + (40 * jump(u) * jump(v) - fluxes) * dS
    return s.problem(state=state + u * v * ds, control=u * v * dx, bcs=[])


CASES = {
    "diffusion": S.problem,
    "advection and reaction": lambda: S.problem(
        state=(S.laplace + S.mu * (5 * S.u.dx(0) + S.u) * S.v) * dx
    ),
    "a vector state": vector,
    "derivatives in the cost": lambda: smooth(4),
    "Dirichlet control": lambda: dirichlet_control(4, S.parameters),
    "a few numbers as the control": rates,
    "bounds or sparsity": lambda: S.problem(control_bounds=(0, 10), sparsity=1e-3),
    "a factor that does not separate": lambda: S.problem(
        state=ufl.exp(S.mu * S.x[0]) * S.laplace * dx
    ),
    "an indefinite operator": lambda: S.problem(state=(S.laplace - (30 + S.mu) * S.u * S.v) * dx),
    "multigrid": S.problem,
    "a discontinuous state": discontinuous,
    "Stokes flow": lambda: channel(3),
    "Darcy flow in mixed form": lambda: darcy(3),
}


def test_the_table_has_these_rows():
    assert [row[0] for row in ROWS] == list(CASES)


@pytest.mark.filterwarnings("ignore:error_bound gives an estimate")
@pytest.mark.parametrize(
    ("name", "fem", "multiscale", "reduction", "bounds"), ROWS, ids=[row[0] for row in ROWS]
)
def test_the_table_is_true(name, fem, multiscale, reduction, bounds):
    problem, options = CASES[name](), {"solver": "multigrid"} if name == "multigrid" else {}
    model, point = fx.FullModel(problem, **options), problem.parameters.sample(1, seed=5)[0]
    best = model.solve(point)
    others = [model.simulate(point, factor * best.control.x.array).cost for factor in (0.99, 1)]
    assert fem == "yes" and others[0] > others[1] == pytest.approx(best.cost)

    if multiscale == "yes":
        coarse = fx.MultiscaleModel(problem, 2, 4, enrich=1)
        assert coarse.solve(point).cost == pytest.approx(best.cost, rel=0.05)
    else:
        with pytest.raises(ValueError, match="GMsFEM|multiscale"):
            fx.MultiscaleModel(problem, 2, 4)

    reduced = fx.reduce(model, 1e-2)
    found, bound = reduced.solve(point), reduced.error_bound(point)
    assert reduction == "yes" and relative(found.control, best.control) < 1e-2
    assert {"bound": "proved", "estimate": "estimated"}[bound.kind] == bounds
    assert np.abs(found.cost - best.cost) <= bound.cost + 1e-9 * abs(best.cost)
